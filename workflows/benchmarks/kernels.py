"""Measure one tile on one core, and the time to compile a rule."""

import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yardsticks
from commands import python
from harness import ISING, Options, interleaved, ratios, show, show_each, workflow

import gridfas
from gridfas.geometry.lattice.boxes import Box
from gridfas.kernels.base import Kernel
from gridfas.kernels.tile_data import TileData
from gridfas.planning.setup import Setup
from gridfas.rules.compiled import draws

_TIME_COMPILING = """
import sys, time
import gridfas
from gridfas.planning.setup import Setup
flow = gridfas.Workflow(until=1, model={"name": sys.argv[1]}, lattice={"shape": (64, 64)}, schedule={"tile": 32})
setup = Setup(flow)
began = time.perf_counter()
setup.job(setup.workload(1), "").kernel().compile()
print(time.perf_counter() - began)
"""


class UsersIsing(gridfas.EventModel):
    """The Ising model as a user would write it."""

    temperature: float
    spin = gridfas.Field(values=(-1, 1))

    @property
    def chance_up(self) -> np.ndarray:
        """The chance that a spin ends up, for each sum of its neighbours from -4 to 4."""
        return 1 / (1 + np.exp(-2 * np.arange(-4, 5) / self.temperature))

    def event(self, node: gridfas.Node) -> None:
        total = 0
        for other in node.neighbours:
            total += other.spin
        node.spin = 1 if node.random() < self.chance_up[total + 4] else -1


class Tile(NamedTuple):
    """A tile at time 0 with its kernel, and the budget of events that a run gives it."""

    kernel: Kernel
    box: Box
    start: TileData
    budget: int

    def advance(self, budget: int) -> int:
        """Lay the tile out and advance it from time 0. Return its events."""
        _, events = self.kernel.advance(self.box, self.start, budget)
        return events


def first_tile(flow: gridfas.Workflow, workers: int) -> Tile:
    """Return the first tile of a workflow's first phase."""
    setup = Setup(flow)
    job = setup.job(setup.workload(workers), "")
    kernel = job.kernel()
    box = job.tiling.region(0, 0)
    keys = draws.node_keys(job.seed, job.space.node_ids(box))
    state = {name: recipe.values(keys) for name, recipe in job.recipes.items()}
    return Tile(kernel, box, kernel.start(box, state), job.window)


def _tile_of(model: object, side: int, **tables: object) -> Tile:
    """Return a square tile of a much larger lattice."""
    flow = workflow((4 * side, 4 * side), 1e4, model, schedule={"tile": side}, **tables)
    return first_tile(flow, workers=2)


def _best_rate(tile: Tile) -> float:
    """Return the best of four first phases, in M events/s."""
    rates = []
    for _ in range(4):
        began = time.perf_counter()
        events = tile.advance(tile.budget)
        rates.append(events / (time.perf_counter() - began) / 1e6)
    return max(rates)


def _compile_seconds() -> float:
    """Return the time to compile the voter model, in a new process with an empty cache."""
    voter = Path(__file__).resolve().parents[1] / "voter.py"
    with tempfile.TemporaryDirectory() as empty:
        return float(python("-c", _TIME_COMPILING, f"{voter}:Voter", variables={"NUMBA_CACHE_DIR": empty}))


def measure(options: Options) -> None:
    """Measure the kernels of Ising, heat and waves beside their yardsticks."""
    noise = {"u": "random"}
    contenders = {
        "serial Ising yardstick": yardsticks.serial_ising,
        "Ising": partial(_best_rate, _tile_of(ISING, 516)),
        "a user's Ising": partial(_best_rate, _tile_of(UsersIsing(temperature=2.269), 516)),
        "plain stencil yardstick": yardsticks.plain_stencil,
        "heat": partial(_best_rate, _tile_of({"name": "heat", "dt": 0.2}, 1024, initial=noise)),
        "wave": partial(_best_rate, _tile_of({"name": "wave", "dt": 0.5}, 1024, initial=noise)),
    }
    found = interleaved(contenders, options.rounds)
    show_each(found, "M/s")
    show("Ising over its yardstick", ratios(found["Ising"], found["serial Ising yardstick"]), "×", least=0.17)
    show("a user's Ising over the built-in", ratios(found["a user's Ising"], found["Ising"]), "×", least=0.9)
    show("heat over its yardstick", ratios(found["heat"], found["plain stencil yardstick"]), "×", least=2)
    show("compiling a new rule", [_compile_seconds() for _ in range(options.rounds)], "s", most=5)
