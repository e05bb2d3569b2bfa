"""Record the fields of the single nodes that `output.probes` names."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.recording.recorder import Rows, Sample, StateRecorder, Subject
from gridfas.rules.rule import Rule
from gridfas.store.arrays import Array
from gridfas.store.layout import MEASURED, PROBE, Layout, probed_name, table
from gridfas.workflow.output import Output


@dataclass(frozen=True)
class Probes(StateRecorder):
    """Records a variable `u_at` for each changing field `u`, with a column for each probe.

    A probe's "sum" is the bits of its value, read as a whole number. Every other tile adds zero, so even a float
    arrives unchanged.

    Attributes:
        names: The user's name for each probe.
        node_ids: The node of each probe.
        fields: The type of each changing field, by its name.
    """

    names: tuple[str, ...]
    node_ids: tuple[int, ...]
    fields: dict[str, np.dtype]

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        """Return the recorder, or None if the run has no probes. Raises InputError for one that cannot be recorded."""
        places = subject.output.probes
        if not places:
            return None
        _check_rule(subject.rule)
        node_ids = tuple(_node_id(subject, name, place) for name, place in places.items())
        fields = {field.name: field.dtype for field in subject.rule.changing}
        return cls(tuple(places), node_ids, fields)

    def arrays(self, layout: Layout) -> list[Array]:
        """Return a table for each changing field, with a column for each probe."""
        columns = {PROBE: len(self.names)}
        return [
            table(probed_name(name), dtype, MEASURED, columns, long_name=f"{name} at the probe")
            for name, dtype in self.fields.items()
        ]

    def labels(self) -> dict[str, tuple[str, ...]]:
        """Return the names of the probes, along the axis `probe`."""
        return {PROBE: self.names}

    @classmethod
    def changes(cls, before: Output, now: Output) -> Iterator[str]:
        """Describe the change if the probes' names, places or order are not what they were."""
        if _comparable_probes(before) != _comparable_probes(now):
            yield f"output.probes was {shown(before.probes)} and is now {shown(now.probes)}"

    @property
    def width(self) -> int:
        """The number of sums in one measurement: one for each changing field at each probe."""
        return len(self.fields) * len(self.names)

    def tally(self, sample: Sample) -> np.ndarray:
        """Return the bits of each field at each sampled probe, in the measurements that it is due for, and else 0."""
        bits = np.zeros((len(sample.times), len(self.fields), len(self.names)), np.int64)
        for probe, place in self._probes_in(sample):
            due = slice(sample.spans.first[place], sample.spans.stop[place])
            for number, name in enumerate(self.fields):
                stack = sample.data.frames[name][:, *sample.part]
                values = stack[sample.frames[due], *place]
                bits[due, number, probe] = values.view(f"i{values.itemsize}")
        return bits.reshape(len(sample.times), self.width)

    def _probes_in(self, sample: Sample) -> Iterator[tuple[int, tuple[int, ...]]]:
        """Yield the number of each probe that is among the sampled nodes, with its index among them."""
        ids = sample.space.node_ids(sample.region)[sample.part].astype(np.int64)
        for index in np.argwhere(np.isin(ids, self.node_ids)).tolist():
            place = tuple(index)
            # Several probes may name one node.
            for probe in np.flatnonzero(np.equal(self.node_ids, ids[place])).tolist():
                yield probe, place

    def rows(self, totals: np.ndarray) -> Rows:
        """Read the summed bits back as values of each field's own type."""
        bits = totals.reshape(len(totals), len(self.fields), len(self.names))
        rows = {}
        for number, (name, dtype) in enumerate(self.fields.items()):
            rows[probed_name(name)] = bits[:, number].astype(f"i{dtype.itemsize}").view(dtype)
        return rows


def _check_rule(rule: Rule) -> None:
    """Refuse a rule that gives probes nothing to record, or that has taken a name which they need."""
    if not rule.changing:
        raise InputError("output.probes: the model has no field that changes, so there is nothing to record.")
    needed = {MEASURED, PROBE}
    needed.update(probed_name(field.name) for field in rule.changing)
    field_names = [field.name for field in rule.fields]
    for name in (*field_names, *rule.observables):
        if name in needed:
            raise InputError(f"output.probes: needs the name '{name}' in the dataset. Rename the model's own.")


def _node_id(subject: Subject, name: str, place: object) -> int:
    """Return the id of the node that a probe names, or raise InputError."""
    try:
        return subject.domain.node_at(place)
    except InputError:  # the graph itself is at fault, and not the probe
        raise
    except ValueError as error:
        raise InputError(f"output.probes.{name}: {error}") from None


def _comparable_probes(output: Output) -> list[tuple[str, list[object]]]:
    """List the probes in order, in a form in which the places 3, [3] and (3,) are equal."""
    probes = output.probes or {}
    return [(name, np.ravel(place).tolist()) for name, place in probes.items()]
