"""Record the mean of each of a model's observables over the nodes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gridfas.kernels.measuring.observe import ordered_sums
from gridfas.kernels.measuring.tally import UNIT, Runs, exact_sums
from gridfas.recording.recorder import Rows, Sample, StateRecorder, Subject
from gridfas.store.arrays import Array
from gridfas.store.layout import Layout, series


@dataclass(frozen=True)
class Observables(StateRecorder):
    """Records a variable for each observable, under the observable's own name.

    Attributes:
        names: The names of the observables.
        nodes: The number of nodes in the run.
        time_axis: The axis that the variables lie on.
        reach: How many steps away from its node an observable may read.
    """

    names: tuple[str, ...]
    nodes: int
    time_axis: str
    reach: int = 0

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        """Return the recorder, or None if the model has no observables."""
        rule = subject.rule
        if not rule.observables:
            return None
        return cls(rule.observables, subject.domain.space.size, subject.time_axis, rule.reach)

    def arrays(self, layout: Layout) -> list[Array]:
        """Return a time series for each observable."""
        return [series(name, self.time_axis, long_name=f"{name}, mean over the nodes") for name in self.names]

    @property
    def width(self) -> int:
        """The number of sums in one measurement: one for each observable."""
        return len(self.names)

    def tally(self, sample: Sample) -> np.ndarray:
        """Sum each observable over the sampled nodes, and return the sums as whole numbers of `UNIT`.

        Raises `Inexact` if some node's value is no multiple of `UNIT`, or is too large to be summed exactly.
        """
        laid = sample.kernel.lay_out(sample.region, sample.data.state)
        runs = Runs.of(laid, sample.spans.first, sample.spans.stop)
        return exact_sums(
            sample.kernel.compiler,
            laid,
            runs,
            frames=sample.data.frames,
            wanted=sample.frames,
            times=sample.times,
            nodes=self.nodes,
        )

    def rows(self, totals: np.ndarray) -> Rows:
        """Return each observable's mean over the nodes, from its sums in whole numbers of `UNIT`."""
        return self.rows_of_chunks(totals * UNIT)

    def chunk_share(self, sample: Sample) -> np.ndarray:
        """Sum each observable over the nodes of one chunk, as floats, in the one order that every run uses."""
        data = sample.data
        # Only the constant fields have a state here. Any frame will do for the others, since each is laid out anew.
        placeholders = {name: stack[0] for name, stack in data.frames.items()}
        laid = sample.kernel.lay_out(sample.region, data.state | placeholders)
        return ordered_sums(
            sample.kernel.compiler,
            laid,
            sample.part,
            frames=data.frames,
            wanted=sample.frames,
            times=sample.times,
        )

    def rows_of_chunks(self, totals: np.ndarray) -> Rows:
        """Return each observable's mean over the nodes, from its sums as floats."""
        means = totals / self.nodes
        return dict(zip(self.names, means.T, strict=True))
