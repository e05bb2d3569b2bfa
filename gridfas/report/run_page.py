"""Write the report of one run: its speed, workers, clocks, states, observables and workflow."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gridfas.common.json_types import JsonTable
from gridfas.errors import counted
from gridfas.report import player
from gridfas.report.crystals import CrystalPictures
from gridfas.report.curves import observables_figure
from gridfas.report.domain_kind import DomainKind, domain_kind
from gridfas.report.graphs import GraphPictures
from gridfas.report.horizon_figure import horizon_figure
from gridfas.report.lattices import LatticePictures
from gridfas.report.links import add_links
from gridfas.report.page import Page, house_style
from gridfas.report.pictures import DomainPictures
from gridfas.report.reactions import add_reactions
from gridfas.report.timeline import name_order, timeline_figure
from gridfas.store.layout import ADVANCE, DISCARDED, MEASURED, PROBE
from gridfas.store.reader import open_dataset

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_PICTURES: dict[DomainKind, type[DomainPictures]] = {
    DomainKind.LATTICE: LatticePictures,
    DomainKind.CRYSTAL: CrystalPictures,
    DomainKind.GRAPH: GraphPictures,
}
_CLOSE_UP_TASKS = 60  # for each worker
_MOST_WORKER_ROWS = 40
_MOST_FIELDS = 6
_MOST_CHARACTERS = 200  # of a setting's value
_WORKER_COLUMNS = ("Worker", "Tiles", "Events", "Kernel CPU / wall", "All CPU / wall", "MB moved", "Spare copies")


def _setting_rows(table: JsonTable, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield each setting in nested tables as its dotted key and the text of its value."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _setting_rows(value, f"{prefix}{key}.")
        elif isinstance(value, str):
            yield prefix + key, value[:_MOST_CHARACTERS]
        elif value is not None and value != []:
            text = json.dumps(value, ensure_ascii=False)
            yield prefix + key, text[:_MOST_CHARACTERS]


def _add_speed(page: Page, dataset: "Dataset", seconds: float) -> None:
    """Add a sentence on how many events the run did, and how fast."""
    events = int(dataset.events.sum())
    phases = counted(dataset.sizes["phase"], "phase")
    scheme = dataset.attrs["workflow"]["schedule"]["scheme"]
    page.text(
        f"{events:,} events in {phases} and {seconds:,.2f} s, which is "
        f"{events / seconds / 1e6:,.1f} M events/s. Scheme: {scheme}."
    )


def _worker_rows(trace: "Dataset", seconds: float) -> list[list[str]]:
    """Return a row of `_WORKER_COLUMNS` for each worker, in order of name, up to `_MOST_WORKER_ROWS`.

    `seconds` is the run's wall time.
    """
    names = trace.attrs["workers"]

    def sum_by_worker(values: np.ndarray) -> np.ndarray:
        """Add up a value of each task into a total for each worker."""
        return np.bincount(trace.worker.values, weights=values, minlength=len(names))

    is_advance = trace.kind.values == ADVANCE
    tiles = sum_by_worker(is_advance)
    events = sum_by_worker(np.where(is_advance, trace.events.values, 0))
    kernel_cpu = sum_by_worker(np.where(is_advance, trace.compute_cpu.values, 0))
    all_cpu = sum_by_worker(trace.process_cpu.values)
    bytes_moved = sum_by_worker(trace.bytes_read.values + trace.bytes_written.values)
    spare_copies = sum_by_worker(trace.kind.values == DISCARDED)
    return [
        [
            names[worker],
            f"{tiles[worker]:,.0f}",
            f"{events[worker]:,.0f}",
            f"{kernel_cpu[worker] / seconds:.0%}",
            f"{all_cpu[worker] / seconds:.0%}",
            f"{bytes_moved[worker] / 1e6:,.1f}",
            f"{spare_copies[worker]:,.0f}",
        ]
        for worker in name_order(names)[:_MOST_WORKER_ROWS]
    ]


def _add_workers(page: Page, trace: "Dataset", seconds: float) -> None:
    """Add the workers' timeline, a close-up of it if the run has many tasks, and a table of their totals."""
    page.heading("Workers")
    caption = "Each worker's compute and, below it, its reads and writes."
    if (trace.released > trace.ready).any():
        caption += " A tile is in flight while its data pays its delay."
    page.figure(timeline_figure(trace, (0.0, seconds)), caption)

    close_up_tasks = _CLOSE_UP_TASKS * len(trace.attrs["workers"])
    if trace.sizes["task"] > 4 * close_up_tasks:
        middle = trace.sizes["task"] // 2
        start = trace.finished.values[middle]
        end = trace.finished.values[middle + close_up_tasks]
        page.figure(timeline_figure(trace, (start, end)), "A close-up from the middle of the run.")
    page.table(_worker_rows(trace, seconds), _WORKER_COLUMNS)


def _add_horizon(page: Page, dataset: "Dataset", pictures: DomainPictures) -> None:
    """Add the saved clocks and their statistics by phase, as far as the run has them."""
    has_clocks = dataset.sizes["lst_phase"] > 0
    has_phases = dataset.sizes["phase"] > 1
    if has_clocks or has_phases:
        page.heading("Time horizon")
    if has_clocks:
        pictures.add_clocks(page)
    if has_phases:
        caption = "The horizon after each phase. Its width is the standard deviation of the clocks."
        page.figure(horizon_figure(dataset), caption)


def _is_saved_field(variable: "DataArray", dataset: "Dataset") -> bool:
    """Return whether a variable has a value for each saved time and each node."""
    first_node_axis = dataset.lst.dims[1]
    return variable.dims[:2] == ("time", first_node_axis)


def _is_series(variable: "DataArray", dataset: "Dataset") -> bool:
    """Return whether a variable runs along time and not along the nodes, and has values."""
    first_node_axis = dataset.lst.dims[1]
    if first_node_axis in variable.dims:
        return False
    return variable.dims[0] in ("time", MEASURED) and variable.size > 0


def _add_states(page: Page, dataset: "Dataset", pictures: DomainPictures) -> None:
    """Add pictures and a film of each of the first fields, if any state was saved."""
    names = [str(name) for name in dataset.data_vars if _is_saved_field(dataset[name], dataset)]
    names = names[:_MOST_FIELDS]
    if not names or not dataset.sizes["time"]:
        return
    page.heading("States")
    for name in names:
        pictures.add_states(page, name)
        if dataset.sizes["time"] > 1:
            pictures.add_film(page, name, most_bytes=player.MOST_BYTES // len(names))


def _add_observables(page: Page, dataset: "Dataset", pictures: DomainPictures) -> None:
    """Add the time series: first those that have special figures, and then the rest in one."""
    shown = pictures.add_own_observables(page)
    shown += add_reactions(page, dataset)
    series = [str(name) for name in dataset.data_vars if _is_series(dataset[name], dataset)]
    names = [name for name in series if name not in shown]
    if not names:
        return
    caption = "Means over all nodes."
    if PROBE in dataset.dims:
        caption += " Those that end in _at are a field's values at the probes."
    page.heading("Observables")
    page.figure(observables_figure(dataset, names), caption)


def _add_results(page: Page, store: str, dataset: "Dataset", trace: "Dataset") -> None:
    """Add every section that needs at least one finished phase."""
    seconds = float(trace.finished.max())
    pictures = _PICTURES[domain_kind(dataset)](store, dataset)
    _add_speed(page, dataset, seconds)
    _add_workers(page, trace, seconds)
    add_links(page, trace, seconds)
    pictures.add_tilings(page)
    _add_horizon(page, dataset, pictures)
    _add_states(page, dataset, pictures)
    _add_observables(page, dataset, pictures)


def write_run_report(store: str, path: Path) -> None:
    """Write the report of a store to `path`. An unfinished run is shown up to its last checkpoint."""
    dataset = open_dataset(store)
    trace = open_dataset(store, "trace").load()
    workflow = dataset.attrs["workflow"]
    page = Page(f"{workflow['model']['name']}: {Path(store).name}")
    if not dataset.attrs["complete"]:
        page.text("This run is not complete. The page shows it up to its last checkpoint.")
    if dataset.sizes["phase"]:
        with house_style():
            _add_results(page, store, dataset, trace)
    page.heading("Workflow")
    page.table(_setting_rows({**workflow, "versions": dataset.attrs["versions"]}))
    page.write(path)
