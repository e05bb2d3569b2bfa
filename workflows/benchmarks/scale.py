"""Measure memory and time, as a lattice grows larger and as a run grows longer. This needs Linux."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from distributed import Client
from harness import Options, interleaved, ratios, result_of, seconds_of, show, workflow

import gridfas
from gridfas.cli.status import read_status
from gridfas.runtime.dask.cluster import local_client
from gridfas.store.layout import ADVANCE

_SMALL_SIDE = 2064
_LARGE_SIDE = 6528  # which gives ten times the nodes

_TASKS = 100_000
_TILES = 100
_TILE = 40
_UNTIL = round(_TASKS / _TILES * 0.45 * _TILE)  # a phase gains less than 0.45 of a tile's length in time
_LONG_RUN = f"""
until = {_UNTIL}
model.name = "horizon"
lattice.shape = [{_TILES * _TILE}]
schedule.tile = {_TILE}
"""

Processes = dict[str, subprocess.Popen[bytes]]


class _Cost(NamedTuple):
    """The wall time of an event, and the most memory that a worker held."""

    nanoseconds: float
    megabytes: float


class _Sample(NamedTuple):
    """The tasks done so far, the pieces in the exchange, and each process's resident bytes."""

    tasks: int
    pieces: int
    memory: dict[str, int]


def _peak_megabytes(pid: int) -> float:
    """Return the most memory that a process has held."""
    status = Path(f"/proc/{pid}/status").read_text()
    kilobytes = status.split("VmHWM:")[1].split()[0]
    return int(kilobytes) / 1e3


def _cost(side: int) -> _Cost:
    """Run 2D Ising in tiles of one size, on two new workers."""
    with local_client(2) as client:
        result = result_of(workflow((side, side), 50, schedule={"tile": 516}), client)
        peak = max(map(_peak_megabytes, client.run(os.getpid).values()))
    return _Cost(result.seconds / result.events * 1e9, peak)


def larger(options: Options) -> None:
    """Compare a lattice with one that has ten times the nodes."""
    found = interleaved({side: partial(_cost, side) for side in (_SMALL_SIDE, _LARGE_SIDE)}, options.rounds)
    times = {side: [cost.nanoseconds for cost in costs] for side, costs in found.items()}
    peaks = {side: [cost.megabytes for cost in costs] for side, costs in found.items()}
    for side in found:
        show(f"{side}²: time an event", times[side], "ns")
        show(f"{side}²: a worker's peak memory", peaks[side], "MB")
    show("ten times the nodes: time an event", ratios(times[_LARGE_SIDE], times[_SMALL_SIDE]), "×", most=1.2)
    show("ten times the nodes: peak memory", ratios(peaks[_LARGE_SIDE], peaks[_SMALL_SIDE]), "×", most=1.2)


def _start(*arguments: str) -> subprocess.Popen[bytes]:
    """Start a Python module silently, with Dask's low-level logs off, as in deploy/."""
    environment = os.environ | {"DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH": "0"}
    command = [sys.executable, "-m", *arguments]
    return subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


@contextmanager
def _ordinary_cluster(scheduler_file: str) -> Iterator[Processes]:
    """Run Dask's own scheduler and two of its workers, and yield their processes by name."""
    shared = ["--scheduler-file", scheduler_file, "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    processes = {"scheduler": _start("dask", "scheduler", "--port", "0", *shared)}
    try:
        for name in ("worker 0", "worker 1"):
            processes[name] = _start("dask", "worker", "--no-nanny", "--nthreads", "1", *shared)
        with Client(scheduler_file=scheduler_file) as client:
            client.wait_for_workers(2)
        yield processes
    finally:
        for process in processes.values():
            process.kill()


def _watch(store: Path, processes: Processes) -> list[_Sample]:
    """Take a sample every few seconds until the driver ends."""
    samples = []
    while processes["driver"].poll() is None:
        if (store / "zarr.json").exists():
            memory = {name: psutil.Process(process.pid).memory_info().rss for name, process in processes.items()}
            tasks = _TILES * read_status(str(store), verify=False)["phases"]
            pieces = sum(len(files) for _, _, files in os.walk(store / "exchange"))
            samples.append(_Sample(tasks, pieces, memory))
        time.sleep(3)
    return samples


def _show_growth(samples: list[_Sample]) -> None:
    """Print how memory and the exchange grow with the tasks."""
    steady = samples[len(samples) // 10 : -1]  # without warming up and closing down
    tasks = [sample.tasks for sample in steady]
    for name in steady[0].memory:
        slope, _ = np.polyfit(tasks, [sample.memory[name] for sample in steady], 1)
        show(f"growth of the {name}", [slope], "B/task", most=1000)
    early, late = np.array_split([sample.pieces for sample in steady], 2)
    show("pieces in the exchange, second half over first", [late.mean() / early.mean()], "×", most=1.2)


def longer(_: Options) -> None:
    """Measure a run of very many tiny tasks, and then extending it."""
    with tempfile.TemporaryDirectory() as folder:
        scheduler_file = f"{folder}/dask.json"
        store = Path(folder, "run.zarr")
        file = Path(folder, "flow.toml")
        file.write_text(_LONG_RUN)
        run = ["gridfas", "run", str(file), "--out", str(store), "--scheduler", scheduler_file]

        def extend() -> None:
            if _start(*run, "--resume", "--set", f"until={_UNTIL + 1}").wait():
                raise RuntimeError("The long run could not be extended.")

        with _ordinary_cluster(scheduler_file) as processes:
            processes["driver"] = _start(*run)
            samples = _watch(store, processes)
            extending = seconds_of(extend)
        trace = gridfas.open_dataset(store, "trace")
        show("tasks", [int((trace.kind == ADVANCE).sum())], least=_TASKS)
        show("tasks a second", [trace.sizes["task"] / float(trace.finished[-1])])
    _show_growth(samples)
    show("extending the finished run, command to exit", [extending], "s")
