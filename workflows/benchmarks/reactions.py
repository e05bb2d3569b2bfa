"""Measure CO oxidation on RuO₂(110): declared, written as a rule, and in kmcos."""

import subprocess
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import NO_SURFACES, Options, interleaved, rate, ratios, show

import gridfas
from gridfas.runtime.dask.cluster import local_client


class _Case(NamedTuple):
    """The cells along a side, the simulated time, the workers, and the least speed that is wanted over kmcos's."""

    side: int
    until: float
    workers: int
    target: float


EMPTY, CO, OXYGEN = range(3)
_RUO2 = Path(__file__).parent.parent / "ruo2.toml"
_CASES = (_Case(side=32, until=5e-4, workers=1, target=2), _Case(side=256, until=1.5e-5, workers=2, target=4))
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
    """Return the rates of pairs, by a node's sublattice and species and then its neighbour's. Bridge is 0, cus 1."""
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
    write_reach = 1
    max_rate = 1.4e9 + 2 * 3.8e8
    alone = np.array([[1.4e9, 5.0e4, 0], [1.4e9, 1.7e7, 0]])  # CO comes or goes, by sublattice and species
    paired = _pair_rates()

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


def _kmcos_rate(python: str, folder: str, case: _Case) -> float:
    """Return the M events/s of the model that kmcos has compiled into `folder`."""
    command = [python, "-c", _TIME_KMCOS, str(case.side), str(case.until)]
    output = subprocess.check_output(command, cwd=folder, text=True)
    _, _, figure = output.rpartition("rate ")
    return float(figure.split()[0]) / 1e6


def measure(options: Options) -> None:
    """Measure real events a second, from an empty surface to the same simulated time."""
    if not options.kmcos:
        print("  kmcos is absent: pass --kmcos PYTHON FOLDER")
    for case in _CASES:
        keys = {"lattice.shape": [case.side, case.side], "until": case.until, "output": NO_SURFACES}
        declared = gridfas.Workflow.load(_RUO2, keys)
        by_hand = declared.replace(model=ByHand(), method="rejection-free")
        with local_client(case.workers) as client:
            contenders = {"declared": partial(rate, declared, client), "as a rule": partial(rate, by_hand, client)}
            if options.kmcos:
                contenders["kmcos"] = partial(_kmcos_rate, *options.kmcos, case)
            found = interleaved(contenders, options.rounds)
        label = f"{case.side}² cells"
        for name, samples in found.items():
            show(f"{label}, {name}", samples, "M/s")
        show(f"{label}, declared over the rule", ratios(found["declared"], found["as a rule"]), "×", least=0.8)
        if options.kmcos:
            show(f"{label}, declared over kmcos", ratios(found["declared"], found["kmcos"]), "×", least=case.target)
