"""Run a trial on a few cells of a crystal."""

from gridfas.geometry.lattice.crystal import Bond, Crystal
from gridfas.rules.base import Model
from gridfas.rules.rule import NO_OFFSETS, Rule
from gridfas.rules.trial import Trial
from gridfas.rules.trial_errors import Mistake
from gridfas.rules.trial_node import NodeGeometry, State, TrialNode
from gridfas.rules.trial_patch import Place


class _CrystalNode(TrialNode):
    """A node of a trial on a crystal. It was reached along `hops` bonds, of which `bond` is the last."""

    _trial: "CrystalTrial"

    def __init__(
        self, trial: "CrystalTrial", spot: Place, writes: State | None, *, hops: int = 0, bond: Bond | None = None
    ) -> None:
        reach = trial.rule.reach
        if hops > reach:
            raise Mistake(f"this reads a node {hops} steps away, but reach is {reach}. Declare a larger one.")
        cell = trial.crystal.cell
        axes = len(cell)
        sublattice = spot[axes] if len(spot) > axes else 0
        if bond is None:
            geometry = NodeGeometry(sublattice, shell=0, displacement=(0.0,) * len(cell[0]))
        else:
            geometry = NodeGeometry(sublattice, bond.shell, bond.displacement)
        super().__init__(trial, spot, ndim=axes, distance=hops, writes=writes, geometry=geometry)

    def at(self, *offset: int) -> TrialNode:
        """Raise a Mistake, since a crystal has no offsets."""
        raise Mistake(NO_OFFSETS)

    def _neighbour_spots(self) -> list[tuple[Bond, Place]]:
        """List each bond that leads to a neighbour, with that neighbour's spot."""
        has_sublattices = len(self._spot) > self.ndim
        found = []
        for bond in self._trial.crystal.bonds[self._geometry.sublattice]:
            spot = tuple(at + step for at, step in zip(self._spot, bond.cells, strict=False))
            if has_sublattices:
                spot = (*spot, bond.target)
            if self._trial.is_neighbour(spot):
                found.append((bond, spot))
        return found

    @property
    def degree(self) -> int:
        """The number of bonds that lead to a neighbour."""
        return len(self._neighbour_spots())

    @property
    def neighbours(self) -> list[TrialNode]:
        """The nodes one bond away, in the order of the crystal's bonds."""
        return [
            _CrystalNode(self._trial, spot, self._writes, hops=self._distance + 1, bond=bond)
            for bond, spot in self._neighbour_spots()
        ]


class CrystalTrial(Trial):
    """Runs a rule on a corner of a crystal. `shape` is in cells, and ends with the sublattices if there are several."""

    def __init__(self, model: Model, rule: Rule, shape: Place, state: State, crystal: Crystal) -> None:
        super().__init__(model, rule, shape, state)
        self.crystal = crystal

    def _node(self, place: Place, writes: State | None = None) -> TrialNode:
        """Make the node that a hook is given. Its assignments go to `writes`; without that, it allows none."""
        return _CrystalNode(self, place, writes)
