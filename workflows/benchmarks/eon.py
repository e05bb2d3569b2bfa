"""Run the fast simulations of EoN, Epidemics on Networks."""

import gc
import time
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

IS_INSTALLED = find_spec("EoN") is not None
ABSENT = "  EoN is absent: pip install EoN"


class EonRun(NamedTuple):
    """A run's events, their seconds, those of building the graph, and the share that is infected at the end."""

    events: int
    seconds: float
    set_up: float
    infected: float


def run(model: str, nodes: int, edges: np.ndarray, infection: float, infected: np.ndarray, until: float) -> EonRun:
    """Run "sir" or "sis" with a recovery rate of 1, from the nodes that are `infected` at first."""
    import EoN
    import networkx

    simulate = getattr(EoN, f"fast_{model.upper()}")
    gc.disable()  # so that EoN does not pay for the collector's visits to the graph
    try:
        began = time.perf_counter()
        graph = networkx.empty_graph(nodes)
        graph.add_edges_from(edges.tolist())
        built = time.perf_counter()
        dice = np.random.default_rng(1)
        times, _, counts, *_ = simulate(
            graph, infection, 1.0, initial_infecteds=infected.tolist(), tmax=until, rng=dice
        )
        ended = time.perf_counter()
    finally:
        gc.enable()
    return EonRun(events=len(times) - 1, seconds=ended - built, set_up=built - began, infected=counts[-1] / nodes)
