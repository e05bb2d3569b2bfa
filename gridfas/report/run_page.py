"""The report of one run."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gridfas.errors import counted
from gridfas.report import lattices, player
from gridfas.report.crystals import CrystalPictures
from gridfas.report.curves import observables_figure
from gridfas.report.graphs import GraphPictures
from gridfas.report.links import add_links
from gridfas.report.page import Page, house_style
from gridfas.report.reactions import add_reactions
from gridfas.report.timeline import by_name, timeline_figure
from gridfas.store.layout import ADVANCE, DISCARDED, MEASURED, PROBE
from gridfas.store.reader import open_dataset

if TYPE_CHECKING:
    from xarray import Dataset

_CLOSE_UP_TASKS = 60  # for each worker
_MOST_WORKER_ROWS, _MOST_FIELDS = 40, 6


def _settings(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _settings(value, f"{prefix}{key}.")
        elif value is not None and value != []:
            yield prefix + key, (value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))[:200]


def _add_workers(page: Page, trace: "Dataset", seconds: float) -> None:
    page.heading("Workers")
    caption = "Each worker's compute and, below it, its reads and writes."
    if (trace.released > trace.ready).any():
        caption += " A tile is in flight while its data pays its delay."
    page.figure(timeline_figure(trace, (0.0, seconds)), caption)
    names, count = trace.attrs["workers"], trace.sizes["task"]
    if count > 4 * _CLOSE_UP_TASKS * len(names):
        start, end = trace.finished.values[[count // 2, count // 2 + _CLOSE_UP_TASKS * len(names)]]
        page.figure(timeline_figure(trace, (start, end)), "A close-up from the middle of the run.")

    def by_worker(values: np.ndarray) -> np.ndarray:
        return np.bincount(trace.worker.values, values, len(names))

    useful = trace.kind.values == ADVANCE
    columns = zip(
        names,
        (f"{tasks:,.0f}" for tasks in by_worker(useful)),
        (f"{events:,.0f}" for events in by_worker(trace.events.values * useful)),
        (f"{cpu / seconds:.0%}" for cpu in by_worker(trace.compute_cpu.values * useful)),
        (f"{cpu / seconds:.0%}" for cpu in by_worker(trace.process_cpu.values)),
        (f"{size / 1e6:,.1f}" for size in by_worker(trace.bytes_read.values + trace.bytes_written.values)),
        (f"{tasks:,.0f}" for tasks in by_worker(trace.kind.values == DISCARDED)),
        strict=True,
    )
    header = ("Worker", "Tiles", "Events", "Kernel CPU / wall", "All CPU / wall", "MB moved", "Spare copies")
    rows = list(columns)
    page.table([rows[number] for number in by_name(names)[:_MOST_WORKER_ROWS]], header)


def _add_horizon(page: Page, dataset: "Dataset", graph: GraphPictures | None) -> None:
    if dataset.sizes["lst_phase"] or dataset.sizes["phase"] > 1:
        page.heading("Time horizon")
    if dataset.sizes["lst_phase"] and graph:
        graph.add_clocks(page)
    elif dataset.sizes["lst_phase"]:
        caption = "The LST after each of the first saved phases. Where there are cuts, its valleys are the frozen rims."
        page.figure(lattices.saw_tooth_figure(dataset), caption)
    caption = "The horizon after each phase. Its width is the standard deviation of the clocks."
    if dataset.sizes["phase"] > 1:
        page.figure(lattices.horizon_figure(dataset), caption)


def _add_states(page: Page, dataset: "Dataset", graph: GraphPictures | None) -> None:
    space = dataset.lst.dims[1]
    states = [str(name) for name, each in dataset.data_vars.items() if each.dims[:2] == ("time", space)][:_MOST_FIELDS]
    if not (states and dataset.sizes["time"]):
        return
    page.heading("States")
    crystal = CrystalPictures(dataset) if "crystal" in dataset.attrs else None
    for name in states:
        if crystal:
            crystal.add_state(page, name, player.MOST_BYTES // len(states))
            continue
        if graph:
            graph.add_state(page, name)
        else:
            where = " The middle plane in z." if "z" in dataset.dims else ""
            page.figure(lattices.states_figure(dataset[name]), f"{name} at exact simulated times.{where}")
        if dataset.sizes["time"] > 1 and (not graph or graph.has_map):
            shown = (graph.shown, player.dots_at(graph.places)) if graph else ()
            player.add_film(page, dataset[name], player.MOST_BYTES // len(states), *shown)


def _add_observables(page: Page, dataset: "Dataset", graph: GraphPictures | None) -> None:
    space, shown = dataset.lst.dims[1], graph.add_epidemic_curve(page) if graph else []
    shown += add_reactions(page, dataset)
    names = [
        str(name)
        for name, each in dataset.data_vars.items()
        if each.dims[0] in ("time", MEASURED) and space not in each.dims and each.size and name not in shown
    ]
    if names:
        page.heading("Observables")
        probes = " Those that end in _at are a field's values at the probes." * (PROBE in dataset.dims)
        page.figure(observables_figure(dataset, names), f"Means over all nodes.{probes}")


def write_run_report(store: str, path: Path) -> None:
    """Write the report of a store, finished or not."""
    dataset, trace = open_dataset(store), open_dataset(store, "trace").load()
    workflow = dataset.attrs["workflow"]
    page = Page(f"{workflow['model']['name']}: {Path(store).name}")
    if not dataset.attrs["complete"]:
        page.text("This run is not complete. The page shows it up to its last checkpoint.")
    with house_style():
        if dataset.sizes["phase"]:
            seconds, events = float(trace.finished.max()), int(dataset.events.sum())
            page.text(
                f"{events:,} events in {counted(dataset.sizes['phase'], 'phase')} and {seconds:,.2f} s, which is "
                f"{events / seconds / 1e6:,.1f} M events/s. Scheme: {workflow['schedule']['scheme']}."
            )
            _add_workers(page, trace, seconds)
            add_links(page, trace, seconds)
            if graph := GraphPictures(store, dataset) if "node" in dataset.dims else None:
                graph.add_partitions(page)
            _add_horizon(page, dataset, graph)
            _add_states(page, dataset, graph)
            _add_observables(page, dataset, graph)
    page.heading("Workflow")
    page.table(_settings({**workflow, "versions": dataset.attrs["versions"]}))
    page.write(path)
