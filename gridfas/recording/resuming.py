"""Tell whether a resumed run asks for the same recordings as the run in its store."""

from collections.abc import Iterator

from gridfas.common.json_types import JsonTable
from gridfas.recording.recorders import RECORDERS
from gridfas.workflow.output import Output, Times


def changed_measurements(
    stored: JsonTable, output: Output, stops: tuple[float, ...], dt: float | None
) -> Iterator[str]:
    """Describe each change that keeps a run from being resumed with this `output`. Later times may be added.

    Args:
        stored: The `[output]` table that the store holds.
        output: The table of the workflow that is to go on.
        stops: Every `until` that the stored run has had.
        dt: A stencil's step, or None for a model of events.
    """
    before = Output.model_validate({**stored, "store": None})
    until = stops[-1]
    pairs = {
        "times": (before.times, output.times),
        "measure": (before.measure, output.measure),
    }
    for key, (old, new) in pairs.items():
        if _up_to(until, old, dt) != _up_to(until, new, dt):
            yield f"output.{key} has changed, and only times after {until:g} may be added"
    for kind in RECORDERS:
        yield from kind.changes(before, output)


def _up_to(until: float, times: Times | None, dt: float | None) -> tuple[float | None, list[float]] | None:
    """Return what a resumed run must keep of some times: their `every`, and those listed as far as `until`."""
    if times is None:
        return None
    listed = [time for time in times.listed(dt) if time <= until]
    return times.every, listed
