"""3D, wide neighbourhoods and pair events: beside an earlier gridfas, Devito and SPPARKS, and against `plan`."""

import json
import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import peers
from measuring import finished, interleaved, ratios, show, workflow

import gridfas
from gridfas.forecast.plan import make_plan

HERE = str(Path(gridfas.__file__).parents[1])
HEAT = 'initial.u = "random"\nlattice.boundary = "fixed"\nmodel.name = "heat"\n'
# Each has its workflow, and the least speed that is wanted of it over gridfas 0.1.0.
WIDE = {
    "Ising, 256³, to time 30": ('until = 30\nmodel = { name = "ising", temperature = 4.5 }', [256] * 3, 2),
    "Kawasaki, 1536², to time 60": ('until = 60\nmodel = { name = "kawasaki", temperature = 2 }', [1536] * 2, 2),
    "heat, 256³, 400 steps": (f"until = 50\n{HEAT}model.dt = 0.125", [256] * 3, 3),
    "the same heat, periodic": (f"until = 50\n{HEAT.replace('fixed', 'periodic')}model.dt = 0.125", [256] * 3, 3),
}
FLAT = {
    "Ising, 2064², to time 200": ('until = 200\nmodel = { name = "ising", temperature = 2.269 }', [2064] * 2, 0.95),
    "heat, 4096², 1,500 steps": (f"until = 300\n{HEAT}model.dt = 0.2", [4096] * 2, 0.95),
}
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+bmi,+bmi2,+fma,+lzcnt,+popcnt"}


def _command(source: str, verb: str, text: str, shape: list[int], settings: dict[str, str] | None = None) -> dict:
    """Run the gridfas in the folder `source` on two workers."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "flow.toml").write_text(f"seed = 1\nlattice.shape = {shape}\n{text}\n")
        command = [sys.executable, "-m", "gridfas", verb, "flow.toml", "--workers", "2", "--json"]
        env = os.environ | {"PYTHONPATH": os.path.abspath(source)} | (settings or {})
        return json.loads(subprocess.run(command, cwd=folder, env=env, check=True, capture_output=True).stdout)


def _rate(*args: object) -> float:
    result = _command(args[0], "run", *args[1:])
    return result["events"] / result["seconds"] / 1e6


def _planned_rate(text: str, shape: list[int]) -> float:
    plan = _command(HERE, "plan", text, shape)
    return plan["events"] / plan["seconds"] / 1e6


def _against_release(cases: dict, options: Namespace, with_plan: bool, others: dict[str, dict]) -> None:
    """`others` has the further contenders of some cases, which take turns with the two versions."""
    for name, (text, shape, least) in cases.items():
        sources = {name: HERE} | ({"  gridfas 0.1.0": options.release} if options.release else {})
        versions = {each: partial(_rate, sources[each], text, shape) for each in sources}
        plans = {"plan": partial(_planned_rate, text, shape)} if with_plan else {}
        found = interleaved(plans | versions | others.get(name, {}), options.repeats)
        planned = found.pop("plan", None)
        for each, samples in found.items():
            show(each, samples, "M/s")
            if each != name:
                show("    gridfas over it", ratios(found[name], samples), "×", least=least if each in sources else None)
        if planned:
            show("  plan's time is off by", [abs(ratio - 1) for ratio in ratios(found[name], planned)], "", most=0.25)
    if not options.release:
        print("  gridfas 0.1.0 is absent: pass --release FOLDER, a checkout of commit 2c42391")


def _devito_rate() -> float:
    return peers.devito(np.random.default_rng(1).random((256,) * 3), 400, 0.125).rate


def measure(options: Namespace) -> None:
    if not (devito := {"  Devito": _devito_rate} if find_spec("devito") else {}):
        print("  Devito is absent: pip install devito")
    _against_release(WIDE, options, True, {"heat, 256³, 400 steps": devito})


def flat(options: Namespace) -> None:
    _against_release(FLAT, options, False, {})


def without_avx512(options: Namespace) -> None:
    for name, (text, shape, _) in (WIDE | FLAT).items():
        contenders = {name: partial(_rate, HERE, text, shape, AVX2), "": partial(_rate, HERE, text, shape)}
        show(f"{name}: AVX2 over all that the CPU has", ratios(*interleaved(contenders, options.repeats).values()), "×")


def grains(options: Namespace) -> None:
    """The time to the same density of grain boundaries, which is the inverse of a grain size."""
    model = {"name": "potts", "q": 96**3, "temperature": 0, "neighbourhood": "moore", "move": "neighbour"}
    flow, unlike = workflow((96,) * 3, 100, model, output={"lst_every": 0}), []

    def ours() -> float:
        with finished(flow, workers=2) as result:
            unlike[:] = [13 + float(result.dataset.energy[-1])]
            return result.seconds

    def theirs(order: str) -> float:
        return peers.spparks_grains(options.spparks, 96, order, unlike[0])

    orders = ("random", "raster") if options.spparks else ()
    contenders = {"plan": lambda: make_plan(flow, 2)["seconds"], "gridfas": ours}
    contenders |= {f"SPPARKS in {order} order": partial(theirs, order) for order in orders}
    found = interleaved(contenders, options.repeats)
    planned = found.pop("plan")
    for name, seconds in found.items():
        show(f"96³ to {unlike[0]:.3f} unlike bonds a node: {name}", seconds, "s")
        if name != "gridfas":
            show("  its time over ours", ratios(seconds, found["gridfas"]), "×", least=1)
    show("plan's time is off by", [abs(ratio - 1) for ratio in ratios(planned, found["gridfas"])], "", most=0.25)
    if not options.spparks:
        print("  SPPARKS is absent: pass --spparks BINARY")
