"""Carry out a run's plan: claim the store, start the workers, prepare the store, and drive to the end."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path

from gridfas.errors import InputError, RunError
from gridfas.planning.run_plan import AlreadyComplete, RunPlan, blaming_the_location
from gridfas.runtime.driver import Driver, Progress
from gridfas.runtime.executor import Executor
from gridfas.runtime.interrupts import deferred_interrupts
from gridfas.store import lease, staging
from gridfas.store.backend import Backend, StoreError
from gridfas.store.manifest import find_manifest
from gridfas.store.writer import Writer

log = logging.getLogger("gridfas")


def launch(
    plan: RunPlan | AlreadyComplete,
    open_workers: Callable[[int], AbstractContextManager[Executor]],
    report: Callable[[Progress], None] = lambda progress: None,
) -> None:
    """Run a plan to its end. `plan.manifest` follows the run, and so describes the finished store.

    Args:
        plan: The run.
        open_workers: Opens a cluster for so many tiles. It is called once the store is claimed.
        report: Is told of the run's progress, many times a second.

    Raises:
        InputError: The store cannot be claimed, or a worker is unfit. Nothing has been changed.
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
        writer = Writer(claim.backend, plan.manifest, claim.token)
        _prepare_store(plan, writer)
        try:
            Driver(plan, executor, writer, claim).run(report, interrupted)
        except StoreError as error:
            raise RunError(f"{error} Then go on with --resume.") from None


def _tidy_after_crash(finished: AlreadyComplete) -> None:
    """Remove the lease and the spent pieces that a driver leaves if it dies while it cleans up."""
    with suppress(StoreError):  # a finished store may well be read-only
        backend = Backend(finished.location, patient=False)
        if lease.GROUP in backend.names():  # the lease goes last, so without one nothing is left
            with lease.Lease(backend) as claim:
                if find_manifest(backend) == finished.manifest:
                    Writer(backend, finished.manifest, claim.token).tidy()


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
    with suppress(OSError):
        folder.rmdir()


def _prepare_store(plan: RunPlan, writer: Writer) -> None:
    """Write what the first tasks need: the manifest, the lattice or graph, and any initial fields from files."""
    setup, layout = plan.setup, plan.job.layout
    if plan.continues:
        writer.save()
        setup.domain.write(plan.load, writer.backend, layout, fresh=False)
        return
    writer.create()
    writer.write_coordinates({name: values for name, (_, values) in setup.coordinates.items()})
    setup.domain.write(plan.load, writer.backend, layout, fresh=True)
    if setup.sources or writer.manifest.graph:
        for source in setup.sources:
            staging.stage(writer.backend, layout, source.field.name, source.read)
        writer.manifest.staged = True
        writer.save()
