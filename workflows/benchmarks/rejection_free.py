"""The rejection-free method beside SPPARKS's `tree` solver and EoN, in real events."""

import argparse
import gc
import math
import tempfile
import time
from importlib.util import find_spec

import numpy as np
import peers
from measuring import finished, interleaved, rate, ratios, show, workflow
from scipy import sparse
from scipy.spatial import KDTree

import gridfas
from gridfas.runtime.dask.cluster import local_client


def ordered_ising(side: int, temperature: float, until: float) -> gridfas.Workflow:
    model = {"name": "ising", "temperature": temperature, "dynamics": "metropolis"}
    return workflow((side, side), until, model, method="rejection-free", initial={"spin": 1}, output={"lst_every": 0})


def ising(options: argparse.Namespace) -> None:
    with local_client(2) as client:
        rate(ordered_ising(64, 1.5, 1), client)  # compiles
        for temperature, until, least in ((1.5, 1000, 5), (1.0, 10_000, 2)):
            flow = ordered_ising(1024, temperature, until)
            contenders = {"gridfas": lambda flow=flow: rate(flow, client)}
            if options.spparks:  # it is in a steady state from the start, so a shorter run gives the same rate
                settings = (options.spparks, 1024, temperature, until / 5)
                contenders["SPPARKS tree"] = lambda settings=settings: peers.spparks_tree(*settings)
            found = interleaved(contenders, options.repeats)
            for name, samples in found.items():
                show(f"1024², T = {temperature}, to time {until}: {name}", samples, "M/s")
            if options.spparks:
                show("  gridfas over SPPARKS", ratios(*found.values()), "×", least=least)


def two_workers(options: argparse.Namespace) -> None:
    flow = ordered_ising(4096, 1.5, 300)

    def on(workers: int) -> float:
        with finished(flow, workers=workers) as result:
            return result.events / result.seconds / 1e6

    found = interleaved({"two workers": lambda: on(2), "one worker": lambda: on(1)}, options.repeats)
    for name, samples in found.items():
        show(f"4096², T = 1.5, to time 300: {name}", samples, "M/s")
    show("  two over one", ratios(*found.values()), "×", least=1.6)


def _beside_eon(
    label: str, edges: np.ndarray, nodes: int, name: str, infection: float, seeds: np.ndarray, until: float
) -> None:
    """The two programs draw different outbreaks, so they are compared by their time for each event."""
    import EoN
    import networkx

    began, start = time.perf_counter(), np.isin(np.arange(nodes), seeds)
    matrix = sparse.coo_array((np.ones(len(edges)), edges.T), shape=(nodes, nodes))
    with tempfile.TemporaryDirectory() as folder:
        flow = gridfas.Workflow(
            seed=1,
            method="rejection-free",
            until=until,
            model={"name": name, "infection": infection},
            graph=matrix + matrix.T,
            initial={"state": start},
            output={"store": f"{folder}/run.zarr", "lst_every": 0},
        )
        ours = gridfas.run(flow, progress=False)
    whole, began = time.perf_counter() - began, time.perf_counter()
    gc.disable()  # so that EoN does not pay for the collector's visits to the graph
    graph = networkx.empty_graph(nodes)
    graph.add_edges_from(edges.tolist())
    built, simulate = time.perf_counter(), getattr(EoN, f"fast_{name.upper()}")
    times = simulate(graph, infection, 1.0, initial_infecteds=seeds.tolist(), tmax=until, rng=np.random.default_rng(1))[
        0
    ]
    seconds, events = time.perf_counter() - built, len(times) - 1
    gc.enable()
    show(f"{label}: gridfas, {ours.events:,} events", [ours.seconds], "s")
    show(f"  EoN, {events:,} events", [seconds], "s")
    show("  events a second, gridfas over EoN", [ours.events / ours.seconds * seconds / events], "×", least=20)
    same_events = seconds * ours.events / events + built - began
    show("  with each program's set-up", [same_events / whole], "×", least=1 if name == "sir" else None)


def epidemics(_: argparse.Namespace) -> None:
    if not find_spec("EoN"):
        return print("  EoN is absent: pip install EoN")
    import networkx

    dice, nodes = np.random.default_rng(1), 10**6
    for name in ("sir", "sis"):  # compiles
        ring = {"graph": networkx.cycle_graph(9), "initial": {"state": 1}, "method": "rejection-free"}
        with finished(gridfas.Workflow(until=1, model={"name": name, "infection": 1}, **ring), workers=1):
            pass
    edges = KDTree(dice.random((nodes, 2))).query_pairs(math.sqrt(10 / math.pi / nodes), output_type="ndarray")
    for infection, side in ((0.2, "below"), (1.0, "above")):
        _beside_eon(f"SIR {side} threshold", edges, nodes, "sir", infection, dice.choice(nodes, 10, False), 1e4)
    edges = np.array(networkx.barabasi_albert_graph(10**5, 3, seed=1).edges)
    _beside_eon("SIS, scale-free", edges, 10**5, "sis", 0.3, dice.choice(10**5, 10**4, False), 20)
