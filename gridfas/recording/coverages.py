"""Record the share of the nodes that each species covers, in a model that declares species."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridfas.geometry.lattice.boxes import SUBLATTICE
from gridfas.kernels.measuring.census import census
from gridfas.recording.recorder import Rows, Sample, StateRecorder, Subject
from gridfas.rules.rule import STATE
from gridfas.store.arrays import Array
from gridfas.store.layout import COVERAGE, SPECIES, Layout, table


@dataclass(frozen=True)
class Coverages(StateRecorder):
    """Records the variable `coverage`, by species and, on a crystal that has several, by sublattice.

    Attributes:
        species: The names of the species.
        sublattices: The number of sublattices, which is 1 on a plain lattice or a graph.
        nodes: The number of nodes in the run.
        time_axis: The axis that the variable lies on.
    """

    species: tuple[str, ...]
    sublattices: int
    nodes: int
    time_axis: str

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        """Return the recorder, or None if the model declares no species."""
        if not subject.rule.species:
            return None
        space = subject.domain.space
        sizes = dict(zip(space.dims, space.shape, strict=True))
        return cls(subject.rule.species, sizes.get(SUBLATTICE, 1), space.size, subject.time_axis)

    @property
    def _axes(self) -> dict[str, int]:
        """The axes of one measurement, with their lengths."""
        axes = {SPECIES: len(self.species)}
        if self.sublattices > 1:
            axes[SUBLATTICE] = self.sublattices
        return axes

    def arrays(self, layout: Layout) -> list[Array]:
        """Return `coverage`, and the saved states with the species' names as CF flags."""
        flags = {
            "flag_values": list(range(len(self.species))),
            "flag_meanings": " ".join(self.species),
        }
        state = layout.arrays[STATE]
        named_state = replace(state, attributes=state.attributes | flags)
        coverage = table(COVERAGE, "f8", self.time_axis, self._axes, long_name="share of the nodes")
        return [named_state, coverage]

    def labels(self) -> dict[str, tuple[str, ...]]:
        """Return the names of the species, along the axis `species`."""
        return {SPECIES: self.species}

    @property
    def width(self) -> int:
        """The number of sums in one measurement: one for each species in each sublattice."""
        return math.prod(self._axes.values())

    def tally(self, sample: Sample) -> np.ndarray:
        """Count the sampled nodes that hold each species, by measurement and by sublattice."""
        return census(
            sample.data.frames[STATE],
            sample.part,
            sample.frames,
            sample.spans,
            species=len(self.species),
            sublattices=self.sublattices,
        )

    def rows(self, totals: np.ndarray) -> Rows:
        """Turn counts of nodes into shares of their sublattice."""
        counts = totals.reshape(len(totals), *self._axes.values())
        nodes_in_a_sublattice = self.nodes // self.sublattices
        return {COVERAGE: counts / nodes_in_a_sublattice}
