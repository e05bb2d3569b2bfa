"""What thinning does in the same way on a lattice and on a graph: a tile's first clocks, and its frames."""

from collections.abc import Callable

import numpy as np

from gridfas.errors import RunError
from gridfas.geometry.tiling import Region
from gridfas.kernels.base import Kernel, State
from gridfas.kernels.events.batch import AT_ONCE, Saving
from gridfas.kernels.events.firing import BAD_WAIT, first_clocks
from gridfas.kernels.laid_out import LaidOut
from gridfas.kernels.tile_data import TileData, laid_frames


class ThinningKernel(Kernel):
    """A kernel in which every node attempts events at its max_rate."""

    def start(self, region: Region, state: State) -> TileData:
        return self._started(region, state, True)

    def _rehearse(self, region: Region, state: State) -> TileData:
        return self._started(region, state, False)

    def _started(self, region: Region, state: State, draws: bool) -> TileData:
        clock, rule, laid = np.zeros(region.shape), self.rule, self.lay_out(region, state)
        if rule.starts_at_zero and rule.constants.get("max_rate"):
            pass  # nothing to draw or to check, so nothing to compile
        else:
            (rows, length), keys = laid.rows(), self.key_recipe(region)
            kernel = self.compiler.entry(first_clocks)
            kernel(self.compiler.constants, laid.cells, keys, rows, length * draws, clock.ravel())
        if not (clock.min() >= 0 and clock.max() < np.inf):
            raise RunError(BAD_WAIT)
        shape = (self.timeline.frames_before(clock.max()), *clock.shape)
        frames = {field.name: np.broadcast_to(state[field.name], shape) for field in rule.changing}
        return TileData(clock, state, frames, 0)

    def _fire_with_frames(
        self,
        fire: Callable[[Saving, int], tuple[int, bool]],
        data: TileData,
        budget: int,
        laid: LaidOut,
        written: object,
    ) -> tuple[int, State]:
        """Call `fire` until it is done, giving it more frames when it asks. Returns the events and the frames."""
        timeline = self.timeline
        marks = np.append(timeline.marks[data.first_frame :], np.inf)
        per_time = 1 / timeline.interval if timeline.interval else 0.0
        irregular = timeline.irregular_times[np.searchsorted(timeline.irregular_times, marks[0]) :]
        first = int(marks[0] * per_time) - 1 if len(marks) > 1 else 0
        frames, events, done, padded = data.frames, 0, False, np.append(marks, [np.inf] * AT_ONCE)
        room = data.frame_count if frames else len(marks)
        while not done:
            room = min(2 * room + 4, len(marks) - 1)
            stacks = laid_frames(frames, room, laid.size, laid.nodes)
            saving = Saving(tuple(stacks.values()), padded, room, per_time, first, irregular, written)
            fired, done = fire(saving, budget - events)
            frames, events = {name: laid.nodes(stack) for name, stack in stacks.items()}, events + fired
        return events, frames
