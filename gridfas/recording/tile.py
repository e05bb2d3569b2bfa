"""The recording that is done in the task that advances a tile, and what the driver makes of a whole phase of it."""

from dataclasses import dataclass, replace

from gridfas.geometry.tiling import Piece, Region, Space, Where
from gridfas.kernels.base import Kernel
from gridfas.kernels.tile_data import TileData
from gridfas.recording.recorder import NOTE, EventWatcher, Notes, Rows
from gridfas.recording.recorders import Recorders
from gridfas.recording.tallying import Tally, TileTallier, summed


@dataclass(frozen=True)
class TileRecord:
    """What one tile has recorded by the end of a phase.

    Attributes:
        tally: Its share of the measurements, or None if the run takes those later, from whole frames.
        notes: What the event recorders have noted.
    """

    tally: Tally | None
    notes: Notes


def rows_of_phase(recorders: Recorders, records: list[TileRecord], measured: range) -> Rows:
    """Return the dataset's rows for the measurements numbered in `measured`, from the records of a phase's tiles."""
    if not measured:
        return {}
    rows: Rows = {}
    tallies = [record.tally for record in records if record.tally]
    if tallies:
        rows |= recorders.rows_of_tallies(summed(tallies, measured, recorders.width))
    notes = [record.notes for record in records]
    for recorder in recorders.of_events:
        rows |= recorder.rows(notes, measured)
    return rows


def without_notes(part: TileData) -> TileData:
    """Return a piece's data without the notes that it carries for the recorders."""
    state = {name: values for name, values in part.state.items() if not name.startswith(NOTE)}
    return replace(part, state=state)


class TileRecording:
    """Runs the recorders in one task.

    Call `start` or `receive`, advance the data that it returns with `kernel`, call `finish`, and then `send` for each
    piece.

    Args:
        recorders: The run's recorders.
        kernel: The worker's kernel.
        space: The lattice or the graph.
        region: The tile's nodes.
        first_measured: The first measurement that no earlier phase has completed.
        tallies: Whether the tile measures its own nodes. If not, they are measured later, from whole frames.

    Attributes:
        kernel: The kernel to advance the tile with, which reports its events to the recorders.
    """

    def __init__(
        self, recorders: Recorders, kernel: Kernel, space: Space, region: Region, *, first_measured: int, tallies: bool
    ) -> None:
        self._tallier = None
        if tallies:
            self._tallier = TileTallier(recorders, kernel, space, region, first_measured)
        self.kernel = kernel
        self._watchers: list[EventWatcher] = []
        for recorder in recorders.of_events:
            watcher = recorder.watcher(self.kernel, first_measured)
            self._watchers.append(watcher)
            self.kernel = watcher.kernel
        self._received: list[Notes] = []
        self._notes: Notes = {}

    def start(self, data: TileData) -> TileData:
        """Take a tile that the kernel has just started, and return the data to advance."""
        if self._tallier:
            return self._tallier.start(data)
        return data

    def receive(self, data: TileData, pieces: list[Piece], parts: list[TileData]) -> TileData:
        """Take over the notes in the `parts` that a tile was put together from, and return the data to advance."""
        if self._watchers:
            self._received = [_notes_in(part) for part in parts]
        if self._tallier:
            return self._tallier.receive(data, pieces, parts)
        return data

    def finish(self, data: TileData, owned: Where) -> TileRecord:
        """Record the advanced tile, of which the nodes at `owned` are in no other tile."""
        for watcher in self._watchers:
            self._notes |= watcher.notes(self._received)
        tally = self._tallier.measure(data, owned) if self._tallier else None
        return TileRecord(tally, self._notes)

    def send(self, data: TileData, piece: Piece) -> TileData:
        """Return the data of one piece of the advanced tile. The first piece takes the notes on."""
        if self._tallier:
            part = self._tallier.send(piece)
        else:
            part = data.cut(piece.in_source, self.kernel.timeline.marks)
        if piece.slot == 0:
            part.state |= self._notes
        return part


def _notes_in(part: TileData) -> Notes:
    """Return the notes that a piece carries."""
    return {name: values for name, values in part.state.items() if name.startswith(NOTE)}
