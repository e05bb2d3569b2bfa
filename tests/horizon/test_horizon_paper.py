"""`gridfas paper`: its statistics, its verdicts, its folder, and the quick run itself."""

import numpy as np
import pytest
import xarray as xr
from support import command_here, files_of

import gridfas
from gridfas.geometry.lattice.boxes import Grid
from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.horizon.paper.estimates import Claim, Estimate, jackknife, mean_of
from gridfas.horizon.paper.experiments import FULL, QUICK, ensembles
from gridfas.horizon.paper.folder import drafting
from gridfas.horizon.paper.measures import growth_exponent
from gridfas.horizon.paper.waiting import busy_share


@pytest.mark.parametrize(
    ("ours", "options", "verdict"),
    [
        ((1.02, 0.01), {}, "agrees"),
        ((1.04, 0.01), {}, "differs"),
        ((1.04, 0.01), {"expected_error": 0.01}, "agrees"),
        ((0.93, 0.01), {"slack": 0.05}, "agrees"),
        ((1.0, 0.5), {}, "inconclusive"),
        ((np.nan, np.nan), {}, "inconclusive"),
        ((0.98, 0.02), {"rival": 0.95}, "inconclusive"),
        ((0.9, 0.01), {"relation": "<"}, "agrees"),
        ((0.99, 0.01), {"relation": "<"}, "inconclusive"),
        ((1.1, 0.01), {"relation": "<"}, "differs"),
        ((0.5, 0.01), {"relation": "≤"}, "agrees"),
        ((1.1, 0.01), {"relation": "≤"}, "differs"),
    ],
)
def test_verdicts_follow_from_the_numbers(ours, options, verdict):
    assert Claim("x", "1", 1.0, Estimate(*ours), **options).verdict == verdict


def test_jackknife_errors_of_independent_means_add_in_quadrature():
    a, b = np.random.default_rng(1).normal(size=(2, 12))
    expected = (a.mean() - b.mean(), np.hypot(mean_of(a).error, mean_of(b).error))
    assert jackknife(np.subtract, a, b) == pytest.approx(expected)


@pytest.mark.parametrize("beta", [1 / 4, 1 / 3])
def test_the_growth_exponent_ignores_a_constant_width(beta):
    times = np.arange(1, 3000)
    assert growth_exponent(times, [50 + times ** (2 * beta)] * 2, 30).value == pytest.approx(beta, abs=1e-4)


@pytest.mark.parametrize(("tiles", "delay", "share"), [(2, 0, 1), (2, 1, 1 / 2), (2, 4, 1 / 5), (16, 4, 1)])
def test_busy_share_meets_its_bound_for_equal_tasks(tiles, delay, share):
    tiling = LatticeTiling(Grid((8 * tiles,), (None,)), (tiles,))
    assert busy_share(tiling, np.ones((200, tiles)), 2, delay) == pytest.approx(share, rel=0.01)


@pytest.mark.parametrize("scale", [FULL, QUICK])
def test_no_two_runs_share_a_seed(scale):
    seeds = [seed for ensemble in ensembles(scale).values() for seed in ensemble.seeds]
    assert len(seeds) == len(set(seeds))


def publish(folder, chunk):
    with drafting(folder) as draft:
        (draft / "index.html").write_text(chunk)
        for store in ("data.zarr", "run.zarr"):
            (draft / store).mkdir()
            (draft / store / chunk).write_text(chunk)


def test_a_second_run_replaces_only_its_own_files(tmp_path):
    publish(tmp_path, "old")
    (tmp_path / "notes.txt").write_text("mine")
    publish(tmp_path, "new")
    shown = {name for name in files_of(tmp_path) if not name.startswith(".gridfas")}
    assert shown == {"index.html", "data.zarr/new", "run.zarr/new", "notes.txt"}


@pytest.mark.parametrize("name", ["index.html", "data.zarr/mine", ".gridfas-paper.json"])
@pytest.mark.parametrize("has_results", [False, True])
def test_a_users_file_in_the_way_is_left_alone(tmp_path, capsys, name, has_results):
    if has_results:
        publish(tmp_path, "old")
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("my own work")
    before = files_of(tmp_path)
    code, _, error = command_here(capsys, "paper", "--quick", "--out", tmp_path)
    assert (code, files_of(tmp_path)) == (2, before)
    assert name in error


def test_an_interrupted_run_keeps_the_earlier_results(tmp_path):
    publish(tmp_path, "old")
    before = files_of(tmp_path)
    with pytest.raises(KeyboardInterrupt), drafting(tmp_path) as draft:
        (draft / "index.html").write_text("half")
        raise KeyboardInterrupt
    assert files_of(tmp_path) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--workers", 0], "workers"),
        (["--workers", 1, "--scheduler", "scheduler.json"], "not both"),
        (["--out", "s3://bucket/paper"], "local folder"),
        (["--out", "file/below"], "Cannot write"),
    ],
)
def test_bad_options_start_nothing(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    code, _, error = command_here(capsys, "paper", *arguments)
    assert code == 2 and message in error
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.slow
def test_the_quick_run_judges_the_paper(tmp_path, capsys):
    code, printed, _ = command_here(capsys, "paper", "--quick", "--workers", 1, "--out", tmp_path)
    assert code == 0
    table = xr.open_zarr(tmp_path / "data.zarr", consolidated=False).to_dataframe()
    page = (tmp_path / "index.html").read_text(encoding="utf-8")
    assert all(claim in printed for claim in table.index) and page.count("<figure>") == 13

    def verdicts(*beginnings):
        found = [table.verdict[table.index.str.startswith(beginning)] for beginning in beginnings]
        assert all(len(some) for some in found)
        return {verdict for some in found for verdict in some}

    holds = ("Utilisation", "First freeze", "Second freeze", "Plateau", "Mean LST", "The width oscillates", "Range")
    holds += ("2D pyramid", "2D, shifts of ℓ/3", "Frozen slope is E[", "Clocks in", "Spins of", "The same, ")
    assert verdicts(*holds) == {"agrees"}
    fails = ("2D, shifts of ℓ/2", "Frozen slope is the mean increment, uniform", "Critical", "Mean of Θ(−φᵢ)Θ(−")
    assert verdicts(*fails, "Compute never waits: busy share of 2 workers on 2 ") == {"differs"}
    assert "differs" not in verdicts("Growth exponent")

    saved = xr.open_zarr(tmp_path / "data.zarr", group="saw", consolidated=False)
    np.testing.assert_array_equal(gridfas.open_dataset(tmp_path / "run.zarr").lst[:10], saved.lst[0])
