"""The command line. Commands import what they need, so that --help is instant."""

import json
import logging
import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridfas.common.collector import lasting_objects
from gridfas.errors import InputError, RunError, counted
from gridfas.version import __version__

if TYPE_CHECKING:
    from gridfas.workflow.workflow import Workflow

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

File = Annotated[str, typer.Argument(metavar="FILE", help="A workflow, in TOML.")]
Store = Annotated[str, typer.Argument(metavar="STORE", help="A run's folder, or its address in a bucket.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in model.temperature=2. May be repeated."),
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Local workers of one core each. Default: all cores.")]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Use a running Dask cluster: an address or a scheduler file."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gridfas {__version__}")
        raise typer.Exit


@app.callback()
def gridfas(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Exact, reproducible simulations on Dask clusters with slow links.

    Exit codes: 0 done, 1 failed run, 2 bad input, 130 interrupted.
    """


def _overrides(settings: list[str] | None) -> dict[str, Any]:
    from gridfas.workflow.overrides import parse_setting

    return dict(map(parse_setting, settings or ()))


def _load(file: str, settings: list[str] | None, out: str | None = None) -> "Workflow":
    from gridfas.workflow.workflow import Workflow

    return Workflow.load(file, _overrides(settings) | ({} if out is None else {"output.store": out}))


@app.command()
def run(
    file: File,
    out: Annotated[str | None, typer.Option(metavar="STORE", help="Write here instead of to output.store.")] = None,
    settings: Settings = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the store's run, or extend it.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the store's run.")] = False,
    as_json: Json = False,
) -> None:
    """Run a workflow and save its dataset."""
    with lasting_objects():
        workflow = _load(file, settings, out)
        from gridfas import api

    try:
        result = api.run(workflow, scheduler, workers=workers, resume=resume, overwrite=overwrite)
    except KeyboardInterrupt:
        print("Interrupted. Go on with --resume.", file=sys.stderr)
        raise
    rate = result.events / max(result.seconds, 1e-9) / 1e6
    summary = f"{result.events:,} events in {counted(result.phases, 'phase')} and {result.seconds:.2f} s"
    print(json.dumps(asdict(result)) if as_json else f"{summary} ({rate:,.1f} M/s): {result.store}")


@app.command()
def status(
    store: Store,
    verify: Annotated[bool, typer.Option("--verify", help="Read every chunk; exit 1 if one is damaged.")] = False,
    as_json: Json = False,
) -> None:
    """Show how far a run has got, live or not."""
    from gridfas.cli.status import describe_status, read_status

    found = read_status(store, verify)
    print(json.dumps(found) if as_json else describe_status(found))
    if found.get("damaged"):
        raise typer.Exit(1)


@app.command()
def plan(
    file: File,
    settings: Settings = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Workers of one core like this machine's. Default: its cores.")
    ] = None,
    delay: Annotated[str | None, typer.Option(metavar="TIME", help="A delay on every exchange, such as 200ms.")] = None,
    sites: Annotated[int | None, typer.Option(metavar="N", help="Sites that the workers are spread over.")] = None,
    round_trip: Annotated[
        str | None, typer.Option(metavar="TIME", help="Of the link from the sites to the store, such as 100ms.")
    ] = None,
    bandwidth: Annotated[
        str | None, typer.Option(metavar="RATE", help="Of that link, which they share, such as 100Mbit/s.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Forecast a run's tiles, time, memory and disk."""
    workflow = _load(file, [*(settings or ()), *([f"latency.delay={delay}"] if delay else ())])
    from gridfas.forecast.plan import describe_plan, make_plan

    found = make_plan(workflow, workers, sites, round_trip, bandwidth)
    print(json.dumps(found) if as_json else describe_plan(found))


@app.command()
def experiment(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A workflow with an [experiment.sweep] table.")],
    out: Annotated[
        str | None, typer.Option(metavar="FOLDER", help="Write here instead of to experiment.folder.")
    ] = None,
    settings: Settings = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Repeat the runs that are already done.")] = False,
    as_json: Json = False,
) -> None:
    """Sweep a workflow's keys; write a dataset, a CSV file and a report.

    Started again, it goes on with the runs that are missing.
    """
    from gridfas.experiments.design import read_design
    from gridfas.experiments.sweeping import run_experiment

    done = run_experiment(read_design(file, _overrides(settings), out), workers, scheduler, overwrite)
    summary = counted(done["runs"], "run")
    if done["states_compared"]:
        summary += f"; {counted(done['states_compared'], 'comparison')} of states, all identical"
    written = (done[kind] for kind in ("dataset", "csv", "report") if kind in done)
    print(json.dumps(done) if as_json else "\n".join([summary, *written]))


@app.command()
def report(
    store: Annotated[str, typer.Argument(metavar="STORE", help="A run's store, or an experiment's folder.")],
    out: Annotated[str | None, typer.Option(metavar="FILE.html", help="Default: beside the store.")] = None,
) -> None:
    """Write one self-contained HTML page."""
    from gridfas.report.command import write_report

    print(write_report(store, out))


@app.command()
def export(
    store: Annotated[str, typer.Argument(metavar="STORE", help="A run's store, or an experiment's folder.")],
    out: Annotated[str, typer.Argument(metavar="FILE", help="Ends in .nc, .csv or .pvd.")],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Write NetCDF, a CSV file of the time series, or files for ParaView."""
    from gridfas.exports import command

    print(command.export(store, out, overwrite))


@app.command()
def paper(
    quick: Annotated[bool, typer.Option("--quick", help="Use small sizes: under a minute.")] = False,
    out: Annotated[str, typer.Option(metavar="FOLDER", help="Where the page and the data go.")] = "paper-results",
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Reproduce the paper on time horizons, and judge its claims."""
    from gridfas.horizon.paper.study import describe, reproduce_paper

    print(describe(reproduce_paper(out, scheduler, workers=workers, quick=quick), out))


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)  # looked up now, since a progress bar replaces it


def main() -> None:
    """Run the command line. An InputError or a RunError becomes one message and an exit code."""
    log = logging.getLogger("gridfas")
    log.handlers, log.propagate = [_Notes()], False
    log.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="gridfas")
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
