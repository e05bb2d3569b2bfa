"""Start and advance a rejection-free tile, on a lattice or a graph."""

from abc import abstractmethod

import numpy as np

from gridfas.geometry.graph.network import Subgraph
from gridfas.geometry.lattice.boxes import Box
from gridfas.geometry.tiling import Where
from gridfas.kernels.base import Kernel, RegionT, State
from gridfas.kernels.events.surroundings import Surroundings
from gridfas.kernels.graph import GraphKernel
from gridfas.kernels.laid_out import LaidOut
from gridfas.kernels.lattice.kernel import LatticeKernel
from gridfas.kernels.rejection_free import advance as loop
from gridfas.kernels.rejection_free.advance import AWAKE, BLOCKED, LISTED, RIM, SETTLED, Clocks, Progress, Window
from gridfas.kernels.rejection_free.agenda import DROPPED, Agenda
from gridfas.kernels.tile_data import Array, TileData, laid_frames

DUE, WORD = "rejection-free/due", "rejection-free/word"  # beside the fields, in a tile's state
_GHOST = AWAKE | LISTED | BLOCKED | SETTLED | RIM  # so that nothing wakes or blocks it
_CARRIED = 2**32 - 2**loop.FLAG_BITS + AWAKE
_TURNS_AN_EVENT = 8  # a window also ends after this many turns for each of its events
_FRAME_BYTES, _FEW_FRAMES = 64_000_000, 16  # a task ends before it has added more than the larger of these


class RejectionFree(Kernel[RegionT]):
    """What the tiled and the serial kernel share."""

    @abstractmethod
    def _surroundings(self, region: RegionT, laid: LaidOut) -> tuple[Surroundings, int]:
        """The region's relations, and how many cells they can lead to."""

    def start(self, region: RegionT, state: State) -> TileData:
        """Every node has bound 0 and is awake, so no rate is needed yet, and no neighbour."""
        own = {DUE: np.full(region.shape, np.inf), WORD: np.full(region.shape, AWAKE, np.uint32)}
        frames = {field.name: state[field.name][None] for field in self.rule.changing}
        return TileData(np.zeros(region.shape), state | own, frames, 0)

    def _clocks(self, data: TileData, laid: LaidOut, cells: int) -> Clocks:
        words = np.full(cells, _GHOST, np.uint32)
        laid.nodes(words[: laid.size])[...] = data.state[WORD]
        remembers = "max_rate" in self.rule.hooks and not self.compiler.spec.topology.ndim
        due = laid.flat(data.state[DUE], np.inf)
        return Clocks(laid.flat(data.clock, np.inf), due, words, np.zeros(laid.size * remembers))

    def _state(self, laid: LaidOut, clocks: Clocks) -> State:
        words = laid.nodes(clocks.words[: laid.size])
        words &= _CARRIED
        return laid.state(self.rule) | {DUE: laid.nodes(clocks.due), WORD: words}

    def _last_frame(self, data: TileData) -> int:
        """The frame at which a task must stop, so that it does not hold too many."""
        more = max(_FRAME_BYTES // max(data.clock.size * self.rule.frame_bytes, 1), _FEW_FRAMES)
        return min(self.timeline.frames_before(data.clock.min()) + more, len(self.timeline.marks) - 1)

    def is_at_rest(self, data: TileData, owned: Where) -> bool:
        asleep = not np.bitwise_or.reduce(data.state[WORD][owned], axis=None) & AWAKE
        return asleep and bool(data.state[DUE][owned].min() >= self.timeline.until)

    def coast(self, data: TileData) -> TileData:
        marks, last = self.timeline.marks, self._last_frame(data)
        clock = np.maximum(data.clock, marks[last])
        frames, count = {}, self.timeline.frames_before(clock.max()) - data.first_frame
        for name, received in data.frames.items():
            frames[name] = np.repeat(data.state[name][None], count, axis=0)
            for frame, values in enumerate(received[:count]):
                np.copyto(frames[name][frame], values, where=data.clock >= marks[data.first_frame + frame])
        return TileData(clock, data.state, frames, data.first_frame)


class Tiled(RejectionFree):
    """Gives turns only to the nodes that are due or awake."""

    def advance(self, region: RegionT, data: TileData, budget: int) -> tuple[TileData, int]:
        laid, kernel = self.lay_out(region, data.state), self.compiler.entry(loop.advance_tile)
        near, cells = self._surroundings(region, laid)
        clocks, least = self._clocks(data, laid, cells), float(data.clock.min())
        rim = self._flag_rim_and_edges(region, laid, clocks.words[: laid.size])
        marks, frames = self.timeline.marks[data.first_frame :], data.frames
        stop, received = float(self.timeline.marks[self._last_frame(data)]), data.frame_count
        busy = budget > 0 and least < stop
        counts = np.array([0, 0, 0, self.timeline.frames_before(least) - data.first_frame, region.size * busy])
        progress, agenda = Progress(counts, np.full(2, least)), Agenda.empty(cells, 4096 + rim + cells // 256)
        agenda.counts[DROPPED] = 1  # so that the kernel fills it
        turns = min(_TURNS_AN_EVENT * budget + 2 * region.size, 2**62)
        status, room, is_new = loop.NEEDS_FRAMES, received if frames else len(marks), busy
        while status != loop.DONE:
            if status == loop.NEEDS_FRAMES:
                room = max(min(2 * room + 4, int(np.searchsorted(marks, stop, "right"))), received)
                stacks = laid_frames(frames, room, laid.size, laid.nodes)
                frames = {name: laid.nodes(stack) for name, stack in stacks.items()}
            else:
                heap = 2 * len(agenda.heap_times)
                agenda = agenda._replace(heap_times=np.empty(heap, np.uint64), heap_nodes=np.empty(heap, np.uint32))
            window = Window(budget, turns, stop, marks, tuple(stacks.values()), room, received)
            status = kernel(self.compiler.constants, laid.cells, clocks, near, agenda, window, progress, is_new)
            is_new = False
        # A node that has not settled has got as far as the tile; or further, if it came so.
        lst, unsettled = laid.nodes(clocks.lst), laid.nodes(clocks.words[: laid.size]) & SETTLED == 0
        np.maximum(data.clock, progress.times[loop.REACHED], out=lst, where=unsettled)
        kept = self.timeline.frames_before(lst.max()) - data.first_frame
        frames = {name: stack[:kept] for name, stack in frames.items()}
        return TileData(lst, self._state(laid, clocks), frames, data.first_frame), int(counts[loop.EVENTS])

    def _flag_rim_and_edges(self, region: RegionT, laid: LaidOut, words: Array) -> int:
        """Returns the number of nodes on the rim."""
        rim = ~self.free_nodes(region)
        laid.nodes(words)[rim] |= RIM | BLOCKED | LISTED
        if laid.edge_flags is not None:
            words[laid.edge_flags != 0] |= loop.NEAR_EDGE
        return int(np.count_nonzero(rim))


class OnLattice(RejectionFree, LatticeKernel):
    """The surroundings of a rejection-free tile of a lattice."""

    def _surroundings(self, box: Box, laid: LaidOut) -> tuple[Surroundings, int]:
        return Surroundings.on_lattice(self._tile(box), self.rule, self.seed), laid.size


class OnGraph(RejectionFree, GraphKernel):
    """The surroundings of a rejection-free tile of a graph."""

    def _surroundings(self, region: Subgraph, laid: LaidOut) -> tuple[Surroundings, int]:
        return Surroundings.on_graph(region, self.rule, self.seed), len(region.nodes)


class RejectionFreeKernel(Tiled, OnLattice):
    """Rejection-free events on a lattice."""


class RejectionFreeGraphKernel(Tiled, OnGraph):
    """Rejection-free events on a graph."""
