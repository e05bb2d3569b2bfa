"""Keep an epoch's pieces in near stores, and upload checkpoints to the run's store while the computing goes on."""

import math
from collections.abc import Mapping
from functools import partial

from gridfas.geometry.graph.tiling import GraphTiling
from gridfas.planning.job import Job
from gridfas.planning.links import LINK_SHARE
from gridfas.runtime.errand_handlers import ErrandHandler, Publishing
from gridfas.runtime.executor import Joined, link_bandwidths
from gridfas.runtime.ledger import MOST_BUFFERED_BYTES, Ledger, RunContext
from gridfas.runtime.sites.copying import Copying
from gridfas.runtime.sites.monitor import SiteMonitor
from gridfas.runtime.sites.scheduler import SiteScheduler
from gridfas.runtime.sites.transfers import RUN_STORE, Parcel
from gridfas.runtime.work.tasks import Advance, Outcome, Publish, published_regions
from gridfas.store.manifest import Checkpoint

_CLOCK_BYTES = 8


class NearStores:
    """The `Placement` for workers that read and write their pieces in their site's near store.

    A checkpoint is then a published phase whose pieces have all been uploaded to the run's store. That happens in the
    background while later phases are computed, and so seldom that it takes `LINK_SHARE` of the time.

    Args:
        context: What the driver's epochs share.
        ledger: The epoch's accounts.
        workers: The epoch's workers by name, which the epoch keeps up to date.
    """

    def __init__(self, context: RunContext, ledger: Ledger, workers: Mapping[str, Joined]) -> None:
        self.scheduler = SiteScheduler(
            tiling=context.job.tiling,
            first_phase=ledger.start.phases,
            now=context.now(),
            conditions=context.conditions,
            piece_bytes=_usual_parcel_bytes(context.job),
        )
        self._context = context
        self._ledger = ledger
        self._history = ledger.history
        self._workers = workers
        self._transfers = self.scheduler.transfers
        self._publishing = Publishing(context, ledger)
        self._copying = Copying(context, ledger, self.scheduler)
        self.errand_handlers: list[ErrandHandler] = [self._publishing, self._copying]
        self._monitor = SiteMonitor(self.scheduler, [self._publishing.queue, self._copying.queue])
        self._began = context.now()
        self._uploading: Checkpoint | None = None  # the checkpoint that is on its way to the run's store
        self._next_upload: float | None = None  # when the next one may set out, once that has been worked out
        self._likely_last_phase = ledger.start.phases  # the first in which no tile has fallen short of the run's end
        self._is_last_phase_requested = False
        self._is_stopping = False

    def take_over_from(self, before: "NearStores") -> None:
        """Clear the near stores of an abandoned epoch's pieces, and make the first checkpoint as soon as possible."""
        self._next_upload = 0.0  # what has gone wrong once may do so again
        resumed_phase = self._ledger.start.phases - 1
        for phase in before._transfers.phases():
            if phase != resumed_phase:
                places = before._transfers.forget(phase)
                self._copying.drop(before._ledger.epoch_of(phase), phase, places)

    @property
    def needs_workers(self) -> bool:
        """Whether the latest published phase has yet to be uploaded."""
        return self._ledger.has_uncommitted_phase

    @property
    def holds_tiles_back(self) -> bool:
        """Whether the run is stopping, or the rows that wait for a checkpoint take far too much memory."""
        return self._is_stopping or self._history.buffered_bytes > 2 * MOST_BUFFERED_BYTES

    def note_worker(self, joined: Joined) -> None:
        """Record that a worker's site is there."""
        assert joined.near is not None
        self._monitor.note_worker(joined.near.identity, joined.near.label, self._context.now())

    def note_answer(self, joined: Joined) -> None:
        """Record that a worker's site has answered."""
        assert joined.near is not None
        self._monitor.note_answer(joined.near.identity, self._context.now())

    def note_tile(self, task: Advance, outcome: Outcome) -> None:
        """Begin to upload a finished tile's pieces if it has reached the run's end, and its phase may be the last.

        The run cannot end until its last phase is in the run's store, so that upload should start early.
        """
        assert outcome.clocks is not None
        if outcome.clocks.least < self._context.job.timeline.marks[-1]:
            self._likely_last_phase = max(self._likely_last_phase, task.phase + 1)
        elif task.phase == self._likely_last_phase and self._transfers.is_needed(task.phase):
            parcels = [(task.tile, target) for target in outcome.sent]
            self._transfers.request(task.phase, parcels, RUN_STORE, urgent=False)

    def publish(self, task: Publish) -> None:
        """Queue a publishing task at the site that has most of its pieces, once the rest have been brought there."""
        parcels = self._parcels_read_by(task)
        site = self._transfers.best_site(task.phase, parcels)
        self._transfers.request(task.phase, parcels, site, then=lambda _arrived: self._publishing.add(task, site))

    def keep_house(self) -> None:
        """Begin to upload a checkpoint if one is due, and delete spent pieces. Raises SiteLost if a site is lost."""
        history = self._history
        if history.reached_end and not self._is_last_phase_requested:
            self._request_last_phase()
        self._upload_checkpoint_if_due()
        if not history.finished:
            for phase in self._ledger.take_spent_phases():
                self._discard(phase)
        if not history.finished or self.needs_workers:
            self._monitor.check(self._context.now())

    def commit_without_workers(self) -> None:
        """Do nothing, since every phase that is whole in the run's store has been committed already."""

    def wind_down(self) -> bool:
        """Start no more tiles, and upload the latest published phase. Return whether that goes on, and can end."""
        if not self._is_stopping and self._ledger.has_uncommitted_phase:
            self._upload_checkpoint(urgent=True)
        self._is_stopping = True
        return self._uploading is not None and not self.scheduler.absent_sites()

    def hindrance(self) -> str | None:
        """Return a sentence that names a site which the run needs and which has no worker, if there is one."""
        absent = self.scheduler.absent_sites()
        if not absent:
            return None
        return f"Waiting for a worker at site {self._monitor.labels[min(absent)]}."

    def _parcels_read_by(self, task: Publish) -> list[Parcel]:
        """Return the parcels that hold the nodes which a publishing task reads."""
        job = self._context.job
        if isinstance(job.tiling, GraphTiling):  # its chunks follow the ids of the nodes, which tiles do not
            return list(self._transfers.sizes(task.phase))
        parcels = set()
        for region, _ in published_regions(job, task):
            for piece, _, _ in job.tiling.covering(task.phase, region):
                parcels.add((piece.source, piece.target))
        return sorted(parcels)

    def _request_last_phase(self) -> None:
        """Upload all of the run's last phase in the background, behind the copies that its publishing needs."""
        self._is_last_phase_requested = True
        phase = self._history.advanced.phases - 1
        self._transfers.request(phase, self._transfers.sizes(phase), RUN_STORE, urgent=False)

    def _upload_checkpoint_if_due(self) -> None:
        """Begin to upload a newly published phase if it is the run's last, or if it is time for a checkpoint."""
        history = self._history
        newest = self._uploading or self._ledger.committed
        if history.published.phases <= newest.phases:
            return
        if history.finished:
            self._upload_checkpoint(urgent=True)
            return
        if self._uploading or history.reached_end or self._is_stopping:
            return
        if self._is_checkpoint_due():
            self._upload_checkpoint(urgent=self._ledger.is_buffer_full)

    def _is_checkpoint_due(self) -> bool:
        """Tell whether memory calls for a checkpoint, or one would fit in the time shares of the link and the store."""
        if self._ledger.is_buffer_full:
            return True
        if self._next_upload is None:
            self._next_upload = self._began + self._estimated_upload_seconds() / LINK_SHARE
        return self._context.now() >= self._next_upload and self._context.commits.commit_is_due

    def _estimated_upload_seconds(self) -> float:
        """Estimate how long a checkpoint takes to upload, from the slowest link that the sites have measured."""
        sizes = self._transfers.sizes(self._history.published.phases - 1)
        bandwidth = min(link_bandwidths(self._workers.values()), default=math.inf)
        return sum(sizes.values()) / bandwidth

    def _upload_checkpoint(self, urgent: bool) -> None:
        """Begin to upload the latest published phase as a checkpoint, in place of any that is on its way."""
        replaced = self._uploading
        checkpoint = self._ledger.prepare_checkpoint()
        self._uploading = checkpoint
        if replaced is not None:
            self._discard_if_spent(replaced)
        phase = checkpoint.phases - 1
        commit = partial(self._commit_uploaded, checkpoint, self._context.now())
        self._transfers.request(phase, self._transfers.sizes(phase), RUN_STORE, then=commit, urgent=urgent)

    def _commit_uploaded(self, checkpoint: Checkpoint, began: float, _arrived: float) -> None:
        """Commit a checkpoint whose upload has ended, unless it has been replaced, and set the time for the next."""
        if checkpoint != self._uploading:
            return
        self._uploading = None
        upload_seconds = self._context.now() - began
        self._next_upload = began + upload_seconds / LINK_SHARE
        self._ledger.commit(checkpoint)
        self._discard_if_spent(checkpoint)

    def _discard_if_spent(self, checkpoint: Checkpoint) -> None:
        """Discard the phase of a checkpoint that is no longer uploading, if only the upload had kept it."""
        phase = checkpoint.phases - 1
        if self._ledger.is_spent(phase):
            self._discard(phase)

    def _discard(self, phase: int) -> None:
        """Delete a spent phase from every store that has any of it. The commit thread spares checkpoints."""
        start = self._ledger.start
        if phase == start.phases:  # the near stores also have copies of the checkpoint that this phase read
            places = self._transfers.forget(phase - 1)
            self._copying.drop(start.epoch, phase - 1, places)
        if self._uploading and phase == self._uploading.phases - 1:
            return  # it is discarded once it has been uploaded
        self.scheduler.ownership.forget(phase)
        places = self._transfers.forget(phase)
        self._copying.drop(self._ledger.epoch, phase, places)
        if RUN_STORE in places:
            self._context.commits.discard(self._ledger.epoch, phase)


def _usual_parcel_bytes(job: Job) -> int:
    """Estimate the bytes of a parcel as those of half a tile."""
    node_bytes = _CLOCK_BYTES + job.rule.frame_bytes
    tile_bytes = node_bytes * job.space.size // job.tiling.tiles(0)
    return tile_bytes // 2
