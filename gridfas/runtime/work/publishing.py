"""The task that copies a finished phase into the dataset: its saved states, its measurements and its LST surface."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gridfas.geometry.lattice.boxes import Slices
from gridfas.geometry.tiling import Piece, Region, Where
from gridfas.kernels.measuring.backlog import Spans
from gridfas.kernels.tile_data import TileData
from gridfas.planning.job import Job
from gridfas.recording.recorder import Sample
from gridfas.runtime.work.tasks import Outcome, Publish, published_regions
from gridfas.runtime.work.workplace import ChunkValues, Workplace
from gridfas.store.layout import Chunk

# The most that one task fetches at a time.
_PIECES_AT_ONCE = 16
_BYTES_AT_ONCE = 32_000_000


@dataclass(frozen=True)
class _ChunkData:
    """What a task has read for one chunk of the dataset.

    Attributes:
        chunk: The chunk's index along the axes of space.
        region: Its nodes, and those around them that its measurements read.
        core: Picks the chunk's own nodes out of the region's arrays.
        data: The region's clocks, frames and constant fields.
    """

    chunk: Chunk
    region: Region
    core: Slices
    data: TileData


class _CommonNodes(NamedTuple):
    """The nodes that a piece has in common with the region of number `region`, as an index into each."""

    region: int
    in_piece: Where
    in_region: Where


@dataclass
class _NeededPiece:
    """A piece that must be read, and the regions that it goes into."""

    piece: Piece
    overlaps: list[_CommonNodes] = field(default_factory=list)


def publish(task: Publish, place: Workplace) -> Outcome:
    """Write some chunks' share of a phase to the dataset, and measure them. The task may safely run twice."""
    outcome = Outcome()
    with outcome.timing("read"):
        chunks = _read_chunks(task, place, outcome)

    measured = task.measured(place.job.timeline)
    if measured:
        with outcome.timing("compute_wall"), outcome.timing("compute_cpu", time.thread_time):
            for chunk in chunks:
                sample = _sample(place, chunk, measured)
                outcome.shares[chunk.chunk] = place.job.recorders.chunk_shares(sample)

    with outcome.timing("write"):
        outcome.costs["bytes_written"] = place.write_chunks(_values_to_write(task, place.job, chunks, outcome))
    return outcome


def _read_chunks(task: Publish, place: Workplace, outcome: Outcome) -> list[_ChunkData]:
    """Put the task's chunks together from the pieces of its phase. Each piece is read once."""
    job = place.job
    regions = published_regions(job, task)
    needed = _needed_pieces(job, task.phase, [region for region, _ in regions])
    chunks: list[_ChunkData] = []
    for overlaps, part in _read_in_batches(task, place, needed, outcome):
        if not chunks:  # the first piece shows the types of the arrays
            template = _wanted_arrays(task, job, part)
            for chunk, (region, core) in zip(task.chunks, regions, strict=True):
                chunks.append(_ChunkData(chunk, region, core, template.blank(region.shape, task.frames)))
        for overlap in overlaps:
            chunks[overlap.region].data.paste(overlap.in_region, part, overlap.in_piece)
    return chunks


def _needed_pieces(job: Job, phase: int, regions: list[Region]) -> list[_NeededPiece]:
    """List the pieces of a phase that any of the regions meets."""
    needed: dict[tuple[int, int], _NeededPiece] = {}
    for number, region in enumerate(regions):
        for piece, in_piece, in_region in job.tiling.covering(phase, region):
            entry = needed.setdefault((piece.source, piece.slot), _NeededPiece(piece))
            entry.overlaps.append(_CommonNodes(number, in_piece, in_region))
    return list(needed.values())


def _read_in_batches(
    task: Publish, place: Workplace, needed: list[_NeededPiece], outcome: Outcome
) -> Iterator[tuple[list[_CommonNodes], TileData]]:
    """Yield the overlaps and the data of each piece. The batches grow while the pieces prove to be small."""
    at_once = 1
    largest_piece = 1
    outcome.costs["bytes_read"] = 0
    while needed:
        batch = needed[:at_once]
        needed = needed[at_once:]
        parts, size = place.exchange.read(task.epoch, task.phase, [entry.piece for entry in batch])
        outcome.costs["bytes_read"] += size
        for entry, part in zip(batch, parts, strict=True):
            yield entry.overlaps, part

        largest_piece = max(largest_piece, size // len(batch))
        that_fit = max(_BYTES_AT_ONCE // largest_piece, 1)
        at_once = min(that_fit, 4 * at_once, _PIECES_AT_ONCE)


def _wanted_arrays(task: Publish, job: Job, part: TileData) -> TileData:
    """Return a piece with only the arrays that a task publishes: the clocks, and any frames with the constants."""
    if not task.frames:
        return replace(part, state={}, frames={})
    constants = {spec.name: part.state[spec.name] for spec in job.rule.fields if spec.constant}
    return replace(part, state=constants)


def _sample(place: Workplace, chunk: _ChunkData, measured: range) -> Sample:
    """Return every node of a chunk at every one of the `measured` times, for the recorders."""
    timeline = place.job.timeline
    span = slice(measured.start, measured.stop)
    shape = chunk.data.clock[chunk.core].shape
    spans = Spans(
        first=np.broadcast_to(np.int32(0), shape),
        stop=np.broadcast_to(np.int32(len(measured)), shape),
    )
    return Sample(
        place.kernel,
        place.job.space,
        chunk.region,
        chunk.data,
        part=chunk.core,
        frames=timeline.measured_frames[span] - chunk.data.first_frame,
        times=timeline.measured_times[span],
        spans=spans,
    )


def _values_to_write(task: Publish, job: Job, chunks: list[_ChunkData], outcome: Outcome) -> Iterator[ChunkValues]:
    """Yield the chunks of the dataset that the task writes itself.

    On a small lattice several rows share a chunk. Those go into the `outcome`, for the driver alone to write.
    """
    for chunk in chunks:
        for path, rows, stack in _new_rows(task, job, chunk):
            if job.layout.small:
                outcome.rows[path] = stack.copy()
                continue
            for number, row in enumerate(rows):
                yield ChunkValues(path, (row, *chunk.chunk), stack[number : number + 1])

        if 0 in task.frames:  # constant fields are written once, with the first state
            for name, values in chunk.data.state.items():
                yield ChunkValues(name, chunk.chunk, values[chunk.core])


def _new_rows(task: Publish, job: Job, chunk: _ChunkData) -> Iterator[tuple[str, range, np.ndarray]]:
    """Yield the path of each array that grows, with the numbers of its new rows and the chunk's values in them."""
    timeline = job.timeline
    carried = timeline.saved_only if task.tallied else timeline
    saved = carried.saved_among(task.frames)
    picked: slice | np.ndarray = slice(None)  # a slice makes no copy
    if saved != task.frames:
        picked = carried.saved_frames[saved.start : saved.stop] - chunk.data.first_frame
    for name, stack in chunk.data.frames.items():
        yield name, saved, stack[picked, *chunk.core]

    if task.surface is not None:
        surface = timeline.to_time(timeline.reported(chunk.data.clock[chunk.core]))
        yield "lst", range(task.surface, task.surface + 1), surface[np.newaxis]
