"""Runs in 3D, with wide neighbourhoods or with pair events, beside the forecast of `plan` and their peers."""

from functools import partial

import heat_peers
import numpy as np
import spparks
from commands import rate_by
from harness import NO_SURFACES, Options, finished, interleaved, ratios, relative_errors, show, show_each, workflow

from gridfas.forecast.plan import make_plan

_HEAT = """
until = 50
model = { name = "heat", dt = 0.125 }
initial.u = "random"
lattice.shape = [256, 256, 256]
"""
_WALLED_HEAT = "heat, 256³, 400 steps, fixed walls"
WIDE = {
    "Ising, 256³, to time 30": """
until = 30
model = { name = "ising", temperature = 4.5 }
lattice.shape = [256, 256, 256]
""",
    "Kawasaki, 1536², to time 60": """
until = 60
model = { name = "kawasaki", temperature = 2 }
lattice.shape = [1536, 1536]
""",
    _WALLED_HEAT: _HEAT + 'lattice.boundary = "fixed"',
    "heat, 256³, 400 steps, periodic": _HEAT,
}
_GRAINS_SIDE = 96


def _devito_rate() -> float:
    """Return Devito's rate on the heat equation between fixed walls."""
    start = np.random.default_rng(1).random((256, 256, 256))
    return heat_peers.devito(start, steps=400, dt=0.125).rate


def wide(options: Options) -> None:
    """Measure each case of `WIDE`, and how far its forecast is off."""
    if not heat_peers.HAS_DEVITO:
        print(heat_peers.DEVITO_ABSENT)
    for name, text in WIDE.items():
        contenders = {verb: partial(rate_by, verb, text) for verb in ("plan", "run")}
        if name == _WALLED_HEAT and heat_peers.HAS_DEVITO:
            contenders["Devito"] = _devito_rate
        found = interleaved(contenders, options.rounds)
        show(name, found["run"], "M/s")
        if "Devito" in found:
            show("  Devito", found["Devito"], "M/s")
            show("  gridfas over Devito", ratios(found["run"], found["Devito"]), "×")
        # These are rates, so the measured over the forecast is the forecast's time over the measured time.
        show(f"  error of plan's time: {name}", relative_errors(found["run"], found["plan"]), most=0.25)


def grains(options: Options) -> None:
    """Measure the time that grain growth takes to reach the same density of boundaries, here and in SPPARKS."""
    shape = (_GRAINS_SIDE,) * 3
    model = {"name": "potts", "q": _GRAINS_SIDE**3, "temperature": 0, "neighbourhood": "moore", "move": "neighbour"}
    flow = workflow(shape, 100, model, output=NO_SURFACES)
    unlike_bonds = []

    def ours() -> float:
        with finished(flow, workers=2) as result:
            unlike_bonds.append(13 + float(result.dataset.energy[-1]))  # a node has 13 bonds, and a like one gives -1
            return result.seconds

    def theirs(order: str) -> float:
        return spparks.grain_growth(options.spparks, _GRAINS_SIDE, order, unlike_bonds[-1])

    peers = {}
    if options.spparks:
        peers = {f"SPPARKS in {order} order": partial(theirs, order) for order in ("random", "raster")}
    else:
        print(spparks.ABSENT)
    contenders = {"plan": lambda: make_plan(flow, 2)["seconds"], "gridfas": ours, **peers}
    found = interleaved(contenders, options.rounds)
    show("unlike bonds a node", unlike_bonds)
    show_each(found, "s")
    for name in peers:
        show(f"the time of {name}, over ours", ratios(found[name], found["gridfas"]), "×", least=1)
    show("error of plan's time: grains", relative_errors(found["plan"], found["gridfas"]), most=0.25)
