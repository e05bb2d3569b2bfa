"""Measure the loading and partitioning of a random geometric graph, and SIS on it by thinning, beside EoN."""

import logging
import math
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import eon
import numpy as np
from harness import NO_SURFACES, Options, finished, interleaved, ratios, show
from scipy.spatial import KDTree

import gridfas
from gridfas.planning.setup import Setup

_NODES = 10**6
_MEAN_DEGREE = 10
_TILES = 4
_INFECTION = 0.3
_UNTIL = 2.0


class _SetUpCost(NamedTuple):
    """The seconds to load a graph, those to partition, verify and cut it, and the process's peak memory."""

    loading: float
    partitioning: float
    peak_bytes: int


class _Run(NamedTuple):
    """The seconds from first task to last result, those of the whole call, and the states at both ends."""

    seconds: float
    whole: float
    start: np.ndarray
    infected: float


def geometric_edges(nodes: int, dice: np.random.Generator) -> np.ndarray:
    """Return the edges between random points of a square that are close. Ids say nothing of place, as in real data."""
    radius = math.sqrt(_MEAN_DEGREE / math.pi / nodes)
    return KDTree(dice.random((nodes, 2))).query_pairs(radius, output_type="ndarray")


def _write_graph(path: Path, nodes: int) -> np.ndarray:
    """Write an edge list, and return its edges. A self-loop lists each node that has no edge."""
    edges = geometric_edges(nodes, np.random.default_rng(1))
    alone = np.flatnonzero(np.bincount(edges.ravel(), minlength=nodes) == 0)
    lines = np.concatenate([edges, np.stack([alone, alone], axis=1)])
    path.write_text("%d %d\n" * len(lines) % tuple(lines.ravel().tolist()))
    return edges


def _sis(path: Path, nodes: int) -> gridfas.Workflow:
    """Return SIS on the graph in a file, with a tenth infected at first."""
    return gridfas.Workflow(
        seed=1,
        until=_UNTIL,
        model=gridfas.models.SIS(infection=_INFECTION, recovery=1.0),
        graph=path,
        initial={"state": {"choice": [0, 1], "weights": [0.9, 0.1]}},
        schedule={"tile": nodes // _TILES},
        output=NO_SURFACES,
    )


def _set_up(path: Path, nodes: int) -> _SetUpCost:
    """Load and partition a graph in this process."""
    logging.getLogger("gridfas").setLevel(logging.ERROR)
    flow = _sis(path, nodes)
    began = time.perf_counter()
    setup = Setup(flow)
    assert setup.domain.network.size == nodes  # which reads the graph, if the line above has not
    loaded = time.perf_counter()
    for _ in setup.workload(1).cutter.parts():
        pass
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return _SetUpCost(loading=loaded - began, partitioning=time.perf_counter() - loaded, peak_bytes=peak)


def _set_up_apart(path: Path, nodes: int) -> _SetUpCost:
    """Load and partition a graph in a new process that starts from a small one, so that the peak is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_set_up, path, nodes).result()


def _run(path: Path, nodes: int) -> _Run:
    """Run SIS on two workers."""
    began = time.perf_counter()
    with finished(_sis(path, nodes), workers=2) as result:
        whole = time.perf_counter() - began
        dataset = result.dataset
        return _Run(result.seconds, whole, start=dataset.state.values[0], infected=float(dataset.infected[-1]))


def _compare_with_eon(path: Path, edges: np.ndarray, rounds: int) -> None:
    """Print the times that gridfas and EoN take from the same state to the same simulated time."""
    ours = []
    theirs = []
    for _ in range(rounds):
        ours.append(_run(path, _NODES))
        if eon.IS_INSTALLED:
            theirs.append(eon.run("sis", _NODES, edges, _INFECTION, np.flatnonzero(ours[-1].start), _UNTIL))
    seconds = [run.seconds for run in ours]
    whole = [run.whole for run in ours]
    show(f"gridfas, to {ours[0].infected:.1%} infected", seconds, "s")
    show("  with loading, partitioning and starting the workers", whole, "s")
    if not theirs:
        print(eon.ABSENT)
        return
    their_seconds = [run.seconds for run in theirs]
    show(f"EoN, to {theirs[0].infected:.1%} infected, without building its graph", their_seconds, "s")
    show("EoN's time over ours", ratios(their_seconds, seconds), "×")
    show("  over ours with set-up", ratios(their_seconds, whole), "×")


def measure(options: Options) -> None:
    """Measure set-up at two sizes, and a run at the larger."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "edges.txt")
        _write_graph(path, 1000)
        _run(path, 1000)  # compiles
        for nodes in (_NODES // 4, _NODES):
            edges = _write_graph(path, nodes)
            costs = interleaved({nodes: partial(_set_up_apart, path, nodes)}, options.rounds)[nodes]
            show(f"{nodes:,} nodes, {len(edges):,} edges: loading", [cost.loading for cost in costs], "s")
            show("  partitioning", [cost.partitioning for cost in costs], "s")
            show("  peak memory", [cost.peak_bytes / 1e9 for cost in costs], "GB")
        _compare_with_eon(path, edges, options.rounds)
