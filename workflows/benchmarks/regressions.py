"""Compare this checkout with an earlier release, and with itself on an older kind of CPU."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from beside_plan import WIDE
from commands import THIS_CHECKOUT, rate_by, seconds_to_exit
from harness import Options, interleaved, ratios, show
from startup import tiny_run

_CASES = WIDE | {
    "Ising, 2064², to time 200": """
until = 200
model = { name = "ising", temperature = 2.269 }
lattice.shape = [2064, 2064]
""",
    "heat, 4096², 1,500 steps": """
until = 300
model = { name = "heat", dt = 0.2 }
initial.u = "random"
lattice = { shape = [4096, 4096], boundary = "fixed" }
""",
    "RuO₂, 32² cells": (Path(__file__).parents[1] / "ruo2.toml").read_text("utf-8").replace("seed = 1", ""),
}
_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+bmi,+bmi2,+fma,+lzcnt,+popcnt"}


def _over_release(measure: Callable[..., float], options: Options) -> list[float]:
    """Return a figure of this checkout over that of the release, round by round."""
    checkouts = {"now": THIS_CHECKOUT, "release": options.release}
    contenders = {name: partial(measure, checkout=folder) for name, folder in checkouts.items()}
    found = interleaved(contenders, options.rounds)
    return ratios(found["now"], found["release"])


def release_speed(options: Options) -> None:
    """Compare the speed of whole runs with the release's."""
    for name, text in _CASES.items():
        speeds = _over_release(partial(rate_by, "run", text), options)
        show(f"{name}: speed over the release's", speeds, "×", least=0.95)


def release_waits(options: Options) -> None:
    """Compare the time of compiling, and of the quick reproduction of the paper, with the release's."""
    commands = {
        "Ising": tiny_run("ising.toml", "until=10", "schedule.tile=32"),
        "heat": tiny_run("heat.toml", "until=10", "schedule.tile=32"),
        "RuO₂": tiny_run("ruo2.toml", "until=1e-6", "output={}"),
        "gridfas paper --quick": ["-m", "gridfas", "paper", "--quick"],
    }
    for name, command in commands.items():
        times = _over_release(partial(seconds_to_exit, *command, compiling=True), options)
        show(f"{name}, with compiling: time over the release's", times, "×", most=1.1)


def without_avx512(options: Options) -> None:
    """Compare kernels that are compiled for AVX2 alone with those that use all that this CPU has."""
    for name, text in _CASES.items():
        contenders = {"AVX2": partial(rate_by, "run", text, variables=_AVX2), "all": partial(rate_by, "run", text)}
        found = interleaved(contenders, options.rounds)
        show(f"{name}: AVX2 over all that the CPU has", ratios(found["AVX2"], found["all"]), "×")
