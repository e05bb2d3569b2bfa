import re

import dask.array
import numpy as np
import pytest
import xarray
import zarr
from scipy import stats
from support import StopAfter, assert_same_states, run_here, workflow

import gridfas

HEAT = {"name": "heat", "dt": 0.1}
VALUES = np.arange(24 * 20).reshape(24, 20) / 8


def start_from(given, shape=VALUES.shape, model=HEAT, field="u"):
    return run_here(workflow(shape, 0.1, model, initial={field: given}, tile=max(*shape, 6) // 2))[field][0].values


def saved(folder, kind):
    path, labelled = folder / f"start.{kind}", xarray.Dataset({"heat": (("y", "x"), VALUES.T)})
    if kind == "npy":
        np.save(path, VALUES)
    elif kind == "array.zarr":
        zarr.save_array(path, VALUES)
    elif kind == "zarr":
        labelled.to_zarr(path, consolidated=False)
    elif kind == "nc":
        labelled.to_netcdf(path)
    else:
        np.savetxt(path, VALUES, delimiter="," if kind == "csv" else " ")
    return path


@pytest.mark.parametrize("kind", ["npy", "array.zarr", "zarr", "nc", "csv", "txt.gz"])
def test_from_a_file(tmp_path, kind):
    np.testing.assert_array_equal(start_from(saved(tmp_path, kind)), VALUES)


@pytest.mark.parametrize(
    "given",
    [
        VALUES,
        VALUES.tolist(),
        dask.array.from_array(VALUES, chunks=7),
        xarray.DataArray(VALUES.T, dims=("y", "x")),
        lambda x, y: (20 * x + y) / 8,
    ],
    ids=["numpy", "list", "dask", "xarray", "function"],
)
def test_from_python(given):
    np.testing.assert_array_equal(start_from(given), VALUES)


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffa,b\r\n1.5,-2\r\n3,4e0\r\n\r\n",
        "Run 7\n\nsep=;\na;b\n1,5;−2\n;\n3;4\n",
        '# made today\n"1.5","-2",\n"3","4",\n',
        "1.5\t-2\n3\t4",
        "  1.5   -2\n  3.0    4\n",
    ],
)
def test_text_files_as_people_save_them(tmp_path, text):
    (tmp_path / "u.csv").write_text(text, encoding="utf-16" if "Run" in text else "utf-8", newline="")
    assert start_from(tmp_path / "u.csv", (2, 2)).tolist() == [[1.5, -2], [3, 4]]


@pytest.mark.parametrize(
    ("given", "law"),
    [({"uniform": [-1, 3]}, stats.uniform(-1, 4)), ({"normal": [5, 2]}, stats.norm(5, 2)), ("random", stats.uniform())],
)
def test_from_a_distribution(given, law):
    assert stats.kstest(start_from(given, (200, 200)).ravel(), law.cdf).pvalue > 1e-3


def test_a_weighted_choice():
    values = start_from({"choice": [0, 1, 7], "weights": [1, 0, 3]}, (200, 200))
    assert set(np.unique(values)) == {0, 7}
    assert stats.binomtest(int((values == 7).sum()), values.size, 0.75).pvalue > 1e-3


@pytest.mark.long
def test_a_large_array_is_read_a_part_at_a_time():
    class Lazy:
        shape, largest = (1700, 1500), 0

        def __getitem__(self, where):
            x, y = np.ogrid[where]
            self.largest = max(self.largest, x.size * y.size)
            return x + y / 2048

    lazy = Lazy()
    np.testing.assert_array_equal(start_from(lazy, lazy.shape), np.add.outer(np.arange(1700), np.arange(1500) / 2048))
    assert lazy.largest <= 1_200_000


def test_stop_change_a_parameter_and_go_on(store, tmp_path):
    first = run_here(workflow(store=store, every=2))
    keys = {"initial__spin": store, "model__temperature": 1.0, "tile": 12}
    with pytest.raises(KeyboardInterrupt):
        run_here(workflow(store=tmp_path / "second", **keys), StopAfter(2))
    expected = run_here(workflow(**keys))
    np.testing.assert_array_equal(expected.spin[0], first.spin[-1])
    with pytest.raises(gridfas.InputError, match="would be replaced by this run"):
        run_here(workflow(store=store, **keys), overwrite=True)
    with pytest.raises(gridfas.InputError, match="is not finished"):
        run_here(workflow(initial__spin=tmp_path / "second"))
    store.rename(tmp_path / "gone")  # the second store holds its own start
    assert_same_states(run_here(workflow(store=tmp_path / "second", **keys), resume=True), expected)


def with_hole(value):
    spins = np.ones((24, 20))
    spins[3, 17] = value
    return spins


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.ones((20, 24)), "has shape (20, 24), but the lattice has (24, 20)"),
        (with_hole(0), "the value at (3, 17) is 0.0, but it must be one of -1, 1"),
        (with_hole(np.nan), "the value at (3, 17) is nan"),
        (lambda x: x, "TypeError"),
        ({"uniform": [0, 1]}, "holds whole numbers"),
        ({"choise": [1]}, "Did you mean 'choice'?"),
        ({"choice": [1, -1], "weights": [1]}, "one weight for each choice"),
        ("1,1\n1\n1,1\n", "line 2: there are 1 values here"),
        ("1,1\n1,up\n", "line 2: 'up' is not a plain number"),
        ("1,x\n1,1\n", "line 1: 'x' is not a plain number"),
    ],
)
def test_a_bad_start_is_named(tmp_path, given, message):
    if isinstance(given, str):
        (tmp_path / "spin.csv").write_text(given)
        given = tmp_path / "spin.csv"
    with pytest.raises(gridfas.InputError, match=r"^initial\.spin.*" + re.escape(message)):
        start_from(given, model={"name": "ising", "temperature": 1}, field="spin")
