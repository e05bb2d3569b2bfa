"""`gridfas.run` and its result."""

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import InitVar, dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

from distributed import Client

from gridfas.common.files import location_of
from gridfas.common.json_types import Json
from gridfas.geometry.lattice.boxes import Box
from gridfas.kernels.tile_data import State
from gridfas.planning.links import local_worker_cores
from gridfas.planning.real_share import suggest_rejection_free
from gridfas.planning.run_plan import RunPlan, plan_run
from gridfas.runtime.dask import cluster
from gridfas.runtime.executor import Executor, WorkersWanted
from gridfas.runtime.launch import launch
from gridfas.runtime.progress import notes_shown, progress_bar
from gridfas.runtime.registry import open_executor
from gridfas.store.manifest import Manifest
from gridfas.store.reader import open_run
from gridfas.workflow.workflow import Workflow, as_workflow

if TYPE_CHECKING:
    import xarray

_WORTH_ADVICE_SECONDS = 5.0  # after a shorter run, a faster method is not suggested
WorkflowLike = Workflow | Mapping[str, Json] | str | os.PathLike[str]


@dataclass(frozen=True)
class Result:
    """A finished run.

    The counts and `seconds` cover all of the run, earlier starts included.

    Attributes:
        store: The path or URL of the Zarr store.
        events: How many events, or node updates of a stencil, were computed.
        phases: How many phases that took.
        tasks: How many tasks that took, with one for each tile in each phase.
        seconds: The wall time, from the first task on.
        tile: The shape of a tile.
        new_events: How many of the events this call computed.
    """

    store: str
    events: int
    phases: int
    tasks: int
    seconds: float
    tile: tuple[int, ...]
    new_events: int
    _run_id: InitVar[str | None] = None  # no field, so that `asdict` and `--json` give the attributes alone

    def __post_init__(self, _run_id: str | None) -> None:
        object.__setattr__(self, "_run_id", _run_id)

    @cached_property
    def dataset(self) -> "xarray.Dataset":
        """The store, opened lazily with xarray. Reading it raises RunError once another run has replaced this one."""
        return open_run(location_of(self.store), self._run_id)  # type: ignore[attr-defined]


def run(
    workflow: WorkflowLike,
    client: Client | str | None = None,
    *,
    workers: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Result:
    """Run a workflow to its end, and save it in its store.

    Args:
        workflow: A `Workflow`, a dict of the same shape, or the path of a TOML file.
        client: A Dask client, a scheduler's address or a scheduler file. Without one, a local cluster is
            started and closed again.
        workers: The number of processes in that local cluster. The default is one for each core. A stencil that is
            one tile gets as many threads of one process instead.
        resume: Go on from the store's last checkpoint, or start the run if there is no store.
        overwrite: Replace the run that the store holds.
        progress: Show notes, such as what was read and how, and a progress bar.

    Returns:
        The finished run, whose `dataset` holds the saved states.

    Raises:
        InputError: The workflow, the store or the cluster is unfit. No work has been done.
        RunError: The run failed. It can be resumed from its last checkpoint.

    Example:
        ```python
        result = gridfas.run("workflows/ising.toml", workers=2)
        result.dataset.magnetisation.plot()
        ```
    """
    checked = as_workflow(workflow)
    with ExitStack() as stack:
        machines = _Machines(checked, client, workers, stack)
        stack.enter_context(notes_shown(progress))
        report = stack.enter_context(progress_bar(checked.until, progress))
        plan = plan_run(checked, machines.cores, resume, overwrite, machines.hosts, machines.worker_cores)
        events_before = plan.manifest.latest.events
        threads = plan.load.threads if isinstance(plan, RunPlan) else 1  # a finished run has no tiles to share
        launch(plan, partial(machines.open, threads), report)
    result = _result_of(plan.location, plan.manifest, events_before)
    if isinstance(plan, RunPlan) and result.seconds > _WORTH_ADVICE_SECONDS:
        read_last_state = partial(_last_state, result, plan)
        with notes_shown(progress):
            suggest_rejection_free(checked.model, plan.job.rule, plan.setup.domain, read_last_state)
    return result


def _result_of(location: str, manifest: Manifest, events_before: int) -> Result:
    """Return the result of a finished run, which had computed `events_before` when this call began."""
    end = manifest.latest
    return Result(
        store=location,
        events=end.events,
        phases=end.phases,
        tasks=end.tasks,
        seconds=end.seconds,
        tile=tuple(manifest.workflow["schedule"]["tile"]),
        new_events=end.events - events_before,
        _run_id=manifest.run_id,
    )


def _last_state(result: Result, plan: RunPlan, box: Box) -> State:
    """Read every field of a run's last saved state, at the nodes in a box."""
    state = {}
    for field in plan.job.rule.fields:
        last = result.dataset[field.name].isel(time=-1, missing_dims="ignore")  # a constant field has no time
        state[field.name] = last[box.slices].values
    return state


class _Machines:
    """Where a run's tasks will go. No cluster is started or reached until it is needed.

    Args:
        workflow: The run's workflow.
        client: As `run` takes it: the user's cluster, if there is one.
        workers: As `run` takes it: the number of local processes, if the user has chosen it.
        stack: Closes any connection that is opened here.
    """

    def __init__(self, workflow: Workflow, client: Client | str | None, workers: int | None, stack: ExitStack) -> None:
        self._workflow = workflow
        self._client_or_address = client
        self._workers = workers
        self._stack = stack
        self._local_workers = cluster.local_worker_count(workers, client)

    @cached_property
    def _client(self) -> Client | None:
        """A client of the user's cluster, if they gave one. An address is connected to on first use."""
        if isinstance(self._client_or_address, str):
            return self._stack.enter_context(cluster.remote_client(self._client_or_address))
        return self._client_or_address

    def cores(self) -> int:
        """Count the cores that the tiles are chosen for."""
        if not self._client:
            return self._local_workers
        return cluster.cores_of(self._client) or self._local_workers  # a cluster may have no workers yet

    def hosts(self) -> int:
        """Count the hosts that the tiles are chosen for."""
        if not self._client:
            return 1
        return cluster.hosts_of(self._client)

    def worker_cores(self) -> int:
        """Count the cores that could share one tile."""
        if self._client:
            return cluster.worker_cores_of(self._client)
        return local_worker_cores(self._workflow, self._local_workers)

    def open(self, threads: int, tiles: int) -> AbstractContextManager[Executor]:
        """Open the executor of a run that has this many `tiles`, where `threads` threads share each tile."""
        processes = 1 if threads > 1 else self._workers or min(self._local_workers, tiles)
        return open_executor(WorkersWanted(self._workflow, self._client, processes, threads))
