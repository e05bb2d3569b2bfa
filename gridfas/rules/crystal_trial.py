"""A `Trial` on a few cells of a crystal."""

import numpy as np

from gridfas.geometry.lattice.crystal import Bond, Crystal
from gridfas.rules.base import Model
from gridfas.rules.rule import NO_OFFSETS, Rule
from gridfas.rules.trial import Mistake, Place, Trial, TrialNode


class _CrystalNode(TrialNode):
    def __init__(
        self, trial: "CrystalTrial", place: Place, bond: Bond | None, hops: int, writes: dict[str, np.ndarray] | None
    ) -> None:
        if hops > trial.rule.reach:
            raise Mistake(
                f"this reads a node {hops} steps away, but reach is {trial.rule.reach}. Declare a larger one."
            )
        crystal, axes = trial.crystal, len(trial.crystal.cell)
        geometry = {"sublattice": sum(place[axes:]), "shell": bond.shell if bond else 0}
        geometry_of_bond = {"displacement": bond.displacement if bond else (0.0,) * len(crystal.cell[0])}
        vars(self).update(_trial=trial, _place=place, _distance=hops, _writes=writes, position=place[:axes], ndim=axes)
        vars(self).update(_geometry=geometry | geometry_of_bond, degree=len(crystal.bonds[geometry["sublattice"]]))

    def at(self, *offset: int) -> TrialNode:
        raise Mistake(NO_OFFSETS)

    @property
    def neighbours(self) -> list[TrialNode]:
        trial, found = self._trial, list[TrialNode]()
        for bond in trial.crystal.bonds[self._geometry["sublattice"]]:
            cells = ((at + step) % size for at, step, size in zip(self._place, bond.cells, trial.shape, strict=False))
            place = (*cells, bond.target)[: len(self._place)]
            found.append(_CrystalNode(trial, place, bond, self._distance + 1, self._writes))
        return found


class CrystalTrial(Trial):
    """`shape` is in cells, and ends with the sublattices if there are several."""

    def __init__(self, model: Model, rule: Rule, shape: Place, state: dict[str, np.ndarray], crystal: Crystal) -> None:
        super().__init__(model, rule, shape, state)
        self.crystal = crystal

    def _node(self, place: Place, writes: dict[str, np.ndarray] | None = None) -> TrialNode:
        return _CrystalNode(self, place, None, 0, writes)
