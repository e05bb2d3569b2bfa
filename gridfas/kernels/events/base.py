"""What all thinning kernels do in the same way: draw a tile's first clocks, and make room for its frames."""

from collections.abc import Callable

import numpy as np

from gridfas.errors import RunError
from gridfas.geometry.tiling import RegionT
from gridfas.kernels.base import Kernel
from gridfas.kernels.events.batch import AT_ONCE, Saving
from gridfas.kernels.events.firing import BAD_WAIT, first_clocks
from gridfas.kernels.laid_out import LaidOut
from gridfas.kernels.relations import Relation
from gridfas.kernels.tile_data import State, TileData, laid_frames

FireWithin = Callable[[Saving, int], tuple[int, bool]]
"""Fires events within a budget. It returns their count, and False if it stopped for lack of room for frames."""


class ThinningKernel(Kernel[RegionT]):
    """A kernel in which every node attempts events at its max_rate."""

    def start(self, region: RegionT, state: State) -> TileData:
        """Make a tile's data at time 0, with each node's clock at its first attempt."""
        clock = self._first_clocks(region, state, runs_rule=True)
        return self._starting_data(clock, state)

    def _start_without_rule(self, region: RegionT, state: State) -> TileData:
        """Compile what `start` needs, and return a tile whose clocks are all 0."""
        clock = self._first_clocks(region, state, runs_rule=False)
        return self._starting_data(clock, state)

    def _first_clocks(self, region: RegionT, state: State, runs_rule: bool) -> np.ndarray:
        """Draw the time of each node's first attempt. Without `runs_rule`, the kernel is called on no node."""
        clock = np.zeros(region.shape)
        if self.rule.starts_at_zero and self.rule.constants.get("max_rate"):
            return clock  # nothing to draw or to check, so nothing to compile
        laid = self.lay_out(region, state)
        rows = laid.rows()
        length = rows.length if runs_rule else 0
        keys = self.space.key_recipe(region, self.seed)
        kernel = self.compiler.entry(first_clocks)
        kernel(self.compiler.constants, laid.cells, keys, rows.starts, length, clock.ravel())
        if not (clock.min() >= 0 and clock.max() < np.inf):
            raise RunError(BAD_WAIT)
        return clock

    def _starting_data(self, clock: np.ndarray, state: State) -> TileData:
        """Make the data of a new tile, whose initial state fills each frame that some first clock has passed."""
        shape = (self.timeline.frames_before(clock.max()), *clock.shape)
        frames = {field.name: np.broadcast_to(state[field.name], shape) for field in self.rule.changing}
        return TileData(clock, state, frames, 0)

    def _fire_with_frames(
        self, fire: FireWithin, data: TileData, budget: int, laid: LaidOut, written: Relation
    ) -> tuple[int, State]:
        """Call `fire` until it is done, with room for more frames each time. Return the events done and the frames.

        `written` gives, for each node, the other nodes that its event may change, since those must be saved too.
        """
        timeline = self.timeline
        marks = timeline.marks[data.first_frame :]
        first_mark = marks[0] if len(marks) else np.inf
        per_time = 1 / timeline.interval if timeline.interval else 0.0
        first_irregular = np.searchsorted(timeline.irregular_times, first_mark)
        saving = Saving(
            frames=(),
            marks=np.append(marks, [np.inf] * (1 + AT_ONCE)),
            room=data.frame_count if data.frames else len(marks),
            per_time=per_time,
            first=int(first_mark * per_time) - 1 if len(marks) else 0,
            irregular=timeline.irregular_times[first_irregular:],
            written=written,
        )
        frames = data.frames
        events = 0
        is_done = False
        while not is_done:
            room = min(2 * saving.room + 4, len(marks))
            stacks = laid_frames(frames, room, laid.size, laid.nodes)
            saving = saving._replace(frames=tuple(stacks.values()), room=room)
            fired, is_done = fire(saving, budget - events)
            events += fired
            frames = {name: laid.nodes(stack) for name, stack in stacks.items()}
        return events, frames
