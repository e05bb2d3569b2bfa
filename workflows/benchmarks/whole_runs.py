"""Whole runs through Dask and Zarr, with the first and last state and the default LST history."""

from argparse import Namespace
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import peers
import yardsticks
from measuring import ISING, finished, interleaved, rate, ratios, show, workflow

from gridfas.runtime.cluster import local_client

_SPPARKS_UNTIL, _HEAT_STEPS = 30, 3000


def ising(options: Namespace) -> None:
    flow, energies = workflow((2064, 2064), 200), []

    def spparks() -> float:
        speed, energy = peers.spparks(options.spparks, 2064, 2.269, _SPPARKS_UNTIL)
        energies.append(energy)
        return speed

    with local_client(2) as two, local_client(1) as one:
        contenders = {
            "serial Ising yardstick": yardsticks.serial_ising,
            "2064², two workers": lambda: rate(flow, two),
            "2064², one worker": lambda: rate(flow, one),
        }
        found = interleaved(contenders | ({"SPPARKS, two ranks": spparks} if options.spparks else {}), options.repeats)
        with finished(workflow((2064, 2064), _SPPARKS_UNTIL, ISING | {"dynamics": "metropolis"}), two) as result:
            energy = float(result.dataset.energy[-1])
    for name, samples in found.items():
        show(name, samples, "M/s")
    yardstick, ours, alone, *theirs = found.values()
    show("over the yardstick", ratios(ours, yardstick), "×", least=0.4)
    show("two workers over one", ratios(ours, alone), "×", least=1.7)
    if not theirs:
        return print("  SPPARKS is absent: pass --spparks BINARY")
    show("over SPPARKS", ratios(ours, theirs[0]), "×", least=6.5)
    # Its sectors reorder events, so only a close match can be asked for.
    show(f"SPPARKS's energy, off from our {energy:.4f}", [abs(each - energy) for each in energies], "", most=0.01)


def heat(options: Namespace) -> None:
    model = {"name": "heat", "dt": 0.2}
    flow = workflow((4096, 4096), _HEAT_STEPS / 5, model, boundary="fixed", initial={"u": "random"})
    states: list[np.ndarray] = []

    def ours() -> float:
        with finished(flow, client) as result:
            states[:] = result.dataset.u.values
            return result.events / result.seconds / 1e6

    def checked(peer: Callable[[np.ndarray, int], tuple[float, np.ndarray]]) -> Callable[[], float]:
        def measure() -> float:
            speed, end = peer(states[0], _HEAT_STEPS)
            np.testing.assert_allclose(end, states[1], rtol=0, atol=1e-9, err_msg=peer.__name__)
            return speed

        return measure

    contenders = {"4096², two workers": ours, "map_overlap": checked(peers.map_overlap)}
    if find_spec("devito"):
        contenders["Devito"] = checked(peers.devito)
    with local_client(2) as client:
        found = interleaved(contenders, options.repeats)
    for name, samples in found.items():
        show(name, samples, "M/s")
    for name, target in (("map_overlap", 2), ("Devito", 1.3)):
        if name in found:
            show(f"over {name}, with the same result", ratios(found["4096², two workers"], found[name]), "×", target)
        else:
            print(f"  {name} is absent: pip install devito")


def dimensions(options: Namespace) -> None:
    model, noise = {"name": "heat", "dt": 0.125}, {"u": "random"}
    flows = {
        "Ising, 1D, 2²²": workflow((2**22,), 150),
        "Ising, 3D, 256³": workflow((256,) * 3, 30),
        "heat, 1D, 2²²": workflow((2**22,), 500, model, initial=noise),
        "heat, 3D, 256³": workflow((256,) * 3, 25, model, initial=noise),
    }
    with local_client(2) as client:
        found = interleaved(
            {name: lambda flow=flow: rate(flow, client) for name, flow in flows.items()}, options.repeats
        )
    for name, samples in found.items():
        show(name, samples, "M/s")
