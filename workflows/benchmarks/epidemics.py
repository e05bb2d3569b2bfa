"""Measure rejection-free epidemics on graphs beside EoN, in real events.

The two programs draw different outbreaks, so they are compared by their time for each event.
"""

import time
from functools import partial
from typing import NamedTuple

import eon
import numpy as np
from graphs import geometric_edges
from harness import NO_SURFACES, Options, interleaved, ratios, result_of, show
from scipy import sparse

import gridfas


class _Outbreak(NamedTuple):
    """An epidemic on a graph, from the nodes that are `infected` at first."""

    label: str
    model: str
    infection: float
    nodes: int
    edges: np.ndarray
    infected: np.ndarray
    until: float


class _Timing(NamedTuple):
    """A run's events, the seconds that they took, and those of its set-up."""

    events: int
    seconds: float
    set_up: float


def _ours(outbreak: _Outbreak) -> _Timing:
    """Run gridfas. Its set-up is building the graph and starting the workers."""
    began = time.perf_counter()
    ones = np.ones(len(outbreak.edges))
    one_way = sparse.coo_array((ones, outbreak.edges.T), shape=(outbreak.nodes, outbreak.nodes))
    flow = gridfas.Workflow(
        seed=1,
        method="rejection-free",
        until=outbreak.until,
        model={"name": outbreak.model, "infection": outbreak.infection},
        graph=one_way + one_way.T,
        initial={"state": np.isin(np.arange(outbreak.nodes), outbreak.infected)},
        output=NO_SURFACES,
    )
    result = result_of(flow)
    return _Timing(result.events, result.seconds, set_up=time.perf_counter() - began - result.seconds)


def _theirs(outbreak: _Outbreak) -> _Timing:
    """Run EoN. Its set-up is building the graph."""
    run = eon.run(outbreak.model, outbreak.nodes, outbreak.edges, outbreak.infection, outbreak.infected, outbreak.until)
    return _Timing(run.events, run.seconds, run.set_up)


def _compare(outbreak: _Outbreak, rounds: int) -> None:
    """Print the times of both programs, and the speed of gridfas over that of EoN."""
    found = interleaved({"gridfas": partial(_ours, outbreak), "EoN": partial(_theirs, outbreak)}, rounds)
    for name, runs in found.items():
        show(f"{outbreak.label}: {name}, {runs[0].events:,} events", [run.seconds for run in runs], "s")
    ours = found["gridfas"]
    scale = ours[0].events / found["EoN"][0].events
    their_seconds = [run.seconds * scale for run in found["EoN"]]
    their_whole = [run.seconds * scale + run.set_up for run in found["EoN"]]
    speeds = ratios(their_seconds, [run.seconds for run in ours])
    whole_speeds = ratios(their_whole, [run.seconds + run.set_up for run in ours])
    show(f"{outbreak.label}: speed over EoN's", speeds, "×", least=20)
    show(f"{outbreak.label}: with set-up", whole_speeds, "×", least=1 if outbreak.model == "sir" else None)


def measure(options: Options) -> None:
    """Compare SIR on a geometric graph, below and above its threshold, and SIS on a scale-free one."""
    if not eon.IS_INSTALLED:
        print(eon.ABSENT)
        return
    import networkx

    ring = np.array(networkx.cycle_graph(9).edges)
    for model in ("sir", "sis"):
        _ours(_Outbreak("compiling", model, 1.0, 9, ring, infected=np.arange(9), until=1))

    dice = np.random.default_rng(1)
    nodes = 10**6
    edges = geometric_edges(nodes, dice)
    for label, infection in (("SIR below threshold", 0.2), ("SIR above threshold", 1.0)):
        infected = dice.choice(nodes, 10, replace=False)
        _compare(_Outbreak(label, "sir", infection, nodes, edges, infected, until=1e4), options.rounds)

    nodes = 10**5
    edges = np.array(networkx.barabasi_albert_graph(nodes, 3, seed=1).edges)
    infected = dice.choice(nodes, nodes // 10, replace=False)
    _compare(_Outbreak("SIS, scale-free", "sis", 0.3, nodes, edges, infected, until=20), options.rounds)
