"""Measure the rejection-free method on the ordered Ising model, in real events."""

from functools import partial
from typing import NamedTuple

import spparks
from harness import NO_SURFACES, Options, interleaved, rate, ratios, show, show_each, workflow

import gridfas
from gridfas.runtime.dask.cluster import local_client

_SIDE = 1024


class _Case(NamedTuple):
    """A run, and the least speed that is wanted of it over that of SPPARKS."""

    temperature: float
    until: float
    target: float


_CASES = (_Case(temperature=1.5, until=1000, target=5), _Case(temperature=1.0, until=10_000, target=2))


def _ordered_ising(side: int, temperature: float, until: float) -> gridfas.Workflow:
    """Return a run of Metropolis Ising that starts with every spin up."""
    model = {"name": "ising", "temperature": temperature, "dynamics": "metropolis"}
    return workflow((side, side), until, model, method="rejection-free", initial={"spin": 1}, output=NO_SURFACES)


def ising(options: Options) -> None:
    """Compare gridfas with the exact solver of SPPARKS."""
    if not options.spparks:
        print(spparks.ABSENT)
    with local_client(2) as client:
        rate(_ordered_ising(64, 1.5, 1), client)  # compiles
        for case in _CASES:
            contenders = {"gridfas": partial(rate, _ordered_ising(_SIDE, case.temperature, case.until), client)}
            if options.spparks:
                shorter = case.until / 5  # it is in a steady state from the start, so this gives the same rate
                contenders["SPPARKS"] = partial(spparks.exact_ising, options.spparks, _SIDE, case.temperature, shorter)
            found = interleaved(contenders, options.rounds)
            label = f"1024², T = {case.temperature}, to time {case.until}"
            for name, samples in found.items():
                show(f"{label}: {name}", samples, "M/s")
            if options.spparks:
                show(f"{label}: over SPPARKS", ratios(found["gridfas"], found["SPPARKS"]), "×", least=case.target)


def two_workers(options: Options) -> None:
    """Compare two workers with one, on 4096² nodes."""
    flow = _ordered_ising(4096, 1.5, 300)
    contenders = {"two workers": partial(rate, flow, workers=2), "one worker": partial(rate, flow, workers=1)}
    found = interleaved(contenders, options.rounds)
    show_each(found, "M/s")
    show("rejection-free, two workers over one", ratios(found["two workers"], found["one worker"]), "×", least=1.6)
