"""Start and advance a rejection-free tile, on a lattice or a graph.

Each node keeps a *bound* on its rate, and the time at which it is *due* to fire at that bound (see `stream.py`). Both
travel in the tile's state. A task lays them out, flags the rim, and lets the compiled loop in `advance.py` take the
nodes in the order of time. It gives that loop more frames or a larger heap whenever it asks.
"""

import numpy as np

from gridfas.geometry.tiling import RegionT, Where
from gridfas.kernels.base import Kernel
from gridfas.kernels.laid_out import LaidOut
from gridfas.kernels.rejection_free.advance import (
    DONE,
    EVENTS,
    NEEDS_FRAMES,
    REACHED,
    AppointmentProgress,
    advance_tile,
)
from gridfas.kernels.rejection_free.agenda import DROPPED, Agenda
from gridfas.kernels.rejection_free.clocks import (
    ALL_FLAGS,
    AWAKE,
    BLOCKED,
    LISTED,
    NEAR_EDGE,
    RIM,
    SETTLED,
    NodeClocks,
    TaskWindow,
)
from gridfas.kernels.tile_data import Array, State, TileData, laid_frames

# The names of the method's own arrays, beside the fields in a tile's state
DUE = "rejection-free/due"
WORD = "rejection-free/word"

_GHOST = AWAKE | LISTED | BLOCKED | SETTLED | RIM  # the word of a cell that nothing may wake or block
_CARRIED = 0xFFFF_FFFF & ~ALL_FLAGS | AWAKE  # the bits of a word that outlive a task
_APPOINTMENTS_AN_EVENT = 8  # a window also ends after this many appointments for each of its events
# A task ends before it has added more frames than the larger of these two allows.
_FRAME_BYTES = 64_000_000
_FEW_FRAMES = 16


class RejectionFree(Kernel[RegionT]):
    """What the tiled and the serial kernel do alike: start a tile, and pass the time once nothing can happen."""

    def start(self, region: RegionT, state: State) -> TileData:
        """Make a tile's data at time 0. Every node has bound 0 and is awake, so no rate or neighbour is needed yet."""
        own = {
            DUE: np.full(region.shape, np.inf),
            WORD: np.full(region.shape, AWAKE, np.uint32),
        }
        frames = {field.name: state[field.name][None] for field in self.rule.changing}
        return TileData(np.zeros(region.shape), state | own, frames, 0)

    def is_at_rest(self, data: TileData, owned: Where) -> bool:
        """Tell whether every `owned` node is asleep, and none is due before `until`."""
        all_flags = np.bitwise_or.reduce(data.state[WORD][owned], axis=None)
        if all_flags & AWAKE:
            return False
        return bool(data.state[DUE][owned].min() >= self.timeline.until)

    def coast(self, data: TileData) -> TileData:
        """Move every clock on as far as one task may, and fill the frames on the way with the unchanging state."""
        marks = self.timeline.marks
        clock = np.maximum(data.clock, self._stop(data))
        count = self.timeline.frames_before(clock.max()) - data.first_frame
        frames = {}
        for name, received in data.frames.items():
            frames[name] = np.repeat(data.state[name][None], count, axis=0)
            for frame, values in enumerate(received[:count]):
                had_reached = data.clock >= marks[data.first_frame + frame]
                np.copyto(frames[name][frame], values, where=had_reached)
        return TileData(clock, data.state, frames, data.first_frame)

    def _stop(self, data: TileData) -> float:
        """Return the time of the frame at which a task must stop, so that it does not hold too many."""
        marks = self.timeline.marks
        frame_bytes = max(data.clock.size * self.rule.frame_bytes, 1)
        most_added = max(_FRAME_BYTES // frame_bytes, _FEW_FRAMES)
        last = self.timeline.frames_before(data.clock.min()) + most_added
        return float(marks[min(last, len(marks) - 1)])


class RejectionFreeKernel(RejectionFree[RegionT]):
    """Gives appointments only to the nodes that are due or awake, on a lattice or a graph."""

    def advance(self, region: RegionT, data: TileData, budget: int) -> tuple[TileData, int]:
        """Keep appointments until the tile is frozen or its window ends. Return its new data and the events done."""
        laid = self.lay_out(region, data.state)
        near = self.space.relations(region, self.seed)
        rim = ~self.free_nodes(region)
        cells = self.space.related_cells(region)
        clocks = self._clocks(data, laid, rim, cells)
        agenda = Agenda.empty(cells, 4096 + int(np.count_nonzero(rim)) + cells // 256)
        agenda.counts[DROPPED] = 1  # so that the kernel fills it
        window, frames = _with_more_frames(self._window(data, budget), data.frames, laid)

        begin = float(data.clock.min())
        has_work = budget > 0 and begin < window.stop
        progress = AppointmentProgress.starting(
            now=begin,
            frame=self.timeline.frames_before(begin) - data.first_frame,
            unsettled=region.size if has_work else 0,
        )
        kernel = self.compiler.entry(advance_tile)
        is_new = has_work
        while True:
            status = kernel(self.compiler.constants, laid.cells, clocks, near, agenda, window, progress, is_new)
            is_new = False
            if status == DONE:
                break
            if status == NEEDS_FRAMES:
                window, frames = _with_more_frames(window, frames, laid)
            else:
                agenda = agenda.with_larger_heap()

        # A node that has not settled has got as far as the tile; or further, if it came so.
        lst = laid.nodes(clocks.lst)
        words = laid.nodes(clocks.words[: laid.size])
        np.maximum(data.clock, progress.times[REACHED], out=lst, where=words & SETTLED == 0)
        words &= _CARRIED
        state = laid.state(self.rule) | {DUE: laid.nodes(clocks.due), WORD: words}
        kept = self.timeline.frames_before(lst.max()) - data.first_frame
        frames = {name: stack[:kept] for name, stack in frames.items()}
        return TileData(lst, state, frames, data.first_frame), int(progress.counts[EVENTS])

    def _clocks(self, data: TileData, laid: LaidOut, rim: Array, cells: int) -> NodeClocks:
        """Lay out the method's own arrays, and flag the nodes of the `rim` and those near a seam or a wall."""
        words = np.full(cells, _GHOST, np.uint32)
        in_tile = words[: laid.size]
        laid.nodes(in_tile)[...] = data.state[WORD]
        laid.nodes(in_tile)[rim] |= RIM | BLOCKED | LISTED
        if laid.edge_flags is not None:
            in_tile[laid.edge_flags != 0] |= NEAR_EDGE
        remembers_max_rates = "max_rate" in self.rule.hooks and not self.space.topology.ndim
        return NodeClocks(
            lst=laid.flat(data.clock, np.inf),
            due=laid.flat(data.state[DUE], np.inf),
            words=words,
            max_rates=np.zeros(laid.size if remembers_max_rates else 0),
        )

    def _window(self, data: TileData, budget: int) -> TaskWindow:
        """Work out where a task ends. Its frames are not laid out yet."""
        marks = self.timeline.marks[data.first_frame :]
        return TaskWindow(
            events=budget,
            appointments=min(_APPOINTMENTS_AN_EVENT * budget + 2 * data.clock.size, 2**62),
            stop=self._stop(data),
            marks=marks,
            frames=(),
            room=data.frame_count if data.frames else len(marks),
            received=data.frame_count,
        )


def _with_more_frames(window: TaskWindow, frames: State, laid: LaidOut) -> tuple[TaskWindow, State]:
    """Copy `frames` into stacks with about twice the room. Return the window with those, and views of their nodes."""
    up_to_stop = int(np.searchsorted(window.marks, window.stop, "right"))
    room = max(min(2 * window.room + 4, up_to_stop), window.received)
    stacks = laid_frames(frames, room, laid.size, laid.nodes)
    views = {name: laid.nodes(stack) for name, stack in stacks.items()}
    return window._replace(frames=tuple(stacks.values()), room=room), views
