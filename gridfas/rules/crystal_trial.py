"""A `Trial` on a few cells of a crystal."""

import numpy as np

from gridfas.geometry.lattice.crystal import Bond, Crystal
from gridfas.rules.base import Model
from gridfas.rules.rule import NO_OFFSETS, Rule
from gridfas.rules.trial import Mistake, Place, Trial, TrialNode


class _CrystalNode(TrialNode):
    def __init__(
        self, trial: "CrystalTrial", spot: Place, bond: Bond | None, hops: int, writes: dict[str, np.ndarray] | None
    ) -> None:
        if hops > trial.rule.reach:
            raise Mistake(
                f"this reads a node {hops} steps away, but reach is {trial.rule.reach}. Declare a larger one."
            )
        crystal, axes = trial.crystal, len(trial.crystal.cell)
        geometry = {"sublattice": sum(spot[axes:]), "shell": bond.shell if bond else 0}
        geometry_of_bond = {"displacement": bond.displacement if bond else (0.0,) * len(crystal.cell[0])}
        vars(self).update(_trial=trial, _spot=spot, _distance=hops, _writes=writes, ndim=axes)
        vars(self).update(_geometry=geometry | geometry_of_bond)

    def at(self, *offset: int) -> TrialNode:
        raise Mistake(NO_OFFSETS)

    def _bonds(self) -> tuple[Bond, ...]:
        return self._trial.crystal.bonds[self._geometry["sublattice"]]

    def _spots_around(self) -> list[Place]:
        spots = []
        for bond in self._bonds():
            cells = (at + step for at, step in zip(self._spot, bond.cells, strict=False))
            spots.append((*cells, bond.target)[: len(self._spot)])
        return spots

    @property
    def neighbours(self) -> list[TrialNode]:
        return [
            _CrystalNode(self._trial, spot, bond, self._distance + 1, self._writes)
            for bond, spot in zip(self._bonds(), self._spots_around(), strict=True)
            if self._trial.is_neighbour(spot)
        ]


class CrystalTrial(Trial):
    """`shape` is in cells, and ends with the sublattices if there are several."""

    def __init__(self, model: Model, rule: Rule, shape: Place, state: dict[str, np.ndarray], crystal: Crystal) -> None:
        super().__init__(model, rule, shape, state)
        self.crystal = crystal

    def _node(self, place: Place, writes: dict[str, np.ndarray] | None = None) -> TrialNode:
        return _CrystalNode(self, place, None, 0, writes)
