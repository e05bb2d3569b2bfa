"""The plan of one run: everything that is decided before a worker starts or the store is written.

`plan_run` only reads. It makes every check that needs no cluster, chooses the tiles, and works out what a
resumed run keeps. The runtime then carries out the `RunPlan` that it returns.
"""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from gridfas.common.files import location_of
from gridfas.domains import limits, surfaces
from gridfas.domains.costs import Workload
from gridfas.domains.protocol import ResumeState
from gridfas.errors import InputError, byte_size, counted
from gridfas.inputs.initial.sources import file_of
from gridfas.planning import links
from gridfas.planning.job import Job
from gridfas.planning.resuming import check_resumable, stored_identity
from gridfas.planning.setup import Setup
from gridfas.store import lease
from gridfas.store.backend import Backend, StoreError
from gridfas.store.manifest import Manifest, find_manifest, is_vacant
from gridfas.store.soundness import gaps
from gridfas.workflow.workflow import Workflow

log = logging.getLogger("gridfas")


@dataclass(frozen=True)
class RunPlan:
    """A run that has passed its checks and is ready to start.

    Attributes:
        setup: The workflow, with its rule, its lattice or graph, and its initial state.
        load: The tiles that were chosen, and the work that they mean.
        job: What is sent to each worker.
        manifest: The manifest that the run starts with.
        found: The manifest that the store held while the plan was made, if any.
        continues: Whether the run keeps what the store holds. If not, the store is made afresh.
    """

    setup: Setup
    load: Workload
    job: Job
    manifest: Manifest
    found: Manifest | None
    continues: bool

    @property
    def location(self) -> str:
        """The path or URL of the store."""
        return self.job.location

    def fit_surfaces(self, bandwidth: float, cores: int) -> None:
        """Keep fewer LST surfaces if they would take too much of a link with this measured `bandwidth`.

        This raises the manifest's `lst_every`, or sets it to 0, and warns of that. A user's own interval is left alone.
        """
        manifest = self.manifest
        every = links.surfaces_for_link(self.load, manifest.lst_every, manifest.lst_limit, bandwidth, cores)
        if every != manifest.lst_every:
            manifest.lst_every = every
            log.warning(
                "The LST history keeps %s, to spare a link of %s/s. Its statistics keep every phase. "
                "Set output.lst_every to choose.",
                _kept_phases(manifest.lst_every),
                byte_size(bandwidth),
            )

    def announce(self) -> None:
        """Tell the user what was chosen on their behalf."""
        setup = self.setup
        manifest = self.manifest
        tiles = setup.domain.describe(self.load)
        is_as_wished = setup.serial or setup.wished_counts == self.load.tiling.counts
        if manifest.checkpoints and not is_as_wished:
            tiles += ", as the run began"
        log.info("%s.", tiles)
        if manifest.checkpoints:
            latest = manifest.latest
            log.info("Resuming after phase %d, at simulated time %g.", latest.phases - 1, latest.time)
        if manifest.lst_limit is not None and manifest.lst_every != 1:
            log.warning(
                "The LST history keeps %s, to stay within %s. Set output.lst_every to choose.",
                _kept_phases(manifest.lst_every),
                byte_size(surfaces.LST_BUDGET),
            )


def _kept_phases(lst_every: int) -> str:
    """Word which phases the LST history keeps."""
    return f"one phase in {lst_every}" if lst_every else "no phase"


@dataclass(frozen=True)
class AlreadyComplete:
    """What planning finds when the store holds the whole of the run that was asked for.

    Attributes:
        location: The path or URL of the store.
        manifest: The store's manifest.
    """

    location: str
    manifest: Manifest


@contextmanager
def blaming_the_location() -> Iterator[None]:
    """Report a store that fails before any work as a mistake in `output.store`."""
    try:
        yield
    except (StoreError, OSError) as error:
        raise InputError(f"output.store: {error} Choose a place that you can write to.") from None


def plan_run(
    workflow: Workflow,
    cores: Callable[[], int],
    resume: bool,
    overwrite: bool,
    hosts: Callable[[], int] = lambda: 1,
    worker_cores: Callable[[], int] = lambda: 1,
) -> RunPlan | AlreadyComplete:
    """Check a workflow against its store, and decide how it will run.

    Args:
        workflow: What the user asked for.
        cores: Counts the cluster's cores. It is called only if a tile must be chosen, and after the other checks.
        resume: Whether to go on from what the store holds.
        overwrite: Whether to replace what the store holds.
        hosts: Counts the cluster's hosts, likewise.
        worker_cores: Counts the cores that any one worker has or could be started with. It is called for stencils.

    Raises:
        InputError: The run cannot start. The message names the cause and the fix.
    """
    if resume and overwrite:
        raise InputError("Choose one of --resume and --overwrite.")
    if workflow.output.store is None:
        raise InputError('output.store: is required; add it, as in output={"store": "run.zarr"}')
    setup = Setup(workflow)
    location = location_of(workflow.output.store)
    with blaming_the_location():
        store = Backend(location, read_only=True, patient=False)
        found = _existing_run(store, may_touch=resume or overwrite)
        kept = None
        resumed = None
        if found and resume:
            check_resumable(setup, found, location)
            setup.domain.check_unchanged(found, location)
            _check_whole(store, found)
            if found.complete and workflow.until == found.stops[-1]:
                return AlreadyComplete(location, found)
            if found.checkpoints or found.staged:
                kept = found
            resumed = setup.domain.resume(found, store)
        setup.check_size(resumed)
        if kept:
            setup.learn_from(kept)
        else:
            _refuse_replacing_the_start(setup, location)
            setup.check_start()
        load = _choose_tiles(setup, resumed, cores=cores, hosts=hosts, worker_cores=worker_cores)
        job = setup.job(load, location, resumed)
        manifest = _starting_manifest(setup, job, load, kept)
        run_ids = (manifest.run_id, found.run_id) if found else (manifest.run_id,)
        job = replace(job, run_ids=run_ids)
        _check_disk(load, manifest, store, replacing=found is not None and overwrite)
        setup.check_compiles(job)
    return RunPlan(setup, load, job, manifest, found, continues=kept is not None)


def _choose_tiles(
    setup: Setup,
    resumed: ResumeState | None,
    *,
    cores: Callable[[], int],
    hosts: Callable[[], int],
    worker_cores: Callable[[], int],
) -> Workload:
    """Choose a run's tiles, and ask the cluster only what the choice depends on. `plan_run` describes the counters."""
    threads = 1
    if setup.rule.is_stencil and not setup.serial:
        threads = worker_cores()
    if resumed or setup.wished_counts:
        return setup.workload(1, resumed, worker_cores=threads)
    site_links = None
    if setup.near is not None:
        site_links = links.nominal_links(setup.workflow, hosts())
    return setup.workload(cores(), links=site_links, worker_cores=threads)


def _existing_run(store: Backend, may_touch: bool) -> Manifest | None:
    """Return the manifest of the run in the store, or None if the place is vacant.

    It refuses a place that holds something else or a live run and, unless `may_touch`, one that holds any run.
    """
    location = store.location
    if store.folder:
        nearest = next(path for path in (store.folder, *store.folder.parents) if os.path.lexists(path))
        if nearest != store.folder and not nearest.is_dir():
            raise InputError(f"output.store: cannot create {location}, since {nearest} is not a folder.")
    if is_vacant(store):
        return None
    manifest = find_manifest(store)
    if manifest is None:
        raise InputError(f"{location} exists and is not a gridfas store, so it is left alone. Choose another path.")
    lease.refuse_if_live(store)
    if not may_touch:
        kind = "a finished" if manifest.complete else "an unfinished"
        raise InputError(
            f"{location} already holds {kind} run. "
            "Use --resume to go on with it, --overwrite to replace it, or choose another store."
        )
    return manifest


def _check_whole(store: Backend, manifest: Manifest) -> None:
    """Refuse to go on from a store that lacks a part of what it has saved, as a copy of a live one may."""
    if not manifest.checkpoints:
        return
    lacking = list(gaps(store, manifest))
    # Users may delete LST surfaces to make room. They are no result, and only a small lattice adds to their chunks.
    serious = [gap for gap in lacking if manifest.layout.small or not gap.key.startswith("lst/")]
    if serious:
        raise InputError(
            f"Cannot resume {store.location}, which lacks a part of what it has saved. {serious[0]} "
            "If it is a copy, copy it again while its run is stopped. If not, `gridfas status --verify` lists what is "
            "lost, and --overwrite computes it again."
        )
    if lacking:
        log.warning("The LST history of %s lacks %s.", store.location, counted(len(lacking), "chunk"))


def _refuse_replacing_the_start(setup: Setup, location: str) -> None:
    """Refuse a new run that reads its domain or its initial state from inside the store that it would replace."""
    for key, file in setup.domain.input_files.items():
        if location_of(file).startswith(f"{location}/"):
            raise InputError(f"{key}: {file} would be deleted by this run. Choose another output.store.")
    for name, given in setup.given_to_read.items():
        path = file_of(given)
        if path and f"{path}/".startswith(f"{location}/"):
            raise InputError(f"initial.{name}: {path} would be replaced by this run. Choose another output.store.")


def _starting_manifest(setup: Setup, job: Job, load: Workload, kept: Manifest | None) -> Manifest:
    """Make the manifest that a run starts with. A resumed run takes over its progress from the one that is `kept`."""
    description = setup.workflow.describe()
    description["schedule"]["tile"] = list(job.tiling.tile_shape[: setup.domain.axes])
    description["output"]["store"] = job.location
    sampling = surfaces.lst_sampling(load, setup.workflow.output.lst_every)
    manifest = Manifest(
        workflow=description,
        layout=job.layout,
        stops=list(job.timeline.stops),
        tiles=list(job.tiling.counts),
        rule=stored_identity(setup, kept),
        lst_every=sampling.every,
        lst_limit=sampling.limit,
        pace=job.rule.mean_max_rate,
    )
    setup.domain.add_to_manifest(load, manifest)
    if kept:
        manifest.checkpoints = list(kept.checkpoints)
        manifest.workers = kept.workers
        manifest.staged = kept.staged
        manifest.sites = kept.sites
        manifest.began_under = kept.began_under
        manifest.run_id = kept.run_id
        manifest.filled = kept.filled
    return manifest


def _check_disk(load: Workload, manifest: Manifest, store: Backend, replacing: bool) -> None:
    """Refuse a run that is too large for its disk. One that is `replacing` another may count on that one's space."""
    check = partial(
        limits.check_disk,
        load,
        store.location,
        lst_bytes=surfaces.lst_bytes(load, manifest.lst_every, manifest.lst_limit),
        share_left=1 - manifest.latest.time / load.timeline.until,
    )
    # The checkpoints of a resumed run already take a part of the space that the exchange needs.
    already_taken = load.exchange_bytes / 3 if manifest.checkpoints else 0
    try:
        check(reclaimed=already_taken)
    except InputError:
        if not replacing:
            raise
        # Walking the old store is slow, so it is measured only when its space is needed.
        check(reclaimed=_size_on_disk(store.folder))


def _size_on_disk(folder: Path | None) -> int:
    """Return the bytes of all files in a folder, or 0 if there is no folder."""
    if folder is None:
        return 0
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
