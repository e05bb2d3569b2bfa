"""One tile on one core, and the time to compile."""

import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import yardsticks
from measuring import ISING, interleaved, ratios, show, workflow

import gridfas
from gridfas.planning.setup import Setup
from gridfas.rules.compiled import draws


class UsersIsing(gridfas.EventModel):
    temperature: float
    spin = gridfas.Field(values=(-1, 1))

    @property
    def chance_up(self):
        return 1 / (1 + np.exp(-2 * np.arange(-4, 5) / self.temperature))

    def event(self, node):
        total = 0
        for other in node.neighbours:
            total += other.spin
        node.spin = 1 if node.random() < self.chance_up[total + 4] else -1


def tile_rate(model: object, side: int, **tables: object) -> Callable[[], float]:
    """The best of four first phases, in M events/s, with laying the tile out included."""
    setup = Setup(workflow((4 * side, 4 * side), 1e4, model, schedule={"tile": side}, **tables))
    job = setup.job(setup.workload(2), "")
    kernel, box = job.kernel(), job.tiling.region(0, 0)
    keys = draws.node_keys(job.seed, job.space.node_ids(box))
    patch = kernel.start(box, {name: recipe.values(keys) for name, recipe in job.recipes.items()})

    def once() -> float:
        began = time.perf_counter()
        return kernel.advance(box, patch, job.window)[1] / (time.perf_counter() - began) / 1e6

    return lambda: max(once() for _ in range(4))


def _compile_seconds() -> float:
    script = """if True:
        import time, kernels
        setup = kernels.Setup(kernels.workflow((64, 64), 1, {"name": "../voter.py:Voter"}, schedule={"tile": 32}))
        began = time.perf_counter()
        setup.job(setup.workload(1), "").kernel().compile()
        print(time.perf_counter() - began)
    """
    with tempfile.TemporaryDirectory() as empty:
        fresh = os.environ | {"NUMBA_CACHE_DIR": empty}
        return float(subprocess.check_output([sys.executable, "-c", script], env=fresh, cwd=Path(__file__).parent))


def measure(options: Namespace) -> None:
    contenders = {
        "serial Ising yardstick": yardsticks.serial_ising,
        "Ising, 516² tile": tile_rate(ISING, 516),
        "a user's Ising": tile_rate(UsersIsing(temperature=2.269), 516),
        "plain stencil yardstick": yardsticks.plain_stencil,
        "heat, 1024² tile": tile_rate({"name": "heat", "dt": 0.2}, 1024, initial={"u": "random"}),
        "wave, 1024² tile": tile_rate({"name": "wave", "dt": 0.5}, 1024, initial={"u": "random"}),
    }
    found = interleaved(contenders, options.repeats)
    for name, samples in found.items():
        show(name, samples, "M/s")
    yardstick, ising, users, stencil, heat, _ = found.values()
    show("Ising over its yardstick", ratios(ising, yardstick), "×", least=0.17)
    show("a user's Ising over the built-in", ratios(users, ising), "×", least=0.9)
    show("heat over its yardstick", ratios(heat, stencil), "×", least=2)
    show("compiling a new rule", [_compile_seconds() for _ in range(options.repeats)], "s", most=5)
