"""Check `output.measure` and `output.probes` against the model."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.rules.rule import Rule
from gridfas.store.layout import MEASURED, PROBE, probed_name
from gridfas.workflow.output import Output, Times


def check_measurable(output: Output, rule: Rule) -> None:
    """Refuse measurements that would hold nothing, or whose names the model has taken."""
    if output.probes and not rule.changing:
        raise InputError("output.probes: the model has no field that changes, so there is nothing to record.")
    if output.measure and not (rule.observables or rule.species or output.probes):
        raise InputError("output.measure: the model has no observables. Give it one, or set output.probes.")
    needed = {MEASURED: "output.measure"} if output.measure else {}
    if output.probes:
        names = (MEASURED, PROBE, *(probed_name(field.name) for field in rule.changing))
        needed |= dict.fromkeys(names, "output.probes")
    for name in (*(field.name for field in rule.fields), *rule.observables):
        if name in needed:
            raise InputError(f"{needed[name]}: needs the name '{name}' in the dataset. Rename the model's own.")


def changed_measurements(
    stored: dict[str, Any], output: Output, stops: tuple[float, ...], dt: float | None
) -> Iterator[str]:
    """What keeps a run with the `stored` output table from going on with `output`. Later times may be added."""
    before = Output(**{key: stored.get(key) for key in ("times", "measure", "probes")})

    def so_far(times: Times | None) -> object:
        return times and (times.every, [time for time in times.listed(dt) if time <= stops[-1]])

    for key in ("times", "measure"):
        if so_far(getattr(before, key)) != so_far(getattr(output, key)):
            yield f"output.{key} has changed, and only times after {stops[-1]:g} may be added"
    was, now = (
        [(name, np.ravel(at).tolist()) for name, at in (each.probes or {}).items()] for each in (before, output)
    )
    if was != now:
        yield f"output.probes was {shown(before.probes)} and is now {shown(output.probes)}"
