"""Whole runs through Dask and Zarr, with the first and last state and the default tile and LST history."""

import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import peers
import yardsticks
from measuring import ISING, Run, finished, interleaved, ratios, show, workflow

import gridfas

_SIDE, _SPPARKS_UNTIL, _HEAT_STEPS = 2064, 10, 3000
_SAME_ENERGY = 0.01  # a node. Sectors reorder events, so only a close match can be asked for.


def _ours(flow: gridfas.Workflow, workers: int, keep: Callable[[gridfas.Result], object] = lambda _: None) -> Run:
    """On a new local cluster. Start-up includes compiling, if the cache is empty. `keep` outlives the store."""
    began = time.perf_counter()
    with finished(flow, workers=workers) as result:
        start_up = time.perf_counter() - began - result.seconds
        return Run(result.events / result.seconds / 1e6, start_up, keep(result))


def _compared(contenders: dict[str, Callable[[], Run]], repeats: int) -> dict[str, list[Run]]:
    found = interleaved(contenders, repeats)
    for name, runs in found.items():
        show(name, [run.rate for run in runs], "M/s")
        if any(run.start_up for run in runs):
            show("  its start-up, not in that rate", [run.start_up for run in runs], "s")
    return found


def _faster(runs: list[Run], others: list[Run]) -> list[float]:
    return ratios([run.rate for run in runs], [run.rate for run in others])


def ising(options: Namespace) -> None:
    flow = workflow((_SIDE, _SIDE), 400)
    contenders = {
        "2064² to time 400, two workers": partial(_ours, flow, 2),
        "serial Ising yardstick": lambda: Run(yardsticks.serial_ising()),
        "2064² to time 400, one worker": partial(_ours, flow, 1),
    }
    cases = {"SPPARKS, 2064²": (_SIDE, "random"), "SPPARKS, 1024²": (1024, "random")}
    cases["SPPARKS, 2064² in raster order"] = (_SIDE, "raster")
    for name, (side, order) in cases.items() if options.spparks else ():
        contenders[name] = partial(peers.spparks, options.spparks, side, order, ISING["temperature"], _SPPARKS_UNTIL)
    found = _compared(contenders, options.repeats)
    ours, yardstick, alone, *theirs = found.values()
    show("over the yardstick", _faster(ours, yardstick), "×", least=0.4)
    show("Ising, two workers over one", _faster(ours, alone), "×", least=1.7)
    if not theirs:
        return print("  SPPARKS is absent: pass --spparks BINARY")
    metropolis = workflow((_SIDE, _SIDE), _SPPARKS_UNTIL, ISING | {"dynamics": "metropolis"})
    energy = _ours(metropolis, 2, lambda result: float(result.dataset.energy[-1])).result
    for name, (_, order) in cases.items():
        same = order == "random"  # raster order is another process, with the same equilibrium
        show(f"over {name}", _faster(ours, found[name]), "×", least=6.5 if same else None)
        errors = [abs(run.result - energy) for run in found[name]]
        show(f"  its energy, off from our {energy:.4f}", errors, "", most=_SAME_ENERGY if same else None)


def heat(options: Namespace) -> None:
    model = {"name": "heat", "dt": 0.2}
    flow = workflow((4096, 4096), _HEAT_STEPS / 5, model, boundary="fixed", initial={"u": "random"})
    states: list[np.ndarray] = []

    def keep(result: gridfas.Result) -> None:
        states[:] = result.dataset.u.values

    def checked(peer: Callable[[np.ndarray, int], Run]) -> Run:
        run = peer(states[0], _HEAT_STEPS)
        return run._replace(result=float(np.abs(run.result - states[1]).max()))

    contenders = {
        "4096², two workers": partial(_ours, flow, 2, keep),
        "map_overlap": partial(checked, peers.map_overlap),
        **({"Devito": partial(checked, peers.devito)} if find_spec("devito") else {}),
        "4096², one worker": partial(_ours, flow, 1),
        "4096², two workers in four slabs": partial(_ours, flow.replace(schedule={"tile": (1024, 4096)}), 2),
    }
    found = _compared(contenders, options.repeats)
    ours = found["4096², two workers"]
    show("heat, two workers over one", _faster(ours, found["4096², one worker"]), "×", least=1.7)
    show("  the same in slabs", _faster(found["4096², two workers in four slabs"], found["4096², one worker"]), "×")
    for name, target in (("map_overlap", 2), ("Devito", 1.3)):
        if name in found:
            show(f"over {name}", _faster(ours, found[name]), "×", least=target)
            show("  its largest difference from our last state", [run.result for run in found[name]], "", most=1e-12)
        else:
            print(f"  {name} is absent: pip install devito")


def dimensions(options: Namespace) -> None:
    model, noise = {"name": "heat", "dt": 0.125}, {"u": "random"}
    flows = {
        "Ising, 1D, 2²², to time 150": workflow((2**22,), 150),
        "Ising, 3D, 256³, to time 30": workflow((256,) * 3, 30),
        "heat, 1D, 2²², 4,000 steps": workflow((2**22,), 500, model, initial=noise),
        "heat, 3D, 256³, 200 steps": workflow((256,) * 3, 25, model, initial=noise),
    }
    _compared({name: partial(_ours, flow, 2) for name, flow in flows.items()}, options.repeats)
