"""`plan`, `experiment` and `report`."""

import csv
import json
import os
import re
from types import SimpleNamespace

import numpy as np
import pytest
import xarray
from support import StopAfter, command_here, in_browser, run_here, workflow, write_workflow

from gridfas import api
from gridfas.common.spreadsheets import cell
from gridfas.forecast import plan as forecast
from gridfas.forecast import probe
from gridfas.forecast.probe import Measured
from gridfas.planning.setup import Setup
from gridfas.report import run_page
from gridfas.report.timeline import coverage

SWEEP = """
[schedule]
tile = 12
[output]
every = 1
[experiment]
repeats = 2
[experiment.sweep]
latency.delay = [0, "5ms"]
"schedule.scheme" = ["fas", "barrier", "conservative"]
"""


@pytest.fixture
def experiment(tmp_path, client, capsys):
    def start(*more, text=SWEEP):
        file = write_workflow(tmp_path / "sweep.toml", text, until=2)
        return command_here(capsys, "experiment", file, "--scheduler", client.scheduler.address, "--json", *more)

    return start


@pytest.mark.slow
def test_an_interrupted_experiment_goes_on_and_writes_its_table(experiment, tmp_path, monkeypatch):
    started, run = [], api.run

    def counted(*args, **options):
        started.append(args[0])
        if len(started) == 4:
            raise KeyboardInterrupt
        return run(*args, **options)

    monkeypatch.setattr(api, "run", counted)
    assert experiment()[0] == 130
    code, out, _ = experiment()
    assert (code, len(started), json.loads(out)["states_compared"]) == (0, 13, 11 * 4)
    folder = tmp_path / "sweep-results"
    assert sorted(os.listdir(folder)) == ["curves", "experiment.json", "report.html", "results.csv", "results.zarr"]
    rows = list(csv.DictReader((folder / "results.csv").read_text().splitlines()))
    assert len({(row["latency.delay"], row["schedule.scheme"], row["repeat"]) for row in rows}) == len(rows) == 12
    assert len({row["events"] for row in rows}) == 1
    baseline = [
        float(row["slowdown"]) for row in rows if (row["latency.delay"], row["schedule.scheme"]) == ("0.0", "fas")
    ]
    assert np.mean(baseline) == pytest.approx(1)
    assert "All are identical" in (folder / "report.html").read_text()


def test_an_experiment_fails_when_states_differ(experiment, monkeypatch):
    run = api.run
    monkeypatch.setattr(api, "run", lambda flow, *a, **k: run(flow.replace(seed=int(flow.latency.delay > 0)), *a, **k))
    code, _, err = experiment(text='[experiment.sweep]\n"latency.delay" = [0, 0.001]')
    assert code == 1
    assert "Runs that must agree do not" in err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs a table [experiment.sweep]"),
        ('[experiment.sweep]\n"latency.dealy" = [1]', "Did you mean 'delay'?"),
        ('[experiment.sweep]\n"latency.delay" = [0, -1]', "not negative"),
        ('[experiment.sweep]\n"schedule.tile" = [12, 1]', "all frozen rim"),
        ("[experiment.sweep]\nseed = 3", "must be a list"),
        ("[experiment]\nrepeats = 99999\nsweep.seed = [1]", "the limit is 10,000"),
        ('[experiment]\nfolder = "."\nsweep.seed = [1]', "left alone"),
    ],
)
def test_a_bad_experiment_is_refused_before_its_first_run(experiment, tmp_path, text, message):
    code, _, err = experiment(text=text)
    assert (code, os.listdir(tmp_path)) == (2, ["sweep.toml"])
    assert message in err


def test_text_in_a_csv_is_never_a_formula():
    assert [cell(value) for value in ("=1+1", "-x", -1, "fas")] == ["'=1+1", "'-x", -1, "fas"]


def test_coverage_is_the_mean_number_of_open_intervals():
    assert coverage(np.array([0.5, 1.0]), np.array([2.0, 1.25]), np.arange(4.0)).tolist() == [0.5, 1.25, 0]


@pytest.mark.long
@pytest.mark.parametrize("shape", [(60,), (30, 30), (16, 16, 16)])
def test_a_report_is_one_file_with_every_figure(store, capsys, shape):
    run_here(workflow(shape, 3, store=store, tile=8 if len(shape) == 3 else 15, every=1))
    assert command_here(capsys, "report", store)[:2] == (0, f"{store.with_suffix('.html')}\n")
    page = store.with_suffix(".html").read_text()
    assert page.count('<img src="data:image/png') >= 5
    assert not re.search(r"(src|href)=\"(?!data:)", page)


@pytest.mark.long
@pytest.mark.parametrize("tasks", [1, 20])
def test_an_unfinished_run_has_a_report(store, capsys, tasks):
    with pytest.raises(KeyboardInterrupt):
        run_here(workflow(store=store, tile=12), StopAfter(tasks))
    assert command_here(capsys, "report", store)[0] == 0
    assert "not complete" in store.with_suffix(".html").read_text()
    assert command_here(capsys, "report", store, "--out", store / "zarr.json")[0] == 2


@pytest.mark.slow
def test_a_browser_shows_100000_tasks_and_users_text_as_text(tmp_path, monkeypatch):
    store, hostile = tmp_path / "<b>&.zarr", "<script>document.title='$x^'</script>"
    run_here(workflow(store=store, tile=12))
    real, rng = run_page.open_dataset, np.random.default_rng(0)
    trace = real(store, "trace").load()
    trace = trace.isel(task=rng.integers(trace.sizes["task"], size=100_000)).assign_attrs(workers=[hostile] * 200)
    trace = trace.assign(worker=xarray.DataArray(rng.integers(200, size=100_000), dims="task"))
    trace = trace.assign(finished=xarray.DataArray(np.linspace(1, 50, 100_000), dims="task"))
    monkeypatch.setattr(run_page, "open_dataset", lambda store, group=None: trace if group else real(store))
    page = tmp_path / "page.html"
    run_page.write_run_report(str(store), page)
    assert page.stat().st_size < 10_000_000
    assert "<script>document" not in page.read_text()

    shown = in_browser(page, "return [document.title, [...document.images].filter(i => i.naturalWidth > 300).length]")
    assert shown == ["ising: <b>&.zarr", 6]


@pytest.mark.long
def test_plan_measures_and_leaves_nothing_behind(tmp_path, capsys):
    file = write_workflow(tmp_path / "flow.toml", "[schedule]\ntile = 60", until=80, shape="[240, 240]")
    plan = json.loads(command_here(capsys, "plan", file, "--workers", 2, "--json")[1])
    assert (plan["tile"], plan["tiles_per_worker"], os.listdir(tmp_path)) == ([60, 60], 8, ["flow.toml"])
    assert plan["phases"] == pytest.approx(run_here(workflow((240, 240), 80, tile=60)).sizes["phase"], abs=2)
    assert min(plan[key] for key in ("seconds", "hidden_delay", "memory_bytes", "disk_bytes")) > 0


@pytest.fixture
def planned(monkeypatch):
    monkeypatch.setattr(forecast, "measure", lambda *_: Measured(event=1e-8, node=0, byte=0, store_wait=0))
    return lambda workers, *args, **keys: forecast.make_plan(workflow(*args, **keys), workers)


def test_the_forecast_has_a_knee_where_it_says(planned):
    def plan(delay):
        return planned(3, (2064, 2064), 1000, tile=516, latency={"delay": delay})

    base = plan(0)
    assert base["seconds"] == pytest.approx(2064**2 * 1000 * 1e-8 / 3, rel=0.1)
    assert plan(base["hidden_delay"])["seconds"] <= 1.1 * base["seconds"] < plan(1.3 * base["hidden_delay"])["seconds"]
    assert plan(10)["seconds"] == pytest.approx(10 * (base["phases"] - 1), rel=0.05)


@pytest.mark.long
def test_a_thousand_workers_can_be_held_up_by_the_driver(planned, monkeypatch):
    monkeypatch.setattr(forecast.Forecast, "hidden_delay", lambda _: 0.0)  # five more simulations
    plan = planned(1000, (9000, 9000), 200, tile=200, latency={"delay": "200ms"})
    assert plan["seconds"] >= plan["driver_seconds"] > 20 * plan["events"] * 1e-8 / 1000
    assert "driver is the bottleneck" in forecast.describe_plan(plan)


def test_the_default_tile_is_a_slab_for_few_cores_and_a_square_for_many():
    setup = Setup(workflow((4096, 4096), 600, {"name": "heat", "dt": 0.2}, boundary="fixed"))
    few, many = (setup.workload(cores).tiling.counts for cores in (2, 64))
    assert few[0] >= 4 and few[1] == 1
    assert many[0] == many[1] > 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "tile", "scheme"),
    [((256, 96), (128, 96), "fas"), ((256, 256), 128, "fas"), ((64, 48), (32, 48), "conservative")],
)
def test_the_number_of_phases_is_foreseen(shape, tile, scheme):
    until = 200 if scheme == "fas" else 10
    flow = workflow(shape, until, {"name": "horizon"}, tile=tile, scheme=scheme, lst_every=0)
    assert Setup(flow).workload(2).phases == pytest.approx(run_here(flow).sizes["phase"], rel=0.3)


def test_the_probe_tells_events_from_a_slow_layout(monkeypatch):
    now = [0.0]

    def advance(region, patch, budget):
        now[0] += 0.1 + budget * 1e-9
        return patch, budget

    kernel = SimpleNamespace(compile=lambda: None, start=lambda *_: None, advance=advance)
    monkeypatch.setattr(probe, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(probe, "_time_store", lambda *_: (0.0, 0.0))
    setup = Setup(workflow((200, 200), tile=100))
    job = setup.job(load := setup.workload(1), "")
    monkeypatch.setattr(type(job), "kernel", lambda _: kernel)
    assert probe.measure(setup, job, load, 1).event == pytest.approx(1e-9)
