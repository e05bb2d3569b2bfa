"""Do the runs of an experiment on one cluster: small ones many at once, and the others one at a time."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cached_property
from typing import NamedTuple

import numpy as np
from distributed import Client

from gridfas import api
from gridfas.common.files import is_remote
from gridfas.errors import RunError, counted
from gridfas.experiments.cases import Case, checked_cases, digest
from gridfas.experiments.curves import curves_of
from gridfas.experiments.design import Design
from gridfas.experiments.folder import Folder, PlannedRun
from gridfas.experiments.progress import ShowCount, counting_runs
from gridfas.rules.compiled.diagnosis import compile_or_explain
from gridfas.runtime.dask import cluster
from gridfas.runtime.dask.pool import run_each
from gridfas.runtime.progress import notes_hidden
from gridfas.runtime.small_run import SmallResult, SmallRun, compared_states, state_digest
from gridfas.store.backend import Backend
from gridfas.store.journal import Entry
from gridfas.store.layout import ADVANCE, Layout
from gridfas.store.manifest import read_manifest
from gridfas.store.reader import open_dataset
from gridfas.version import __version__

log = logging.getLogger("gridfas")


class _Effort(NamedTuple):
    """What a finished run took, under the names that its entry in the journal gives these."""

    tiles: int
    cores: int
    events: int
    phases: int
    tasks: int
    seconds: float
    kernel_cpu: float


class _Description(NamedTuple):
    """What is needed, beside its result, to make the curves of a small run."""

    layout: Layout
    coordinates: dict[str, np.ndarray]


class Experiment:
    """Does the runs of a design. Making one checks every case, and changes nothing.

    Attributes:
        cases: The distinct cases.
        folder: What is known of the runs.
        failures: A sentence for each run that has failed.
    """

    def __init__(self, design: Design, client: Client | str | None, workers: int | None, overwrite: bool) -> None:
        self.design = design
        self._given_client = client
        self._local_workers = cluster.local_worker_count(workers, client)
        self.cases = checked_cases(design)
        self.failures: list[str] = []

        # A run's name says which workers did it, since its time depends on them.
        where = self._local_workers if client is None else "cluster"
        self._runs: dict[str, PlannedRun] = {}
        for repeat in range(design.repeats):  # outermost, so that a machine's drift falls on every case alike
            for case in self.cases:
                self._runs[f"run-{digest([case.name, where, repeat])}"] = PlannedRun(case, repeat)
        self.folder = Folder(design.folder, self._runs, design.keys, overwrite)
        self._stack = ExitStack()

    @cached_property
    def _client(self) -> Client:
        """The cluster, which is started or connected to only once there is a run to do."""
        if self._given_client is None:
            return self._stack.enter_context(cluster.local_client(self._local_workers))
        if isinstance(self._given_client, str):
            return self._stack.enter_context(cluster.remote_client(self._given_client))
        cluster.cores_of(self._given_client)  # refuses what is not an open client
        return self._given_client

    def run(self, progress: bool = True) -> None:
        """Do the runs that are missing. One that fails is noted in `failures`, and the others go on."""
        needs_stores = self.design.is_timed or self.design.keep_stores
        self.folder.take_over(on_any_cluster=not needs_stores)
        self._say_what_is_done_again()

        small: dict[str, Case] = {}
        stored: list[str] = []
        for run, (case, _) in self._runs.items():
            if run in self.folder.done:
                continue
            if case.is_small and not needs_stores:
                small[run] = case
            else:
                stored.append(run)

        _compile(list(small.values()))
        self.folder.claim()
        with self._stack, counting_runs(len(self.folder.done), len(self._runs), progress) as show_count:
            self._stack.callback(self.folder.save_new_runs)
            if small:
                self._run_small(small, show_count)
            for run in stored:
                self._run_stored(run)
                show_count(self._ended)
        if self.folder.done:  # if every run has failed, the folder keeps what it held
            self.folder.finish()

    def _say_what_is_done_again(self) -> None:
        """Tell the user of earlier runs in the folder whose results no longer hold."""
        if outdated := self.folder.outdated:
            log.info("Doing %s again: a file or code that they read may have changed.", counted(outdated, "run"))
        for fault, runs in self.folder.corrected.items():
            log.warning("Doing %s again. The earlier results are from %s.", counted(runs, "run"), fault)

    @property
    def _ended(self) -> int:
        """The number of runs that are done or have failed."""
        return len(self.folder.done) + len(self.failures)

    def _fail(self, case: Case, error: RunError) -> None:
        """Note that a run has failed, and warn of it."""
        failure = f"The run with {case} failed: {error}"
        self.failures.append(failure)
        log.warning("%s", failure)

    def _entry(self, run: str, states: dict[float, str], effort: _Effort) -> Entry:
        """Return the journal's entry for a finished run.

        `states` has the digest of each compared state, by its time.
        """
        case, repeat = self._runs[run]
        workflow = case.workflow
        # Runs with the same physics must agree in all of these.
        digests = {f"count of events up to time {workflow.until}": str(effort.events)}
        for time, state in states.items():
            digests[f"state at time {time}"] = state
        return Entry(
            run=run,
            settings=case.settings,
            repeat=repeat,
            scheme=workflow.schedule.scheme,
            delay=workflow.latency.delay,
            **effort._asdict(),
            physics=case.physics,
            digests=digests,
            case=case.identity,
            inputs=case.inputs,
            version=__version__,
        )

    def _run_small(self, cases: dict[str, Case], show_count: ShowCount) -> None:
        """Do small runs, each as one task, as many at once as the cluster can take."""
        descriptions: dict[str, _Description] = {}

        def prepared() -> Iterator[tuple[str, Callable[[], SmallResult]]]:
            """Make each run only when the cluster has room for it, since it may hold a whole graph."""
            for run, case in cases.items():
                setup = case.setup_as_one_tile()
                small_run = SmallRun.of(setup)
                coordinates = {name: values for name, (_, values) in setup.coordinates.items()}
                descriptions[run] = _Description(small_run.job.layout, coordinates)
                yield run, small_run.run

        for run, result in run_each(self._client, prepared()):
            description = descriptions.pop(run)
            if isinstance(result, RunError):
                self._fail(cases[run], result)
            else:
                self._keep_small(run, result, description)
            show_count(self._ended)

    def _keep_small(self, run: str, result: SmallResult, description: _Description) -> None:
        """Add a finished small run to the folder."""
        for warning in result.warnings:
            log.warning("%s", warning)
        effort = _Effort(
            tiles=1,
            cores=1,
            events=result.events,
            phases=result.phases,
            tasks=1,
            seconds=result.seconds,
            kernel_cpu=result.kernel_cpu,
        )
        arrays = description.coordinates | result.rows
        curves = curves_of(description.layout, arrays.__getitem__)
        self.folder.add(self._entry(run, result.states, effort), curves)

    def _store_of(self, run: str) -> str:
        """Return the place of a run's store: under `output.store` if that is in a bucket, and else in the folder."""
        given = self._runs[run].case.workflow.output.store
        if given and is_remote(given):
            return f"{given.rstrip('/')}/{run}.zarr"
        return str(self.folder.path / f"{run}.zarr")

    def _run_stored(self, run: str) -> None:
        """Do one run on the whole cluster, through a store of its own, and add it to the folder or to `failures`.

        The store of a finished run is then deleted, unless the design keeps stores.
        """
        case = self._runs[run].case
        client = self._client
        store = self._store_of(run)
        try:
            with notes_hidden():
                workflow = case.workflow.replace(output=case.workflow.output.replace(store=store))
                # An interrupted run starts again, since its time would mean little.
                result = api.run(workflow, client, overwrite=True, progress=False)
        except RunError as error:
            if client.status != "running":  # the other runs would fail too
                raise
            self._fail(case, error)
            return

        effort = _Effort(
            tiles=round(result.tasks / result.phases),
            cores=max(cluster.cores_of(client), 1),
            events=result.events,
            phases=result.phases,
            tasks=result.tasks,
            seconds=result.seconds,
            kernel_cpu=_kernel_cpu(store),
        )
        layout = read_manifest(Backend(store, read_only=True)).layout
        entry = self._entry(run, _state_digests(store, layout), effort)
        self.folder.add(entry, curves_of(layout, result.dataset.__getitem__))
        self.folder.save()
        if not self.design.keep_stores:
            Backend(store).delete("")
        log.info("[%d/%d] %s: %.2f s", self._ended, len(self._runs), case, result.seconds)


def _compile(cases: list[Case]) -> None:
    """Compile each kind of kernel once, so that a mistake shows now and local workers find the code in the cache."""
    compiled = set()
    for case in cases:
        # Numbers reach a kernel as arguments, so cases that differ only in those share their code.
        kind = tuple(label for label in case.labels.values() if isinstance(label, str))
        if kind not in compiled:
            compiled.add(kind)
            run = SmallRun.of(case.setup_as_one_tile())
            compile_or_explain(run.compile, run.job.rule)


def _kernel_cpu(store: str) -> float:
    """Return the CPU seconds that a stored run has spent on advancing its tiles."""
    trace = open_dataset(store, "trace")
    is_advance = trace.kind.values == ADVANCE
    return float(trace.compute_cpu.values[is_advance].sum())


def _state_digests(store: str, layout: Layout) -> dict[float, str]:
    """Return the digests of those states of a stored run that are compared, by their times."""
    curves = {array.path for array in layout.curves()}
    in_time = {path for path, array in layout.arrays.items() if array.dims[0] == "time" and not array.is_axis}
    fields = sorted(in_time - curves)
    if not fields:
        return {}
    dataset = open_dataset(store)
    boxes = [layout.box(chunk).slices for chunk in layout.chunks()]
    digests = {}
    for number in compared_states(dataset.sizes["time"]):
        chunks = (dataset[name][number, *box].values for name in fields for box in boxes)
        digests[float(dataset.time[number])] = state_digest(chunks)
    return digests
