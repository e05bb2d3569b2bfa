"""A stencil's time levels, on a lattice or a graph.

A node's clock is its count of steps. Neighbours differ by one at most, so two buffers hold all that is
needed: a field's own name is its latest even level, and `odd(name)` its latest odd one.
"""

import bisect
from collections.abc import Callable

import numpy as np

from gridfas.errors import RunError
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.tile_data import TileData, laid_frames
from gridfas.rules.rule import Rule


def odd(name: str) -> str:
    """The name under which a tile's state holds a field's latest odd level."""
    return f"{name}/odd"


def starting_levels(rule: Rule, shape: tuple[int, ...], state: dict[str, np.ndarray]) -> TileData:
    """A stencil's tile at step 0, where the level before is the initial state too."""
    before = {odd(field.name): state[field.name] for field in rule.changing}
    frames = {field.name: state[field.name][None] for field in rule.changing}
    return TileData(np.zeros(shape, np.int32), state | before, frames, 0)


def _first_not_finite(data: TileData) -> tuple[str, tuple[int, ...]] | None:
    for name, values in data.state.items():
        if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
            return name.partition("/")[0], tuple(map(int, np.unravel_index(finite.argmin(), finite.shape)))
    return None


def advance_checked(
    data: TileData,
    up_to: Callable[[int], TileData],
    last: int,
    timeline: Timeline,
    place: Callable[[tuple[int, ...]], object],
) -> tuple[TileData, int]:
    """The data `up_to` the `last` level, and the updates done. NaN or infinity is traced to its step, and refused.

    A user's rule is checked at every step. In the built-in equations such a value never goes away again, so this one
    look at the end finds it, at no cost to their loops.
    """
    result = up_to(last)
    if _first_not_finite(result) is None:
        return result, int(result.clock.sum(dtype=np.int64) - data.clock.sum(dtype=np.int64))
    levels = range(int(data.clock.min()) + 1, int(result.clock.max()) + 1)
    level = levels[bisect.bisect_left(levels, True, key=lambda level: _first_not_finite(up_to(level)) is not None)]
    name, at = _first_not_finite(up_to(level)) or ("", ())
    raise RunError(
        f"{name} became NaN or infinite at time {timeline.to_time(np.array(level)):g} (step {level:,}), at node "
        f"{place(at)}. Use a smaller dt, or check the rule and the initial state."
    )


def frames_up_to(
    top: int, data: TileData, timeline: Timeline, cells: int, nodes: Callable[[np.ndarray], np.ndarray]
) -> dict[str, np.ndarray]:
    """The data's frames as rows of `cells`, with room for all up to level `top`. `nodes` finds the nodes in a row."""
    count = max(timeline.frames_before(top) - data.first_frame, data.frame_count)
    return laid_frames(data.frames, count, cells, nodes)


def times_and_frames(steps: np.ndarray, data: TileData, timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """When each step starts, and which of the data's frames it ends in, or -1."""
    marks = timeline.marks[data.first_frame :]
    frames = np.searchsorted(marks, steps + 1)
    return timeline.to_time(steps), np.where(np.searchsorted(marks, steps + 1, "right") > frames, frames, -1)
