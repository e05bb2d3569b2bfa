"""Do the runs of an experiment on one cluster: small ones many at once, and the others one at a time."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cached_property

from distributed import Client

from gridfas import api
from gridfas.common.files import is_remote
from gridfas.errors import RunError, counted
from gridfas.experiments.cases import Case, checked_cases, digest
from gridfas.experiments.design import Design
from gridfas.experiments.folder import Folder
from gridfas.experiments.progress import counting_runs
from gridfas.experiments.results import curves_of
from gridfas.rules.compiled.diagnosis import compile_or_explain
from gridfas.runtime.dask import cluster
from gridfas.runtime.dask.pool import run_each
from gridfas.runtime.progress import notes_hidden
from gridfas.runtime.small_run import Finished, WholeRun, compared_states, state_digest
from gridfas.store.backend import Backend
from gridfas.store.journal import Entry
from gridfas.store.layout import ADVANCE, Layout
from gridfas.store.manifest import read_manifest
from gridfas.store.reader import open_dataset
from gridfas.version import __version__

log = logging.getLogger("gridfas")


def _digests(until: float, events: int, states: dict[float, str]) -> dict[str, str]:
    """What runs with the same physics must agree in."""
    named = {f"state at time {time}": each for time, each in states.items()}
    return {f"count of events up to time {until}": str(events), **named}


def _stored_states(store: str, layout: Layout) -> dict[float, str]:
    dataset, curves = open_dataset(store), {array.path for array in layout.curves()}
    fields = sorted(path for path, array in layout.arrays.items() if array.dims[0] == "time" and path not in curves)
    boxes = [layout.box(chunk).slices for chunk in layout.chunks()]
    return {
        float(dataset.time[frame]): state_digest(
            dataset[name][(frame, *box)].values for name in fields for box in boxes
        )
        for frame in (compared_states(dataset.sizes["time"]) if fields else ())
    }


class Experiment:
    """The runs of a design. Making one checks every case, and changes nothing.

    Attributes:
        cases: The distinct cases.
        folder: What is known of the runs.
        failures: A sentence for each run that has failed.
    """

    def __init__(self, design: Design, client: Client | str | None, workers: int | None, overwrite: bool) -> None:
        self.design, self._given, self._workers = design, client, cluster.local_worker_count(workers, client)
        self.cases, self.failures = checked_cases(design), list[str]()
        where = self._workers if client is None else "cluster"
        # Repeats go outermost, so that a machine's drift falls on every case alike.
        self._runs = {
            f"run-{digest([case.name, where, repeat])}": (case, repeat)
            for repeat in range(design.repeats)
            for case in self.cases
        }
        self.folder = Folder(design.folder, self._runs, design.keys, overwrite)
        self._stack = ExitStack()

    @cached_property
    def _client(self) -> Client:
        """Started only once there is a run to do."""
        if self._given is None:
            return self._stack.enter_context(cluster.local_client(self._workers))
        if isinstance(self._given, str):
            return self._stack.enter_context(cluster.remote_client(self._given))
        cluster.cores_of(self._given)  # refuses what is not an open client
        return self._given

    def run(self, progress: bool = True) -> None:
        """Do the runs that are missing. One that fails is noted in `failures`, and the others go on."""
        folder, needs_stores = self.folder, self.design.is_timed or self.design.keep_stores
        folder.take_over(on_any_cluster=not needs_stores)
        if folder.outdated:
            log.info("Doing %s again: a file or code that they read may have changed.", counted(folder.outdated, "run"))
        for fault, runs in folder.corrected.items():
            log.warning("Doing %s again. The earlier results are from %s.", counted(runs, "run"), fault)
        missing = {run: case for run, (case, _) in self._runs.items() if run not in folder.done}
        whole = {run: case for run, case in missing.items() if case.is_small and not needs_stores}
        self._compile(list(whole.values()))
        folder.claim()
        with self._stack, counting_runs(len(folder.done), len(self._runs), progress) as show:
            self._stack.callback(folder.save_new_runs)
            if whole:
                self._run_whole(whole, lambda: show(self._ended))
            for run in (run for run in missing if run not in whole):
                self._run_stored(run)
                show(self._ended)
        folder.finish()

    @property
    def _ended(self) -> int:
        return len(self.folder.done) + len(self.failures)

    def _fail(self, case: Case, error: RunError) -> None:
        self.failures.append(f"The run with {case} failed: {error}")
        log.warning("%s", self.failures[-1])

    @staticmethod
    def _compile(cases: list[Case]) -> None:
        """Once for each kind of kernel, so that a mistake shows now and local workers find the code in the cache."""
        seen = set()
        for case in cases:
            # Numbers reach a kernel as arguments, so cases that differ only in those share their code.
            kind = digest([label for label in case.labels.values() if isinstance(label, str)])
            if kind not in seen:
                seen.add(kind)
                run = WholeRun.of(case.setup_as_one_tile())
                compile_or_explain(run.kernel().compile, run.job.rule)

    def _entry(self, run: str, digests: dict[str, str], **counts: float) -> Entry:
        case, repeat = self._runs[run]
        scheme, delay = case.workflow.schedule.scheme, case.workflow.latency.delay
        names = {"physics": case.physics, "digests": digests, "case": case.identity, "inputs": case.inputs}
        return Entry(run, case.settings, repeat, scheme, delay, **counts, **names, version=__version__)  # type: ignore[arg-type]

    def _run_whole(self, cases: dict[str, Case], ended: Callable[[], None]) -> None:
        described = {}

        def prepared() -> Iterator[tuple[str, Callable[[], Finished]]]:
            for run, case in cases.items():
                whole = WholeRun.of(setup := case.setup_as_one_tile())
                described[run] = whole.job.layout, {name: values for name, (_, values) in setup.coordinates.items()}
                yield run, whole.run

        for run, result in run_each(self._client, prepared()):
            layout, coordinates = described.pop(run)
            if isinstance(result, RunError):
                self._fail(cases[run], result)
            else:
                entry = self._entry(
                    run,
                    _digests(cases[run].workflow.until, result.events, result.states),
                    tiles=1,
                    cores=1,
                    events=result.events,
                    phases=result.windows,
                    tasks=1,
                    seconds=result.seconds,
                    kernel_cpu=result.kernel_cpu,
                )
                self.folder.add(entry, curves_of(layout, coordinates | result.rows))
            ended()

    def _run_stored(self, run: str) -> None:
        case, client = self._runs[run][0], self._client
        workflow, given = case.workflow, case.workflow.output.store
        store = (
            f"{given.rstrip('/')}/{run}.zarr" if given and is_remote(given) else str(self.folder.path / f"{run}.zarr")
        )
        try:
            with notes_hidden():  # an interrupted run starts again, since its time would mean little
                flow = workflow.replace(output=workflow.output.replace(store=store))
                result = api.run(flow, client, overwrite=True, progress=False)
        except RunError as error:
            if client.status != "running":
                raise
            return self._fail(case, error)
        trace, layout = open_dataset(store, "trace"), read_manifest(Backend(store, read_only=True)).layout
        entry = self._entry(
            run,
            _digests(workflow.until, result.events, _stored_states(store, layout)),
            tiles=round(result.tasks / result.phases),
            cores=max(cluster.cores_of(client), 1),
            events=result.events,
            phases=result.phases,
            tasks=result.tasks,
            seconds=result.seconds,
            kernel_cpu=float(trace.compute_cpu.values[trace.kind.values == ADVANCE].sum()),
        )
        self.folder.add(entry, curves_of(layout, result.dataset))
        self.folder.save()
        if not self.design.keep_stores:
            Backend(store).delete("")
        log.info("[%d/%d] %s: %.2f s", self._ended, len(self._runs), case, result.seconds)
