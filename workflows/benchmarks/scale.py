"""Memory and time, as a run grows longer and as a lattice grows larger."""

import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path

import numpy as np
import psutil
from distributed import Client
from measuring import finished, interleaved, ratios, show, workflow

import gridfas
from gridfas.cli.status import read_status
from gridfas.runtime.dask.cluster import local_client

_TASKS = 100_000


def _high_water_megabytes(pid: int) -> float:
    """Linux only."""
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3


def larger(options: Namespace) -> None:
    peaks: dict[int, list[float]] = {2064: [], 6528: []}

    def nanoseconds(side: int) -> float:
        flow = workflow((side, side), 50, schedule={"tile": 516})
        with local_client(2) as client, finished(flow, client) as result:
            peaks[side].append(max(map(_high_water_megabytes, client.run(os.getpid).values())))
            return result.seconds / result.events * 1e9

    found = interleaved({f"{side}²": lambda side=side: nanoseconds(side) for side in peaks}, options.repeats)
    for (name, samples), peak in zip(found.items(), peaks.values(), strict=True):
        show(f"{name}: time an event", samples, "ns")
        show(f"{name}: a worker's peak memory", peak, "MB")
    show("ten times the nodes: time an event", ratios(*reversed(found.values())), "×", most=1.2)
    show("ten times the nodes: peak memory", ratios(*reversed(peaks.values())), "×", most=1.2)


def _pieces(store: Path) -> int:
    return sum(len(files) for _, _, files in os.walk(store / "exchange"))


def longer(_: Namespace) -> None:
    """On an ordinary scheduler and workers, each a process of its own."""
    dask, quiet = [sys.executable, "-m", "dask"], ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    lean = {"env": os.environ | {"DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH": "0"}, **silent}  # as deploy/ sets
    with tempfile.TemporaryDirectory() as folder:
        address, store, file = f"{folder}/dask.json", Path(folder, "run.zarr"), Path(folder, "flow.toml")
        until = round(_TASKS / 100 * 0.45 * 40)
        file.write_text(f'until = {until}\nmodel.name = "horizon"\nlattice.shape = [4000]\nschedule.tile = 40\n')
        run = [sys.executable, "-m", "gridfas", "run", str(file), "--out", str(store), "--scheduler", address]
        processes = {
            "scheduler": subprocess.Popen(
                [*dask, "scheduler", "--port", "0", "--scheduler-file", address, *quiet], **lean
            )
        }
        try:
            for name in ("worker 0", "worker 1"):
                worker = [*dask, "worker", "--scheduler-file", address, "--no-nanny", "--nthreads", "1", *quiet]
                processes[name] = subprocess.Popen(worker, **lean)
            with Client(scheduler_file=address) as client:
                client.wait_for_workers(2)
            driver = processes["driver"] = subprocess.Popen(run, **lean)
            samples = []
            while time.sleep(3) or driver.poll() is None:
                if (store / "zarr.json").exists():
                    sizes = [psutil.Process(process.pid).memory_info().rss for process in processes.values()]
                    samples.append([100 * read_status(str(store), False)["phases"], _pieces(store), *sizes])
            began = time.perf_counter()
            subprocess.run([*run, "--resume", "--set", f"until={until + 1}"], check=True, **silent)
            extended = time.perf_counter() - began
        finally:
            for process in processes.values():
                process.kill()
        trace = gridfas.open_dataset(store, "trace")
        show("tasks", [int((trace.kind == 0).sum())], "", least=_TASKS)
        show("tasks a second", [trace.sizes["task"] / float(trace.finished[-1])], "")
    tasks, pieces, *sizes = np.array(samples[len(samples) // 10 : -1]).T  # after the first tenth's warming up
    for name, size in zip(processes, sizes, strict=True):
        show(f"growth of the {name}", [np.polyfit(tasks, size, 1)[0]], "B/task", most=1000)
    early, late = np.array_split(pieces, 2)
    show("pieces in the exchange, second half over first", [late.mean() / early.mean()], "×", most=1.2)
    show("extending the finished run, command to exit", [extended], "s")
