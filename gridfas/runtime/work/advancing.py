"""The task that does the simulation: read a tile, advance it, and write it out in pieces for the next phase."""

from gridfas.geometry.lattice.boxes import Box
from gridfas.geometry.tiling import Piece, Region
from gridfas.inputs.initial.recipes import drawn_state
from gridfas.kernels.tile_data import State, TileData
from gridfas.planning.job import Job
from gridfas.recording.tile import TileRecording, without_notes
from gridfas.runtime.work.clocks import ClockSummary
from gridfas.runtime.work.tasks import Advance, Outcome
from gridfas.runtime.work.workplace import Workplace


def advance(task: Advance, place: Workplace) -> Outcome:
    """Read a tile, advance it through one phase, and write its pieces for the next.

    In phase 0 the tile starts from the initial state. The task may safely run twice, since it writes the same pieces
    each time.
    """
    job = place.job
    region = job.tiling.region(task.phase, task.tile)
    owned = job.tiling.owned(task.phase, task.tile)
    recording = _recording(task, place, region)
    outcome = Outcome()

    with outcome.timing("read"):
        if task.phase == 0:
            data = recording.start(place.kernel.start(region, _initial_state(place, region)))
        else:
            data = _read_tile(task, place, region, recording, outcome)

    with place.computing(outcome):
        if task.coasts:
            data = place.kernel.coast(data)
        else:
            data, outcome.events = recording.kernel.advance(region, data, job.window)
        outcome.at_rest = not outcome.events and place.kernel.is_at_rest(data, owned)
        outcome.record = recording.finish(data, owned)

    with outcome.timing("write"):
        pieces = job.tiling.outputs(task.phase, task.tile)
        parts = ((piece, recording.send(data, piece)) for piece in pieces)
        sizes = place.exchange.write(task.epoch, task.phase, parts)
        for piece, size in zip(pieces, sizes, strict=True):
            outcome.sent[piece.target] = outcome.sent.get(piece.target, 0) + size
        outcome.costs["bytes_written"] = sum(sizes)
        outcome.clocks = ClockSummary.of(data.clock[owned], job.timeline)
    return outcome


def _recording(task: Advance, place: Workplace, region: Region) -> TileRecording:
    """Return the recording of one task, which begins at the first measurement that is not yet complete."""
    job = place.job
    first_measured = task.first_measured
    if first_measured is None:
        # Pieces hold every frame, so a measurement is complete once its frame is final.
        first_measured = len(job.timeline.measured_among(range(task.first_frame)))
    return TileRecording(
        job.recorders,
        place.kernel,
        job.space,
        region,
        first_measured=first_measured,
        tallies=task.tallies,
    )


def _initial_state(place: Workplace, region: Region) -> State:
    """Return a region's fields at time 0, drawn from their recipes or else read."""
    job = place.job
    drawn = drawn_state(job.recipes, job.seed, job.space.node_ids(region), place.kernel.threads)
    state = {}
    for field in job.rule.fields:
        if field.name in drawn:
            state[field.name] = drawn[field.name]
        else:
            state[field.name] = place.read_initial(field.name, region)
    return state


def _read_tile(task: Advance, place: Workplace, region: Region, recording: TileRecording, outcome: Outcome) -> TileData:
    """Read the pieces that the phase before has left for a tile, and return the tile, ready to advance."""
    pieces = place.job.tiling.inputs(task.phase, task.tile)
    parts, size = place.exchange.read(task.source_epoch, task.phase - 1, pieces)
    outcome.costs["bytes_read"] = size
    data = _assembled(task, place.job, region, pieces, parts)
    return recording.receive(data, pieces, parts)


def _assembled(task: Advance, job: Job, region: Region, pieces: list[Piece], parts: list[TileData]) -> TileData:
    """Put a tile together from its pieces, with the frames that are still filling."""
    latest_clock = max(part.clock.max() for part in parts)
    carried = job.timeline.saved_only if task.tallies else job.timeline
    frames = range(task.first_frame, carried.frames_before(latest_clock))
    first_part = without_notes(parts[0])

    # The kernel of a stencil on a lattice only reads its input, so a tile of one piece needs no copy.
    if len(parts) == 1 and job.rule.is_stencil and isinstance(region, Box):
        view = first_part.within(frames)
        if view is not None:
            return view

    data = first_part.blank(region.shape, frames)
    for piece, part in zip(pieces, parts, strict=True):
        data.paste(piece.in_target, part, (...,))
    return data
