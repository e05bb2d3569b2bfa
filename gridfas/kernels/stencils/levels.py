"""A stencil's time levels, on a lattice or a graph.

A node's clock is its *level*: its count of steps. Neighbours differ by one at most, so two buffers hold all that is
needed: a field's own name is its latest even level, and `odd(name)` its latest odd one.
"""

import bisect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridfas.errors import RunError
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.tile_data import Array, State, TileData, laid_frames
from gridfas.rules.rule import Rule


def odd(name: str) -> str:
    """Return the name under which a tile's state holds a field's latest odd level."""
    return f"{name}/odd"


def starting_levels(rule: Rule, shape: tuple[int, ...], state: State) -> TileData:
    """Make a stencil's tile at step 0, where the level before is the initial state too."""
    before = {odd(field.name): state[field.name] for field in rule.changing}
    frames = {field.name: state[field.name][None] for field in rule.changing}
    return TileData(np.zeros(shape, np.int32), state | before, frames, 0)


class _NotFinite(NamedTuple):
    """A field that holds NaN or infinity, and the index in its tile of the first node that does."""

    field: str
    at: tuple[int, ...]


def _first_not_finite(data: TileData) -> _NotFinite | None:
    """Find a value of a tile that is NaN or infinite, in either level."""
    for name, values in data.state.items():
        if values.dtype.kind != "f":
            continue
        is_finite = np.isfinite(values)
        if not is_finite.all():
            at = np.unravel_index(is_finite.argmin(), is_finite.shape)
            return _NotFinite(field=name.partition("/")[0], at=tuple(map(int, at)))
    return None


def advance_checked(
    data: TileData,
    up_to: Callable[[int], TileData],
    last: int,
    timeline: Timeline,
    name_node: Callable[[tuple[int, ...]], str],
) -> tuple[TileData, int]:
    """Step a tile, and return its new data and the updates done. NaN or infinity is traced to its step, and refused.

    A user's rule is checked at every step. In the built-in equations such a value never goes away again, so this one
    look at the end finds it, at no cost to their loops.

    Args:
        data: The tile before the task.
        up_to: Returns a copy of the tile that is stepped up to a level, at most.
        last: The level to step up to.
        timeline: The run's times.
        name_node: Names a node in a message, from its index in the tile.
    """
    result = up_to(last)
    if _first_not_finite(result) is None:
        updates = result.clock.sum(dtype=np.int64) - data.clock.sum(dtype=np.int64)
        return result, int(updates)

    def has_failed(level: int) -> bool:
        """Tell whether some value is not finite once the tile is stepped up to a level."""
        return _first_not_finite(up_to(level)) is not None

    levels = range(int(data.clock.min()) + 1, int(result.clock.max()) + 1)
    level = levels[bisect.bisect_left(levels, True, key=has_failed)]
    name, at = _first_not_finite(up_to(level)) or ("", ())
    raise RunError(
        f"{name} became NaN or infinite at time {timeline.to_time(np.array(level)):g} (step {level:,}), at node "
        f"{name_node(at)}. Use a smaller dt, or check the rule and the initial state."
    )


def frames_up_to(top: int, data: TileData, timeline: Timeline, cells: int, nodes: Callable[[Array], Array]) -> State:
    """Copy a tile's frames into stacks of flat arrays of `cells`, with room for all up to the level `top`.

    `nodes` gives a view of the nodes in such a stack.
    """
    count = max(timeline.frames_before(top) - data.first_frame, data.frame_count)
    return laid_frames(data.frames, count, cells, nodes)


class StepTimes(NamedTuple):
    """Where some steps lie in simulated time. Each array has an entry for every step."""

    times: Array  # the time at which it starts
    frame_after: Array  # which of the tile's frames it ends in, or -1


def step_times(levels: Array, data: TileData, timeline: Timeline) -> StepTimes:
    """Return the times and the frames of the steps that start at these levels."""
    marks = timeline.marks[data.first_frame :]
    frames = np.searchsorted(marks, levels + 1)
    ends_in_frame = np.searchsorted(marks, levels + 1, "right") > frames
    return StepTimes(times=timeline.to_time(levels), frame_after=np.where(ends_in_frame, frames, -1))
