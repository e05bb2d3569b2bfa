"""Whole runs in 1D and 2D on a new local cluster, with the first and last state and the default tile."""

from collections.abc import Callable
from functools import partial

import heat_peers
import numpy as np
import spparks
import yardsticks
from harness import ISING, Options, finished, interleaved, rate, rate_in, ratios, show, show_each, workflow
from heat_peers import HeatRun

import gridfas

_SIDE = 2064
_SPPARKS_UNTIL = 10
_SPPARKS_CASES = {  # the side of the lattice, and the order of a sweep
    "SPPARKS, 2064² in random order": (_SIDE, "random"),
    "SPPARKS, 1024² in random order": (1024, "random"),
    "SPPARKS, 2064² in raster order": (_SIDE, "raster"),
}
_SAME_ENERGY = 0.01  # a node. Sectors reorder events, so only a close match can be asked for.
_HEAT_STEPS = 3000


def ising(options: Options) -> None:
    """Measure 2D Ising beside its yardstick and SPPARKS."""
    flow = workflow((_SIDE, _SIDE), 400)
    energies: dict[str, list[float]] = {name: [] for name in _SPPARKS_CASES}

    def theirs(name: str) -> float:
        side, order = _SPPARKS_CASES[name]
        run = spparks.swept_ising(options.spparks, side, order, ISING["temperature"], _SPPARKS_UNTIL)
        energies[name].append(run.energy)
        return run.rate

    contenders = {
        "two workers": partial(rate, flow, workers=2),
        "serial Ising yardstick": yardsticks.serial_ising,
        "one worker": partial(rate, flow, workers=1),
    }
    if options.spparks:
        contenders |= {name: partial(theirs, name) for name in _SPPARKS_CASES}
    found = interleaved(contenders, options.rounds)
    show_each(found, "M/s")
    ours = found["two workers"]
    show("over the yardstick", ratios(ours, found["serial Ising yardstick"]), "×", least=0.4)
    show("Ising, two workers over one", ratios(ours, found["one worker"]), "×", least=1.7)
    if not options.spparks:
        print(spparks.ABSENT)
        return

    our_energy = _metropolis_energy()
    for name, (_, order) in _SPPARKS_CASES.items():
        speeds = ratios(ours, found[name])
        errors = [abs(energy - our_energy) for energy in energies[name]]
        is_same_process = order == "random"  # raster order shares only the equilibrium
        show(f"over {name}", speeds, "×", least=6.5 if is_same_process else None)
        show(f"  its energy, off from our {our_energy:.4f}", errors, most=_SAME_ENERGY if is_same_process else None)


def _metropolis_energy() -> float:
    """Return our energy a node at the end of the run that SPPARKS does."""
    flow = workflow((_SIDE, _SIDE), _SPPARKS_UNTIL, ISING | {"dynamics": "metropolis"})
    with finished(flow, workers=2) as result:
        return float(result.dataset.energy[-1])


class _HeatComparison:
    """Runs gridfas and then its peers from one state, and notes how far each peer's last state is from ours."""

    def __init__(self, flow: gridfas.Workflow) -> None:
        self._flow = flow
        self.differences: dict[str, list[float]] = {}

    def ours(self) -> float:
        """Run gridfas on two workers, and return its rate."""
        with finished(self._flow, workers=2) as result:
            self._start, self._end = result.dataset.u.values
            return rate_in(result)

    def theirs(self, name: str, peer: Callable[[np.ndarray, int], HeatRun]) -> float:
        """Run a peer from our first state, and return its rate."""
        run = peer(self._start, _HEAT_STEPS)
        self.differences.setdefault(name, []).append(float(np.abs(run.end - self._end).max()))
        return run.rate


def heat(options: Options) -> None:
    """Measure 2D heat beside `map_overlap` and Devito."""
    model = {"name": "heat", "dt": 0.2}
    flow = workflow((4096, 4096), _HEAT_STEPS / 5, model, "fixed", initial={"u": "random"})
    comparison = _HeatComparison(flow)
    contenders = {
        "two workers": comparison.ours,
        "map_overlap": partial(comparison.theirs, "map_overlap", heat_peers.map_overlap),
        "one worker": partial(rate, flow, workers=1),
        "two processes with four slabs": partial(rate, flow.replace(schedule={"tile": (1024, 4096)}), workers=2),
    }
    if heat_peers.HAS_DEVITO:
        contenders["Devito"] = partial(comparison.theirs, "Devito", heat_peers.devito)
    else:
        print(heat_peers.DEVITO_ABSENT)
    found = interleaved(contenders, options.rounds)
    show_each(found, "M/s")
    ours = found["two workers"]
    show("heat, two workers over one", ratios(ours, found["one worker"]), "×", least=1.7)
    show("over two processes with four slabs", ratios(ours, found["two processes with four slabs"]), "×")
    targets = {"map_overlap": 2, "Devito": 1.3}
    for name, differences in comparison.differences.items():
        show(f"over {name}", ratios(ours, found[name]), "×", least=targets[name])
        show("  its largest difference from our last state", differences, most=1e-12)


def chains(options: Options) -> None:
    """Measure Ising and heat in 1D."""
    shape = (2**22,)
    flows = {
        "Ising, 2²² nodes, to time 150": workflow(shape, 150),
        "heat, 2²² nodes, 4,000 steps": workflow(shape, 500, {"name": "heat", "dt": 0.125}, initial={"u": "random"}),
    }
    contenders = {name: partial(rate, flow, workers=2) for name, flow in flows.items()}
    show_each(interleaved(contenders, options.rounds), "M/s")
