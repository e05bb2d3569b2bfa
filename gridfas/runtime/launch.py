"""Carry out a run's plan: claim the store, start the workers, prepare the store, and drive to the end."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path

from gridfas.errors import InputError, RunError
from gridfas.planning.run_plan import AlreadyComplete, RunPlan, blaming_the_location
from gridfas.runtime.driver import Driver, RunProgress
from gridfas.runtime.executor import Executor, Joined, News
from gridfas.runtime.interrupts import deferred_interrupts
from gridfas.store import fence, lease, staging
from gridfas.store.backend import Backend, StoreError
from gridfas.store.fence import Drafts, FencedBackend
from gridfas.store.manifest import find_manifest
from gridfas.store.writer import Writer

log = logging.getLogger("gridfas")

_POLL_SECONDS = 0.2  # between looks for Ctrl-C, while the run waits for its first worker


def launch(
    plan: RunPlan | AlreadyComplete,
    open_workers: Callable[[int], AbstractContextManager[Executor]],
    report: Callable[[RunProgress], None] = lambda progress: None,
) -> None:
    """Run a plan to its end. `plan.manifest` follows the run, and so describes the finished store.

    Args:
        plan: The run.
        open_workers: Opens an executor for the given number of tiles. It is called once the store is claimed.
        report: Is told of the run's progress, many times a second.

    Raises:
        InputError: The store cannot be claimed, a worker is unfit or an initial state cannot be read. Nothing
            has been changed.
        RunError: The run failed. The store holds its last checkpoint.
    """
    if isinstance(plan, AlreadyComplete):
        _tidy_after_crash(plan)
        log.info("%s is already complete.", plan.location)
        return
    with ExitStack() as stack:
        claim = _claim_store(plan, stack)
        plan.announce()
        interrupted = stack.enter_context(deferred_interrupts())
        executor = stack.enter_context(open_workers(plan.load.tiles))
        stack.callback(executor.stop)
        executor.start(plan.job, claim.token, interrupted)  # before the store is touched: a worker may be unfit
        news: list[News] = []
        replaces_a_run = plan.found and not plan.continues
        if replaces_a_run:
            news = _wait_for_a_worker(plan, executor, interrupted)
        writer = Writer(FencedBackend(plan.location, claim.token), plan.manifest)
        _prepare_store(plan, writer, interrupted)
        try:
            Driver(plan, executor, writer, claim).run(report, interrupted, news)
        except StoreError as error:
            raise RunError(f"{error} Then go on with --resume.") from None


def _wait_for_a_worker(plan: RunPlan, executor: Executor, interrupted: Callable[[], bool]) -> list[News]:
    """Wait until some worker has joined, and return the news so far.

    A store's run should not be deleted before then, since the workers in a batch queue may all turn out to be unfit.
    """
    news: list[News] = []
    while not any(isinstance(item, Joined) for item in news):
        if interrupted():
            raise KeyboardInterrupt
        executor.show_backlog(plan.load.tiles)
        news += executor.wait(_POLL_SECONDS)
    return news


def _tidy_after_crash(finished: AlreadyComplete) -> None:
    """Remove the lease and the spent pieces that a driver leaves if it dies while it cleans up."""
    with suppress(StoreError):  # a finished store may well be read-only
        backend = Backend(finished.location, patient=False)
        if fence.GROUP not in backend.names():
            return  # the lease goes last, so without one nothing is left
        with lease.Lease(backend) as claim:
            if find_manifest(backend) == finished.manifest:
                writer = Writer(FencedBackend(finished.location, claim.token), finished.manifest)
                writer.tidy()


def _claim_store(plan: RunPlan, stack: ExitStack) -> lease.Lease:
    """Take the store's lease until `stack` closes, and make sure that the store is still as it was planned for."""
    location = plan.location
    with blaming_the_location():
        backend = Backend(location, patient=False)
        if backend.folder and not backend.folder.exists():
            stack.callback(_remove_if_empty, backend.folder)
        claim = stack.enter_context(lease.Lease(backend))
        if find_manifest(backend) != plan.found:
            raise InputError(f"{location} was changed by another process just now. Try again.")
    claim.backend = Backend(location)  # from here on, an outage is waited out
    return claim


def _remove_if_empty(folder: Path) -> None:
    """Remove a store's folder if the run has ended before it wrote anything there."""
    with suppress(OSError):
        folder.rmdir()


def _draft_initial_fields(plan: RunPlan, backend: FencedBackend, interrupted: Callable[[], bool]) -> Drafts:
    """Copy the initial fields that are read into drafts, which leaves the run that the store holds as it is."""
    drafts: Drafts = {}
    with blaming_the_location():
        for source in plan.setup.sources:
            objects = staging.staged_objects(plan.job.layout, source.field.name, source.read)
            for batch in backend.batches(objects):
                drafts |= backend.draft(batch)
    if interrupted():
        raise KeyboardInterrupt
    return drafts


def _prepare_store(plan: RunPlan, writer: Writer, interrupted: Callable[[], bool]) -> None:
    """Write what the first tasks need: the manifest, the lattice or graph, and any initial fields from files."""
    setup = plan.setup
    backend = writer.backend
    if plan.continues:
        writer.save()
        setup.domain.write(plan.load, backend, plan.job.layout, fresh=False)
        return
    # Reading them may fail, and they may come from the very run that is replaced.
    initial_fields = _draft_initial_fields(plan, backend, interrupted)
    writer.create(initial_fields)
    coordinates = {name: values for name, (_, values) in setup.coordinates.items()}
    writer.write_coordinates(coordinates)
    setup.domain.write(plan.load, backend, plan.job.layout, fresh=True)
    if setup.sources or writer.manifest.graph:
        writer.manifest.staged = True
        writer.save()
