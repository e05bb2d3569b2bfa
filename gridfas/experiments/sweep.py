"""Run every case of an experiment on one cluster, and keep its results on disk as they come."""

import csv
import hashlib
import io
import json
import logging
import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gridfas import api
from gridfas.common.files import is_remote, write_whole
from gridfas.errors import InputError, RunError
from gridfas.experiments.design import Design
from gridfas.planning.resuming import rule_identity
from gridfas.planning.setup import Setup
from gridfas.report.experiment_page import slowdowns, write_experiment_report
from gridfas.runtime.dask import cluster
from gridfas.runtime.progress import notes_hidden
from gridfas.store import journal
from gridfas.store.backend import Backend
from gridfas.store.journal import Entry
from gridfas.store.layout import ADVANCE
from gridfas.store.manifest import read_manifest
from gridfas.store.reader import open_dataset
from gridfas.workflow.workflow import Workflow

log = logging.getLogger("gridfas")

TABLE, REPORT = "results.csv", "report.html"
_FRAMES_COMPARED = 64


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _identities(case: Workflow) -> tuple[str, str]:
    """Digests of the case, and of the part of it that may change a state. Also checks the case."""
    setup = Setup(case)
    load = setup.workload(1)
    setup.check_start()
    described: dict[str, Any] = case.describe() | {"rule": rule_identity(case, setup.rule)}
    described["output"]["store"] = None
    if facts := setup.domain.facts(load):  # its file may have been edited
        described["graph"] = facts["digest"]
    physics = {key: value for key, value in described.items() if key not in ("schedule", "latency", "output", "until")}
    return _digest(described), _digest(physics)


def _state_digests(store: str) -> dict[str, str]:
    dataset, layout = open_dataset(store), read_manifest(Backend(store, read_only=True)).layout
    fields = sorted(str(name) for name, data in dataset.data_vars.items() if data.dims[0] == "time" and data.ndim > 1)
    times = dataset.time.values
    digests = {f"count of events up to time {times[-1]}": str(int(dataset.events.sum()))}
    for frame in {*range(min(len(times), _FRAMES_COMPARED)), len(times) - 1} if fields else ():
        digest = hashlib.sha256()
        for name, chunk in ((name, chunk) for name in fields for chunk in layout.chunks()):
            digest.update(np.ascontiguousarray(dataset[name][(frame, *layout.box(chunk).slices)]).data)
        digests[f"state at time {times[frame]}"] = digest.hexdigest()[:16]
    return digests


def _setting(description: Any, key: str) -> Any:
    for part in key.split("."):
        description = description.get(part) if isinstance(description, dict) else None
    return description


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula is marked as text."""
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False)
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def _table(entries: list[Entry], keys: list[str]) -> bytes:
    text, plain = io.StringIO(), ("repeat", "tiles", "cores", "events", "phases", "tasks", "seconds")
    writer = csv.writer(text)
    writer.writerow([*map(_cell, keys), *plain, "events_per_second", "slowdown", "busy_share", "run"])
    for entry, slowdown in zip(entries, slowdowns(entries), strict=True):
        derived = (entry.events / entry.seconds, slowdown, entry.kernel_cpu / entry.seconds / entry.cores)
        values = (*(entry.settings.get(key) for key in keys), *(getattr(entry, name) for name in plain), *derived)
        writer.writerow([*map(_cell, values), entry.run])
    return text.getvalue().encode()


def _earlier_entries(folder: Path, overwrite: bool) -> list[Entry]:
    if (folder / journal.NAME).is_file():
        return [] if overwrite else journal.read(folder)
    if os.path.lexists(folder) and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not an experiment's folder, so it is left alone. Choose another.")
    return []


@notes_hidden()
def _run_case(design: Design, case: Workflow, run: str, client: Any) -> tuple[api.Result, float, dict[str, str]]:
    given = case.output.store
    store = f"{given.rstrip('/')}/{run}.zarr" if given and is_remote(given) else str(design.folder / f"{run}.zarr")
    # An interrupted run starts again, since its time would mean little.
    result = api.run(case.replace(output=case.output.replace(store=store)), client, overwrite=True)
    trace = open_dataset(store, "trace")
    kernel_cpu, digests = float(trace.compute_cpu.values[trace.kind.values == ADVANCE].sum()), _state_digests(store)
    if not design.keep_stores:
        Backend(store).delete("")
    return result, kernel_cpu, digests


def run_experiment(design: Design, workers: int | None, scheduler: str | None, overwrite: bool) -> dict[str, Any]:
    local_workers, folder = cluster.local_worker_count(workers, scheduler), design.folder
    cases = {identity: case for case in design.cases for identity in [_identities(case)]}
    known = {entry.run: entry for entry in _earlier_entries(folder, overwrite)}
    where = "cluster" if scheduler else local_workers
    # Repeats go outermost, so that a machine's drift falls on every case alike.
    runs = {
        f"run-{_digest([name, where, n])}": (case, physics, n)
        for n in range(design.repeats)
        for (name, physics), case in cases.items()
    }
    write_whole(folder / journal.NAME, journal.dump(list(known.values())))
    with ExitStack() as stack:
        client = None
        for number, (run, (case, physics, repeat)) in enumerate(runs.items(), 1):
            settings = {key: _setting(case.describe(), key) for key in design.keys}
            if run in known:
                known[run] = replace(known[run], settings=settings)
                continue
            client = client or stack.enter_context(
                cluster.remote_client(scheduler) if scheduler else cluster.local_client(local_workers)
            )
            result, kernel_cpu, digests = _run_case(design, case, run, client)
            known[run] = Entry(
                run,
                settings,
                repeat,
                case.schedule.scheme,
                case.latency.delay,
                round(result.tasks / result.phases),
                max(cluster.cores_of(client), 1),
                result.events,
                result.phases,
                result.tasks,
                result.seconds,
                kernel_cpu,
                physics,
                digests,
            )
            write_whole(folder / journal.NAME, journal.dump(list(known.values())))
            write_whole(folder / TABLE, _table([known[name] for name in runs if name in known], design.keys))
            described = ", ".join(f"{key} = {value}" for key, value in settings.items())
            log.info("[%d/%d] %s: %.2f s", number, len(runs), described, result.seconds)
    entries = [known[run] for run in runs]
    write_whole(folder / journal.NAME, journal.dump(entries))
    write_whole(folder / TABLE, _table(entries, design.keys))
    write_experiment_report(folder, folder / REPORT)
    compared, problems = journal.disagreements(entries)
    if problems:
        raise RunError(f"Runs that must agree do not. {problems[0]} See {folder / REPORT}.")
    return {
        "runs": len(entries),
        "states_compared": compared,
        "csv": str(folder / TABLE),
        "report": str(folder / REPORT),
    }
