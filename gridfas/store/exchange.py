"""The exchange: the part of a store through which pieces of tiles pass from one phase to the next.

Each epoch (one start of a driver, or one return to a checkpoint) has an array of its own, so that late writes from an
earlier one land where nobody reads.
"""

from collections.abc import Iterable

from gridfas.geometry.tiling import Piece, Tiling
from gridfas.kernels.tile_data import TileData
from gridfas.store.backend import Backend
from gridfas.store.bundles import bundle, bundles_metadata, unbundle
from gridfas.store.large_objects import Bytes, Streamed

GROUP = "exchange"
# Beside the epochs, the group has a folder for the initial fields and one for the parts of a graph.
INITIAL = "initial"
GRAPH_PARTS = "graph"
_MOST_PHASES = 2**40  # the nominal length of an epoch's array, which therefore never has to grow


def phase_folder(epoch: str, phase: int) -> str:
    """Return the folder that holds the pieces of a phase."""
    return f"{GROUP}/{epoch}/c/{phase}"


class Exchange:
    """Writes and reads the pieces in one store. Each piece is one chunk of its epoch's array."""

    def __init__(self, backend: Backend, tiling: Tiling) -> None:
        self.backend = backend
        self.tiling = tiling

    def key(self, epoch: str, phase: int, piece: Piece) -> str:
        """Return the key of the chunk that holds a piece."""
        number = piece.source * self.tiling.most_slots + piece.slot
        return f"{phase_folder(epoch, phase)}/{number}"

    def open_epoch(self, epoch: str) -> None:
        """Write the metadata of an epoch's array, which has a row for each phase and a column for each piece."""
        most_tiles = max(self.tiling.tiles(phase) for phase in range(self.tiling.period))
        most_pieces = most_tiles * self.tiling.most_slots
        metadata = bundles_metadata((_MOST_PHASES, most_pieces), ("exchange_phase", "piece"))
        self.backend.put_json({f"{GROUP}/{epoch}/zarr.json": metadata})

    def write(self, epoch: str, phase: int, pieces: Iterable[tuple[Piece, TileData]]) -> list[int]:
        """Write pieces, and return the size of each in bytes."""
        objects = {}
        for piece, data in pieces:
            key = self.key(epoch, phase, piece)
            objects[key] = _encode_piece(key, data)
        self.backend.put(objects)
        return [len(content) for content in objects.values()]

    def read(self, epoch: str, phase: int, pieces: list[Piece]) -> tuple[list[TileData], int]:
        """Return the data of pieces, and their total size in bytes. Raises `Damaged` if one is missing or unsound."""
        keys = [self.key(epoch, phase, piece) for piece in pieces]
        buffers = self.backend.view(keys)
        decoded = [_decode_piece(key, buffer) for key, buffer in zip(keys, buffers, strict=True)]
        size = sum(len(buffer) for buffer in buffers if buffer is not None)
        return decoded, size


def _encode_piece(key: str, data: TileData) -> Streamed:
    """Pack a piece's clocks, state and frames as the chunk for `key`."""
    groups = {
        "clock": {"": data.clock},
        "state": data.state,
        "frames": data.frames,
    }
    return bundle(key, groups, first_frame=data.first_frame)


def _decode_piece(key: str, buffer: Bytes | None) -> TileData:
    """Unpack a piece from the chunk that was read from `key`."""
    arrays, header = unbundle(key, buffer)
    clock = arrays["clock"][""]
    return TileData(clock, arrays["state"], arrays["frames"], header["first_frame"])


def flush_phase(backend: Backend, epoch: str, phase: int) -> None:
    """Make the pieces of a phase survive a power cut."""
    if backend.folder:  # in a bucket they do already, so it need not be listed
        folder = phase_folder(epoch, phase)
        backend.flush(f"{folder}/{name}" for name in backend.names(folder))


def delete_phase(backend: Backend, epoch: str, phase: int) -> None:
    """Delete the pieces of a phase."""
    backend.delete(phase_folder(epoch, phase))


def spent_folders(backend: Backend, needed_phases: set[tuple[str, int]], needed_folders: set[str]) -> list[str]:
    """List the folders of the exchange that hold nothing that is still needed.

    Args:
        backend: The store.
        needed_phases: The epoch and the number of each phase whose pieces are needed.
        needed_folders: Which of `INITIAL` and `GRAPH_PARTS` are needed.
    """
    spent = []
    for name in backend.names(GROUP):
        needed_here = {str(phase) for epoch, phase in needed_phases if epoch == name}
        is_metadata = name.startswith("zarr.")
        if needed_here:
            phases_folder = f"{GROUP}/{name}/c"
            other_phases = set(backend.names(phases_folder)) - needed_here
            spent += [f"{phases_folder}/{phase}" for phase in other_phases]
        elif not is_metadata and name not in needed_folders:
            spent.append(f"{GROUP}/{name}")
    return spent
