"""SIS on one random geometric graph: gridfas beside EoN's fast_SIS, and the cost of loading and partitioning.

Run as `python workflows/benchmarks/graphs.py`. EoN is optional: pip install EoN.
"""

import argparse
import gc
import logging
import math
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import gridfas
from gridfas.planning.setup import Setup

DEGREE, INFECTION, RECOVERY, INFECTED_AT_FIRST = 10, 0.3, 1.0, 0.1

logging.getLogger("gridfas").setLevel(logging.ERROR)  # no notes about self-loops inside the table


def write_graph(path: Path, nodes: int) -> np.ndarray:
    """Ids say nothing of place, as in real data. A self-loop lists each node that has no edge."""
    points = np.random.default_rng(1).random((nodes, 2))
    edges = KDTree(points).query_pairs(math.sqrt(DEGREE / math.pi / nodes), output_type="ndarray")
    alone = np.flatnonzero(np.bincount(edges.ravel(), minlength=nodes) == 0)
    lines = np.concatenate([edges, np.stack([alone, alone], axis=1)])
    path.write_text("%d %d\n" * len(lines) % tuple(lines.ravel().tolist()))
    return edges


def workflow_for(path: Path, nodes: int, tiles: int, until: float) -> gridfas.Workflow:
    return gridfas.Workflow(
        seed=1,
        until=until,
        model=gridfas.models.SIS(infection=INFECTION, recovery=RECOVERY),
        graph=path,
        initial={"state": {"choice": [0, 1], "weights": [1 - INFECTED_AT_FIRST, INFECTED_AT_FIRST]}},
        schedule={"tile": nodes // tiles},
        output={"store": path.with_suffix(".zarr"), "lst_every": 0},
    )


def time_set_up(path: Path, nodes: int, tiles: int) -> tuple[float, float, float]:
    """Seconds to load, seconds to partition, verify and cut, and the process's peak bytes."""
    setup, began = Setup(workflow_for(path, nodes, tiles, 1.0)), time.perf_counter()
    setup.domain.network  # noqa: B018
    loaded = time.perf_counter()
    for _ in setup.workload(1).cutter.parts():
        pass
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return loaded - began, time.perf_counter() - loaded, peak


def time_eon(edges: np.ndarray, start: np.ndarray, until: float) -> tuple[float, float]:
    """Seconds in fast_SIS alone, and the share that is infected at the end."""
    import EoN
    import networkx

    gc.disable()
    graph = networkx.empty_graph(len(start))
    graph.add_edges_from(edges.tolist())
    gc.freeze()  # so that EoN does not pay for the collector's visits to the graph
    gc.enable()
    infected, began = np.flatnonzero(start).tolist(), time.perf_counter()
    _, _, counts = EoN.fast_SIS(graph, INFECTION, RECOVERY, infected, tmax=until, rng=np.random.default_rng(1))
    return time.perf_counter() - began, counts[-1] / len(start)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=10**6)
    parser.add_argument("--until", type=float, default=2.0)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--tiles", type=int, default=4)
    parser.add_argument("--no-eon", action="store_true")
    options = parser.parse_args(arguments)

    def row(label: str, figure: str) -> None:
        print(f"| {label} | {figure} |", flush=True)

    print("| What | Measured |\n|---|---|")
    # Each size gets a new process, started from a small one, so that the peak memory is its own.
    context = multiprocessing.get_context("forkserver")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        path = Path(folder) / "edges.txt"
        for nodes in (1000, options.nodes // 4, options.nodes):
            edges = write_graph(path, nodes)
            load, partition, peak = pool.submit(time_set_up, path, nodes, options.tiles).result()
            if nodes != 1000:  # that one only compiles
                figures = f"{load:.1f} s, {partition:.1f} s, {peak / 1e9:.2f} GB"
                row(f"{nodes:,} nodes, {len(edges):,} edges: load, partition, peak memory", figures)
        began = time.perf_counter()
        result = gridfas.run(
            workflow_for(path, nodes, options.tiles, options.until), workers=options.workers, progress=False
        )
        whole, start, end = (
            time.perf_counter() - began,
            result.dataset.state.values[0],
            result.dataset.infected.values[-1],
        )
    label = f"gridfas to time {options.until:g}, {options.workers} workers, {options.tiles} tiles"
    row(label, f"{result.seconds:.2f} s, {result.events / result.seconds / 1e6:.0f} M attempts/s, {end:.1%} infected")
    row("The same with loading, partitioning and starting the workers", f"{whole:.1f} s")
    if options.no_eon or not find_spec("EoN"):
        return row("EoN `fast_SIS`", "skipped" if options.no_eon else "absent: pip install EoN")
    seconds, end = time_eon(edges, start, options.until)
    row("EoN `fast_SIS` from the same state, without building its graph", f"{seconds:.1f} s, {end:.1%} infected")
    row("EoN's time over that of gridfas", f"{seconds / result.seconds:.0f}×; {seconds / whole:.1f}× with that set-up")


if __name__ == "__main__":
    main()
