"""`gridfas.run` and its result."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

from distributed import Client

from gridfas.runtime.dask import cluster
from gridfas.runtime.dask.executor import DaskExecutor
from gridfas.runtime.executor import Executor, InProcess
from gridfas.runtime.launch import Machines, launch
from gridfas.runtime.progress import progress_bar
from gridfas.store.reader import open_dataset
from gridfas.workflow.workflow import Workflow, as_workflow

if TYPE_CHECKING:
    import xarray

WorkflowLike = Workflow | Mapping[str, Any] | str | os.PathLike[str]


@dataclass(frozen=True)
class Result:
    """A finished run. Counts and `seconds` cover all of it, earlier starts included; `new_events` does not."""

    store: str
    events: int
    phases: int
    tasks: int
    seconds: float
    tile: tuple[int, ...]
    new_events: int

    @cached_property
    def dataset(self) -> "xarray.Dataset":
        return open_dataset(self.store)


def _machines(workflow: Workflow, client: Client | str | None, workers: int | None, stack: ExitStack) -> Machines:
    local_workers, latency = cluster.local_worker_count(workers, client), workflow.latency

    @cache
    def connected() -> Any:
        return stack.enter_context(cluster.remote_client(client)) if isinstance(client, str) else client

    def cores() -> int:
        return local_workers if client is None else cluster.cores_of(connected()) or local_workers

    @contextmanager
    def open_executor(tiles: int) -> Iterator[Executor]:
        if client is not None:
            cores()
            yield DaskExecutor(connected(), latency)
        elif workflow.schedule.scheme == "serial":
            yield InProcess(latency.sites[0] if latency.sites else None)
        else:
            with cluster.local_client(workers or min(local_workers, tiles)) as own:
                yield DaskExecutor(own, latency)

    return Machines(cores, open_executor)


def run(
    workflow: WorkflowLike,
    client: Client | str | None = None,
    *,
    workers: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Result:
    """Run a workflow: a `Workflow`, a dict of the same shape, or the path of a TOML file.

    `client` is a Dask client, a scheduler's address or a scheduler file. Without one, a local cluster
    of `workers` processes is started (by default one a core) and closed again. `resume` goes on from the
    store, or starts it if there is none. Raises InputError before any work, and RunError after.
    """
    checked = as_workflow(workflow)
    with ExitStack() as stack:
        machines = _machines(checked, client, workers, stack)
        report = stack.enter_context(progress_bar(checked.until, progress))
        store, manifest, events_before = launch(checked, machines, resume, overwrite, report)
    end, tile = manifest.latest, tuple(manifest.workflow["schedule"]["tile"])
    return Result(store, end.events, end.phases, end.tasks, end.seconds, tile, end.events - events_before)
