"""CO oxidation on RuO₂(110): declared, written as a rule, and in kmcos."""

import subprocess
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from measuring import interleaved, rate, ratios, show

import gridfas
from gridfas.runtime.dask.cluster import local_client

EMPTY, CO, OXYGEN = range(3)
_RUO2 = Path(__file__).parent.parent / "ruo2.toml"
# Cells along a side, simulated time, workers, and how many times kmcos's speed is aimed at.
_CASES = ((32, 5e-4, 1, 2.0), (256, 1.5e-5, 2, 4.0))
_TIME_KMCOS = """
import sys, time
from kmcos.run import KMC_Model
side, until = int(sys.argv[1]), float(sys.argv[2])
with KMC_Model(size=[side, side], print_rates=False, banner=False, random_seed=1) as model:
    began = time.perf_counter()
    while model.base.get_kmc_time() < until:
        model.proclist.do_kmc_steps(100_000)
    print("rate", model.base.get_kmc_step() / (time.perf_counter() - began))
"""


def _pair_rates() -> np.ndarray:
    """By a node's sublattice and species, and then its neighbour's. Bridge is 0, and cus is 1."""
    rates = np.zeros((2, 3, 2, 3))
    rates[:, EMPTY, :, EMPTY] = 3.8e8 / 2
    rates[:, OXYGEN, :, OXYGEN] = np.array([[1.6e-20, 1.3e-9], [1.3e-9, 110]]) / 2
    rates[:, CO, :, EMPTY] = [[1.1e8, 0.45], [150, 0.066]]
    rates[:, OXYGEN, :, EMPTY] = [[1.6e7, 6.0e-7], [5.0e4, 0.45]]
    rates[:, OXYGEN, :, CO] = [[3.1, 1.0e3], [2.4e6, 3.4e5]]
    return rates


class ByHand(gridfas.EventModel):
    """The same processes as a rule with tables of its own. It counts nothing."""

    state = gridfas.Field(values=(EMPTY, CO, OXYGEN), initial=EMPTY)
    write_reach, max_rate = 1, 1.4e9 + 2 * 3.8e8
    alone, paired = np.array([[1.4e9, 5.0e4, 0], [1.4e9, 1.7e7, 0]]), _pair_rates()

    def rate(self, node: gridfas.Node) -> float:
        total = self.alone[node.sublattice, node.state]
        for other in node.neighbours:
            total += self.paired[node.sublattice, node.state, other.sublattice, other.state]
        return total

    def event(self, node: gridfas.Node) -> None:
        left = node.random() * self.rate(node) - self.alone[node.sublattice, node.state]
        if left < 0:
            node.state = CO - node.state
            return
        for other in node.neighbours:
            left -= self.paired[node.sublattice, node.state, other.sublattice, other.state]
            if left < 0:
                if other.state != EMPTY:
                    node.state = other.state = EMPTY
                elif node.state == EMPTY:
                    node.state = other.state = OXYGEN
                else:
                    node.state, other.state = EMPTY, node.state
                return


def kmcos(python: str, folder: str, side: int, until: float) -> float:
    """Millions of events a second in the model that kmcos has compiled into `folder`, from an empty surface."""
    output = subprocess.check_output([python, "-c", _TIME_KMCOS, str(side), str(until)], cwd=folder, text=True)
    return float(output.rpartition("rate ")[2].split()[0]) / 1e6


def measure(options: Namespace, scale: float = 1.0) -> None:
    """Real events a second, from an empty surface to the same simulated time. `scale` shortens the runs."""
    for side, until, workers, aim in _CASES:
        keys = {"lattice.shape": [side, side], "until": until * scale, "output": {"lst_every": 0}}
        declared = gridfas.Workflow.load(_RUO2, keys)
        flows = {"declared": declared, "as a rule": declared.replace(model=ByHand(), method="rejection-free")}
        with local_client(workers) as client:
            contenders: dict[str, Callable[[], float]] = {
                name: partial(rate, flow, client) for name, flow in flows.items()
            }
            if options.kmcos:
                contenders["kmcos"] = partial(kmcos, *options.kmcos, side, until * scale)
            found = interleaved(contenders, options.repeats)
        for name, samples in found.items():
            show(f"{side} × {side} cells, {name}" + f", workers: {workers}" * (name != "kmcos"), samples, "M/s")
        show(f"{side} × {side}: declared over the rule", ratios(found["declared"], found["as a rule"]), "×", least=0.8)
        if options.kmcos:
            show(f"{side} × {side}: declared over kmcos", ratios(found["declared"], found["kmcos"]), "×", least=aim)
