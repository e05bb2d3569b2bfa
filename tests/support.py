"""Ways to run workflows in tests."""

import json
import math
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest

import gridfas
from gridfas.planning.run_plan import plan_run
from gridfas.runtime.executor import InProcess, Joined
from gridfas.runtime.launch import launch
from gridfas.workflow.workflow import from_table

ROOT = Path(__file__).parent.parent
ISING = {"name": "ising", "temperature": 2.5}
COMMAND = [sys.executable, "-m", "gridfas"]
# Thousands of tiny runs spend a fifth of their time in a disk's file system. Named stores still go to one.
_IN_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) and shutil.disk_usage("/dev/shm").free > 2e9 else None


def workflow(shape=(24, 24), until=10.0, model=ISING, store=None, **keys):
    """Other keys are given as in `schedule__tile=12`; `tile`, `scheme` and the like need no table."""
    tables = {"tile": "schedule", "window": "schedule", "scheme": "schedule", "boundary": "lattice"}
    tables |= {"every": "output", "lst_every": "output"}
    overrides = {f"{tables[key]}.{key}" if key in tables else key.replace("__", "."): v for key, v in keys.items()}
    table = {"seed": 1, "until": until, "model": model, "output": {"store": store}}
    return from_table(table | ({"lattice": {"shape": shape}} if shape else {}), overrides)


class Shuffled(InProcess):
    """The real tasks on the real store, in a random order. `hold` keeps tasks back while others can run."""

    def __init__(self, order=0, hold=lambda task: False, after=lambda task: None):
        super().__init__()
        self.news = [Joined("many", "many", 1000)]
        self.random, self.hold, self.after, self.done = random.Random(order), hold, after, []

    def wait(self, seconds):
        self.random.shuffle(self.queue)
        self.queue.sort(key=lambda entry: self.hold(entry[0]))
        news = super().wait(min(seconds, 0.002))
        for task in (item.task for item in news if hasattr(item, "task")):
            self.done.append(task)
            self.after(task)
        return news


def run_here(flow, executor=None, resume=False, overwrite=False, load=True):
    """Run through the driver and the store, without Dask, and load the dataset."""
    with tempfile.TemporaryDirectory(dir=_IN_MEMORY) as scratch:
        if flow.output.store is None:
            flow = flow.replace(output=flow.output.replace(store=f"{scratch}/run.zarr"))
        plan = plan_run(flow, lambda: 2, resume, overwrite)
        launch(plan, lambda tiles: nullcontext(executor or Shuffled()))
        return gridfas.open_dataset(plan.location).load() if load else None


def serial(flow):
    return run_here(flow.replace(schedule={"scheme": "serial"}, latency={}, output=flow.output.replace(store=None)))


def assert_same_states(found, expected):
    """Compare every variable along `time` or `measured` bit for bit, and their labels, and the number of events."""
    names = [name for name, variable in expected.variables.items() if {"time", "measured"} & set(variable.dims)]
    assert set(names) <= set(found.variables)
    for name in names:
        assert found[name].dims == expected[name].dims, name
        np.testing.assert_array_equal(found[name].values, expected[name].values, err_msg=name, strict=True)
        assert not np.isnan(found[name].values).any()
    for dimension in {dimension for name in names for dimension in expected[name].dims}:
        np.testing.assert_array_equal(found[dimension].values, expected[dimension].values, err_msg=dimension)
    assert found.events.sum() == expected.events.sum()


def assert_cut_and_run(run):
    """Check that a run could show a fault in tiling: it has several tiles, events in several phases, and a change."""
    assert math.prod(run.attrs["gridfas"]["tiles"]) > 1, "the run has one tile"
    assert np.count_nonzero(run.events) > 1, "no two phases have events"
    fields = [values for values in run.data_vars.values() if "time" in values.dims and values.ndim > 1]
    assert any((values[0] != values[-1]).any() for values in fields), "no field has changed"


def assert_tiles_give_the_serial_states(flow, executor=None):
    """Run a workflow, check that it is really cut and really runs, and compare it with the serial reference.

    Returns the dataset of the tiled run.
    """
    found = run_here(flow, executor)
    assert_same_states(found, serial(flow))
    assert_cut_and_run(found)
    return found


def assert_agrees(samples, expected, *, largest_error, sigmas=4.0):
    """Check that the mean of independent samples (along axis 0) is within `sigmas` standard errors of `expected`.

    The standard error must be below `largest_error`, since samples that scatter widely agree with anything.
    """
    samples = np.asarray(samples, float)
    mean = samples.mean(axis=0)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert np.all(error < largest_error), f"the standard error {error} is not below {largest_error}"
    assert np.all(np.abs(mean - expected) <= sigmas * error), f"{mean} ± {error} is not {expected}"


class StopAfter(Shuffled):
    """Ctrl-C after a number of tasks."""

    def __init__(self, tasks, order=0):
        super().__init__(order, after=self._count)
        self.tasks = tasks

    def _count(self, task):
        if len(self.done) >= self.tasks:
            raise KeyboardInterrupt


def command(*args, **options):
    return subprocess.run([*COMMAND, *map(str, args)], capture_output=True, text=True, timeout=240, **options)


def command_here(capsys, *args):
    """The CLI in this process: its exit code, standard output and standard error."""
    import logging
    from unittest.mock import patch

    from gridfas.cli import main

    log = logging.getLogger("gridfas")
    capsys.readouterr()
    with (
        patch.object(sys, "argv", ["gridfas", *map(str, args)]),
        patch.multiple(log, handlers=[], propagate=True),
    ):
        try:
            main()
        except SystemExit as stop:
            return stop.code, *capsys.readouterr()


def wait_until(condition, seconds=120.0):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


def committed_phases(store):
    root = Path(store) / "zarr.json"
    checkpoints = json.loads(root.read_text())["attributes"]["gridfas"]["checkpoints"] if root.exists() else []
    return checkpoints[-1]["phases"] if checkpoints else 0


def files_of(store):
    return {str(path.relative_to(store)): path.read_bytes() for path in Path(store).rglob("*") if path.is_file()}


def write_workflow(path, text="", until=10, shape="[24, 24]"):
    model = '[model]\nname = "ising"\ntemperature = 2.5\n'
    path.write_text(f"seed = 1\nuntil = {until}\n{model}[lattice]\nshape = {shape}\n{text}")
    return path


def in_browser(page, script):
    """Open a page in Chromium, run the body of an async function in it, and return what that returns."""
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium on PATH")
    report = "document.body.textContent = 'RESULT ' + encodeURIComponent(JSON.stringify(result))"
    probed = page.with_name("probed.html")
    probed.write_text(
        page.read_text() + f"<script>onload = () => (async () => {{{script}}})().then(result => {report})</script>"
    )
    quiet = ["--disable-gpu", "--disable-background-networking", "--disable-component-update", "--no-first-run"]
    flags = [
        "--headless",
        *quiet,
        f"--user-data-dir={page.parent / 'profile'}",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    flags += ["--virtual-time-budget=60000", "--dump-dom"]
    shown = subprocess.run([browser, *flags, probed.as_uri()], capture_output=True, text=True, timeout=120)
    return json.loads(unquote(shown.stdout.partition("<body>RESULT ")[2].partition("<")[0]))
