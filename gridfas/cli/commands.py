"""The commands of the command line. The docstring of each is its `--help`.

Each imports what it needs only when it runs, so that `--help` is instant.
"""

import json
import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from gridfas.cli.options import (
    FileArgument,
    JsonOption,
    SchedulerOption,
    SetOption,
    StoreOrExperimentArgument,
    WorkersOption,
)
from gridfas.common.collector import lasting_objects
from gridfas.errors import counted
from gridfas.version import __version__

if TYPE_CHECKING:
    from gridfas.api import Result
    from gridfas.workflow.workflow import Workflow

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    """Print the version and exit, if `--version` was given."""
    if wanted:
        print(f"gridfas {__version__}")
        raise typer.Exit


@app.callback()
def gridfas(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Exact, reproducible simulations on Dask clusters with slow links.

    Exit codes: 0 done, 1 failed run, 2 bad input, 130 interrupted.
    """


def _overrides(settings: list[str] | None) -> dict[str, object]:
    """Return the values of the `--set` options, by dotted key."""
    from gridfas.workflow.overrides import parse_setting

    return dict(map(parse_setting, settings or ()))


def _load_workflow(file: str, settings: list[str] | None, store: str | None = None) -> "Workflow":
    """Read a workflow's file, with the changes that `--set` makes, and with another store if one is given."""
    from gridfas.workflow.workflow import Workflow

    overrides = _overrides(settings)
    if store is not None:
        overrides["output.store"] = store
    return Workflow.load(file, overrides)


@app.command()
def run(
    file: FileArgument,
    out: Annotated[
        str | None,
        typer.Option(metavar="STORE", help="Write here instead of to output.store."),
    ] = None,
    settings: SetOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    resume: Annotated[
        bool,
        typer.Option("--resume", help="Go on with the store's run, or extend it."),
    ] = False,
    overwrite: Annotated[
        bool,
        typer.Option("--overwrite", help="Replace the store's run."),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Run a workflow and save its dataset."""
    with lasting_objects():
        workflow = _load_workflow(file, settings, store=out)
        from gridfas import api

    try:
        result = api.run(workflow, scheduler, workers=workers, resume=resume, overwrite=overwrite)
    except KeyboardInterrupt:
        print("Interrupted. Go on with --resume.", file=sys.stderr)
        raise
    if as_json:
        print(json.dumps(asdict(result)))
    else:
        print(_describe_result(result))


def _describe_result(result: "Result") -> str:
    """Return the line that sums up a finished run."""
    millions_a_second = result.events / max(result.seconds, 1e-9) / 1e6
    phases = counted(result.phases, "phase")
    work = f"{result.events:,} events in {phases} and {result.seconds:.2f} s"
    return f"{work} ({millions_a_second:,.1f} M/s): {result.store}"


@app.command()
def status(
    store: Annotated[
        str,
        typer.Argument(metavar="STORE", help="A run's folder, or its address in a bucket."),
    ],
    verify: Annotated[
        bool,
        typer.Option("--verify", help="Read every chunk; exit 1 if one is damaged."),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Show how far a run has got, live or not."""
    from gridfas.cli.status import describe_status, read_status

    found = read_status(store, verify)
    if as_json:
        print(json.dumps(found))
    else:
        print(describe_status(found))
    if found.get("damaged"):
        raise typer.Exit(1)


@app.command()
def plan(
    file: FileArgument,
    settings: SetOption = None,
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", help="Workers of one core like this machine's. Default: its cores."),
    ] = None,
    delay: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="A delay on every exchange, such as 200ms."),
    ] = None,
    sites: Annotated[
        int | None,
        typer.Option(metavar="N", help="Sites that the workers are spread over."),
    ] = None,
    round_trip: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Of the link from the sites to the store, such as 100ms."),
    ] = None,
    bandwidth: Annotated[
        str | None,
        typer.Option(metavar="RATE", help="Of that link, which they share, such as 100Mbit/s."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Forecast a run's tiles, time, memory and disk."""
    settings = list(settings or ())
    if delay:
        settings.append(f"latency.delay={delay}")
    workflow = _load_workflow(file, settings)
    from gridfas.forecast.plan import describe_plan, make_plan

    found = make_plan(workflow, workers, sites, round_trip, bandwidth)
    if as_json:
        print(json.dumps(found))
    else:
        print(describe_plan(found))


@app.command()
def experiment(
    file: Annotated[
        str,
        typer.Argument(metavar="FILE", help="A workflow with an [experiment.sweep] table."),
    ],
    out: Annotated[
        str | None,
        typer.Option(metavar="FOLDER", help="Write here instead of to experiment.folder."),
    ] = None,
    settings: SetOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    overwrite: Annotated[
        bool,
        typer.Option("--overwrite", help="Repeat the runs that are already done."),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Sweep a workflow's keys; write a dataset, a CSV file and a report.

    Started again, it goes on with the runs that are missing.
    """
    from gridfas.experiments.design import read_design
    from gridfas.experiments.sweeping import run_experiment

    design = read_design(file, _overrides(settings), out)
    done = run_experiment(design, workers, scheduler, overwrite)
    if as_json:
        print(json.dumps(done))
        return
    summary = counted(done["runs"], "run")
    if done["states_compared"]:
        comparisons = counted(done["states_compared"], "comparison")
        summary += f"; {comparisons} of states, all identical"
    print(summary)
    for kind in ("dataset", "csv", "report"):
        if kind in done:
            print(done[kind])


@app.command()
def report(
    store: StoreOrExperimentArgument,
    out: Annotated[
        str | None,
        typer.Option(metavar="FILE.html", help="Default: beside the store."),
    ] = None,
) -> None:
    """Write one self-contained HTML page."""
    from gridfas.report.command import write_report

    print(write_report(store, out))


@app.command()
def export(
    store: StoreOrExperimentArgument,
    out: Annotated[
        str,
        typer.Argument(metavar="FILE", help="Ends in .nc, .csv or .pvd."),
    ],
    overwrite: Annotated[
        bool,
        typer.Option("--overwrite", help="Replace the file if it exists."),
    ] = False,
) -> None:
    """Write NetCDF, a CSV file of the time series, or files for ParaView."""
    from gridfas.exports import command

    print(command.export(store, out, overwrite))


@app.command()
def paper(
    quick: Annotated[
        bool,
        typer.Option("--quick", help="Use small sizes: under a minute."),
    ] = False,
    out: Annotated[
        str,
        typer.Option(metavar="FOLDER", help="Where the page and the data go."),
    ] = "paper-results",
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Reproduce the paper on time horizons, and judge its claims."""
    from gridfas.horizon.paper.study import describe, reproduce_paper

    findings = reproduce_paper(out, scheduler, workers=workers, quick=quick)
    print(describe(findings, out))
