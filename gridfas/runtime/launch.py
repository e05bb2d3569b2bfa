"""One run from start to end: check, claim the store, get workers, drive."""

import logging
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from gridfas.common.files import location_of
from gridfas.errors import InputError, RunError, byte_size
from gridfas.inputs.initial.sources import file_of
from gridfas.planning import limits
from gridfas.planning.costs import Workload
from gridfas.planning.job import Job
from gridfas.planning.lattice import sizing
from gridfas.planning.resuming import check_resumable, rule_identity
from gridfas.planning.setup import Setup
from gridfas.runtime.driver import Driver, Progress
from gridfas.runtime.executor import Executor
from gridfas.runtime.interrupts import deferred_interrupts
from gridfas.store import lease, staging
from gridfas.store.backend import Backend, StoreError
from gridfas.store.manifest import Manifest, find_manifest, is_vacant
from gridfas.store.writer import Writer
from gridfas.workflow.workflow import Workflow

log = logging.getLogger("gridfas")


@dataclass(frozen=True)
class Machines:
    """`cores` is asked only once the workflow has passed its own checks; `open` gets the number of tiles."""

    cores: Callable[[], int]
    open: Callable[[int], AbstractContextManager[Executor]]


def _existing(backend: Backend, resume: bool, overwrite: bool) -> Manifest | None:
    location = backend.location
    if backend.folder:
        nearest = next(path for path in (backend.folder, *backend.folder.parents) if os.path.lexists(path))
        if nearest != backend.folder and not nearest.is_dir():
            raise InputError(f"output.store: cannot create {location}, since {nearest} is not a folder.")
    if is_vacant(backend):
        return None
    if (manifest := find_manifest(backend)) is None:
        raise InputError(f"{location} exists and is not a gridfas store, so it is left alone. Choose another path.")
    lease.refuse_if_live(backend)
    if not (resume or overwrite):
        raise InputError(
            f"{location} already holds {'a finished' if manifest.complete else 'an unfinished'} run. "
            "Use --resume to go on with it, --overwrite to replace it, or choose another store."
        )
    return manifest


def _size_on_disk(folder: Path | None) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) if folder else 0


def _manifest_for(setup: Setup, job: Job, load: Workload, kept: Manifest | None) -> Manifest:
    workflow, description = setup.workflow, setup.workflow.describe()
    description["schedule"]["tile"] = list(job.tiling.tile_shape)
    description["output"]["store"] = job.location
    every, limit = sizing.lst_sampling(load, workflow.output.lst_every)
    manifest = Manifest(
        description,
        job.layout,
        list(job.timeline.stops),
        list(job.tiling.counts),
        rule_identity(workflow, job.rule),
        every,
        limit,
    )
    manifest.pace, manifest.graph = job.rule.mean_max_rate, setup.domain.facts(load)
    if kept:
        manifest.checkpoints, manifest.workers, manifest.staged = (
            list(kept.checkpoints),
            kept.workers,
            kept.staged,
        )
    return manifest


def _announce(setup: Setup, load: Workload, manifest: Manifest) -> None:
    if not setup.serial:
        kept = manifest.checkpoints and setup.wished_counts != load.tiling.counts
        log.info("%s%s.", setup.domain.describe(load), ", as the run began" if kept else "")
    if manifest.checkpoints:
        log.info("Resuming after phase %d, at simulated time %g.", manifest.latest.phases - 1, manifest.latest.time)
    if manifest.lst_limit is not None and manifest.lst_every != 1:
        thinned = f"one phase in {manifest.lst_every}" if manifest.lst_every else "no phase"
        log.warning(
            "The LST history keeps %s, to stay within %s. Set output.lst_every to choose.",
            thinned,
            byte_size(sizing.LST_BUDGET),
        )


def _refuse_replacing_the_start(setup: Setup, location: str) -> None:
    if (graph := setup.workflow.graph) and graph.file and location_of(graph.file).startswith(f"{location}/"):
        raise InputError(f"graph.file: {graph.file} would be deleted by this run. Choose another output.store.")
    for name, given in setup.given_to_read.items():
        if (path := file_of(given)) and f"{path}/".startswith(f"{location}/"):
            raise InputError(f"initial.{name}: {path} would be replaced by this run. Choose another output.store.")


def _check_disk(load: Workload, manifest: Manifest, backend: Backend, replacing: bool) -> None:
    lst = sizing.lst_bytes(load, manifest.lst_every, manifest.lst_limit)
    share_left = 1 - manifest.latest.time / load.timeline.until
    try:
        limits.check_disk(
            load, backend.location, lst, share_left, load.exchange_bytes / 3 if manifest.checkpoints else 0
        )
    except InputError:
        if not replacing:
            raise
        limits.check_disk(load, backend.location, lst, share_left, _size_on_disk(backend.folder))


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def launch(
    workflow: Workflow, machines: Machines, resume: bool, overwrite: bool, report: Callable[[Progress], None]
) -> tuple[str, Manifest, int]:
    """Returns the store's location, its manifest, and how many events it held before."""
    if resume and overwrite:
        raise InputError("Choose one of --resume and --overwrite.")
    if workflow.output.store is None:
        raise InputError('output.store: is required; add it, as in output={"store": "run.zarr"}')
    setup, location = Setup(workflow), location_of(workflow.output.store)
    with ExitStack() as stack:
        try:
            probe = Backend(location, read_only=True, patient=False)
            found = _existing(probe, resume, overwrite)
            if found and resume:
                check_resumable(workflow, setup.rule, found, location)
                setup.domain.check_unchanged(found, location)
                if found.complete and workflow.until == found.stops[-1]:
                    _tidy_after_crash(location, found)
                    log.info("%s is already complete.", location)
                    return location, found, found.latest.events
            kept = found if found and resume and (found.checkpoints or found.staged) else None
            resumed = setup.domain.resume(found, probe) if found and resume else None
            setup.check_size(resumed)
            if kept:
                setup.rule = replace(setup.rule, mean_max_rate=kept.pace)
            else:
                _refuse_replacing_the_start(setup, location)
                setup.check_start()
            load = setup.workload(machines.cores() if resumed is None and not setup.wished_counts else 1, resumed)
            job = setup.job(load, location, resumed)
            manifest = _manifest_for(setup, job, load, kept)
            _check_disk(load, manifest, probe, replacing=bool(found and overwrite))
            setup.check_compiles(job)
            if probe.folder and not probe.folder.exists():
                stack.callback(_remove_if_empty, probe.folder)
            claim = stack.enter_context(lease.Lease(Backend(location, patient=False)))
            if find_manifest(probe) != found:
                raise InputError(f"{location} was changed by another process just now. Try again.")
        except (StoreError, OSError) as error:
            raise InputError(f"output.store: {error} Choose a place that you can write to.") from None
        backend = claim.backend = Backend(location)
        _announce(setup, load, manifest)
        interrupted = stack.enter_context(deferred_interrupts())
        executor = stack.enter_context(machines.open(load.tiles))
        stack.callback(executor.stop)
        executor.start(job, claim.token, interrupted)  # before the store is touched: a worker may be unfit
        writer, events_before = Writer(backend, manifest, claim.token), manifest.latest.events
        if kept:
            writer.save()
            setup.domain.write(load, backend, job.layout, fresh=False)
        else:
            _create(writer, setup, job, load)
        try:
            Driver(job, setup.conditions, executor, writer, claim).run(report, interrupted)
        except StoreError as error:
            raise RunError(f"{error} Then go on with --resume.") from None
        return location, manifest, events_before


def _create(writer: Writer, setup: Setup, job: Job, load: Workload) -> None:
    writer.create()
    setup.domain.write(load, writer.backend, job.layout, fresh=True)
    if setup.sources or writer.manifest.graph:
        for source in setup.sources:
            staging.stage(writer.backend, job.layout, source.field.name, source.read)
        writer.manifest.staged = True
        writer.save()


def _tidy_after_crash(location: str, manifest: Manifest) -> None:
    """A driver that died while cleaning up has left its lease, or spent pieces."""
    with suppress(StoreError):
        backend = Backend(location, patient=False)
        writer = Writer(backend, manifest, "")
        writer.tidy()
        if lease.GROUP in backend.names():
            backend.delete(lease.GROUP)
