"""Supercells with one or two cells along a periodic axis: against the serial reference, and against ASE's bonds."""

import pytest
from ase import build
from ase.neighborlist import neighbor_list
from support import Shuffled, assert_same_states, run_here, serial, workflow

import gridfas

SHEET = build.fcc111("Pt", (3, 3, 1), vacuum=8)
SHAPES = [(1, 1), (2, 2), (1, 2), (40, 1)]  # the last is cut into tiles
pytestmark = pytest.mark.slow  # each crystal needs kernels of its own


class Mixer(gridfas.EventModel):
    """Any wrong neighbour changes the states, and the observable too."""

    load = gridfas.Field("int32", initial={"choice": list(range(50))})

    def around(self, node):
        total = 0
        for other in node.neighbours:
            total += other.load
        return total

    def rate(self, node):
        return 0.5 + 0.5 * (self.around(node) % 2)

    def event(self, node):
        node.load = (self.around(node) + node.integer(7)) % 1009

    @gridfas.observable
    def pairs(self, node):
        return node.load * self.around(node)


@pytest.mark.parametrize("method", ["thinning", "rejection-free"])
def test_a_supercell_has_the_bonds_of_ase_and_the_serial_states(method):
    for shape in SHAPES:
        flow = workflow(shape, 4, Mixer(), lattice__cell=SHEET, tile=20, every=1, method=method)
        run = run_here(flow, Shuffled(1))
        assert_same_states(run, serial(flow))
        first, second = neighbor_list("ij", SHEET.repeat((*shape, 1)), 2.9)
        loads = run["load"].values.reshape(5, -1).astype(int)
        assert run.pairs.values == pytest.approx((loads[:, first] * loads[:, second]).sum(axis=1) / loads.shape[1])
        assert (loads[0] != loads[-1]).mean() > 0.5


def test_pair_events_in_a_supercell_give_the_serial_states():
    for shape in SHAPES:
        flow = workflow(shape, 4, {"name": "kawasaki", "temperature": 9}, lattice__cell=SHEET, tile=20, every=1)
        run = run_here(flow, Shuffled(1))
        assert_same_states(run, serial(flow))
        assert len(set(run.magnetisation.values)) == 1 and (run.spin[0] != run.spin[-1]).any()
