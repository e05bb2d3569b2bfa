"""Run a workflow with many values, as `gridfas.sweep` and `gridfas experiment` do, and hand over the results."""

import logging
import os
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, NotRequired, TypedDict

from distributed import Client

from gridfas.api import WorkflowLike
from gridfas.domains.graph.sharing import graphs_shared
from gridfas.errors import RunError, counted
from gridfas.experiments.dataset import Unfit, check_size, combined, write_results
from gridfas.experiments.design import Design, design_of
from gridfas.experiments.folder import REPORT, TABLE
from gridfas.experiments.progress import each_note_once
from gridfas.experiments.running import Experiment
from gridfas.report.experiment_page import write_experiment_report
from gridfas.runtime.progress import notes_shown
from gridfas.store import journal

if TYPE_CHECKING:
    import xarray

log = logging.getLogger("gridfas")


class ExperimentSummary(TypedDict):
    """What `gridfas experiment` reports: the numbers of runs and of compared states, and the paths that it wrote."""

    runs: int
    states_compared: int
    csv: str
    report: str
    dataset: NotRequired[str]


def _dataset(experiment: Experiment) -> "xarray.Dataset":
    """Combine the runs of a finished experiment into one dataset."""
    folder = experiment.folder
    without_curves = {case.name for case in folder.done_cases} - folder.curves.keys()
    if without_curves:
        log.warning(
            "The dataset has NaN for %s, since an earlier gridfas kept no observables. Use --overwrite.",
            counted(len(without_curves), "case"),
        )
    return combined(experiment.cases, folder.curves, experiment.failures)


def _refuse_disagreement(experiment: Experiment, advice: str) -> int:
    """Raise RunError if two runs that must have the same states do not. Returns how many states were compared."""
    compared, problems = journal.disagreements(experiment.folder.entries)
    if problems:
        raise RunError(f"Runs that must agree do not. {problems[0]} {advice}")
    return compared


def _carried_out(
    design: Design, client: Client | str | None, workers: int | None, overwrite: bool, progress: bool = True
) -> Experiment:
    """Check the cases of a design, do its missing runs, and return the finished experiment."""
    with graphs_shared(), each_note_once(), notes_shown(progress):
        experiment = Experiment(design, client, workers, overwrite)
        experiment.run(progress)
    if not experiment.folder.done:
        raise RunError(f"Every run failed. {experiment.failures[0]}")
    return experiment


def sweep(
    workflow: WorkflowLike,
    values: Mapping[str, Iterable[object]],
    client: Client | str | None = None,
    *,
    workers: int | None = None,
    folder: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> "xarray.Dataset":
    """Run a workflow with every combination of some values, and return the observables of all runs.

    Each run gives the bits that it would give alone. Small runs are done many at once, and need no store.

    Args:
        workflow: A `Workflow`, a dict of the same shape, or the path of a TOML file.
        values: The values to try for each dotted key, such as "model.temperature" or "seed".
        client: A Dask client, a scheduler's address or a scheduler file. By default a local cluster is started.
        workers: How many processes that local cluster has. By default, one a core.
        folder: Where to keep the results. Called again with it, the sweep does only the runs that are missing.
        overwrite: Whether to do the runs that `folder` already holds again.
        progress: Whether to show notes, such as what was read and how, and how many runs have ended.

    Returns:
        The observables and probes, with a dimension for each key under the key's own name. A run that failed has
        NaN; a warning names it, and so does the attribute `failed`.

    Raises:
        InputError: If any combination is not a valid workflow. Nothing was run.
        RunError: If every run failed, or the cluster did.

    Example:
        ```python
        values = {"model.temperature": [2.0, 2.5], "seed": range(8)}
        energy = gridfas.sweep("workflows/ising.toml", values).energy.mean("seed")
        ```
    """
    with ExitStack() as stack:
        place = folder
        if place is None:
            place = stack.enter_context(tempfile.TemporaryDirectory())
        design = design_of(workflow, values, os.fspath(place))
        check_size(design)
        experiment = _carried_out(design, client, workers, overwrite, progress)
        _refuse_disagreement(experiment, "Report this as a bug.")
        dataset = _dataset(experiment)
        if folder is not None:
            write_results(dataset, experiment.folder.path / journal.RESULTS)
        return dataset


def run_experiment(design: Design, workers: int | None, scheduler: str | None, overwrite: bool) -> ExperimentSummary:
    """Do an experiment's missing runs, and write its table, its dataset and its report.

    Raises:
        RunError: Once all that is written, if a run failed or two runs that must agree do not.
    """
    if any(case.output.measure for case in design.cases):  # any other experiment is worth running for its table alone
        check_size(design)
    experiment = _carried_out(design, scheduler, workers, overwrite)
    folder = design.folder
    has_dataset = _write_dataset(experiment, folder / journal.RESULTS)
    write_experiment_report(folder, folder / REPORT)

    compared = _refuse_disagreement(experiment, f"See {folder / REPORT}.")
    done = len(experiment.folder.done)
    if failures := experiment.failures:
        kept = f"{folder} holds the other {counted(done, 'run')}."
        raise RunError(f"{counted(len(failures), 'run')} failed. {kept} {failures[0]}")

    summary = ExperimentSummary(
        runs=done,
        states_compared=compared,
        csv=str(folder / TABLE),
        report=str(folder / REPORT),
    )
    if has_dataset:
        summary["dataset"] = str(folder / journal.RESULTS)
    return summary


def _write_dataset(experiment: Experiment, path: Path) -> bool:
    """Write an experiment's dataset and return True, or warn and return False if its runs do not make one."""
    try:
        write_results(_dataset(experiment), path)
    except Unfit as error:  # the table and the report are still worth having
        log.warning("%s is not written. %s", path, error)
        shutil.rmtree(path, ignore_errors=True)
        return False
    return True
