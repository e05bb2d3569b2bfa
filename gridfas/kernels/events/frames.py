"""An event model's first clocks and its frames, on a lattice or a graph."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gridfas.errors import RunError
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.events.batch import Saving
from gridfas.kernels.events.firing import BAD_WAIT, first_clocks
from gridfas.kernels.tile_data import TileData, laid_frames
from gridfas.rules.compiled.compiler import Compiler


def draw_first_clocks(compiler: Compiler, cells: Any, keys: np.ndarray, indices: np.ndarray) -> np.ndarray:
    clock = np.zeros(keys.shape)
    if not compiler.rule.starts_at_zero:
        compiler.entry(first_clocks)(compiler.constants, cells, keys.ravel(), indices, clock.ravel())
    if not np.all((clock >= 0) & (clock < np.inf)):
        raise RunError(BAD_WAIT)
    return clock


def starting_data(clock: np.ndarray, state: dict[str, np.ndarray], changing: list[str], timeline: Timeline) -> TileData:
    count = timeline.frames_before(clock.max())
    return TileData(clock, state, {name: np.broadcast_to(state[name], (count, *clock.shape)) for name in changing}, 0)


def fire_with_frames(
    fire: Callable[[Saving, int], tuple[int, bool]],
    data: TileData,
    timeline: Timeline,
    budget: int,
    cells: int,
    nodes: Callable[[np.ndarray], np.ndarray],
    written: np.ndarray,
) -> tuple[int, dict[str, np.ndarray]]:
    """Call `fire` until it is done, giving it more frames when it asks. Returns events and frames."""
    marks = np.append(timeline.marks[data.first_frame :], np.inf)
    per_time = 1 / timeline.interval if timeline.interval else 0.0
    irregular = timeline.irregular_times[np.searchsorted(timeline.irregular_times, marks[0]) :]
    first = int(marks[0] * per_time) - 1 if len(marks) > 1 else 0
    frames, events, done = data.frames, 0, False
    room = data.frame_count if frames else len(marks)
    while not done:
        room = min(2 * room + 4, len(marks) - 1)
        stacks = laid_frames(frames, room, cells, nodes)
        saving = Saving(tuple(stacks.values()), marks, room, per_time, first, irregular, written)
        fired, done = fire(saving, budget - events)
        frames, events = {name: nodes(stack) for name, stack in stacks.items()}, events + fired
    return events, frames
