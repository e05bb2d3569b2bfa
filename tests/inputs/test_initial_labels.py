"""Axes, sublattices and species of an initial state are matched by name."""

import boto3
import networkx as nx
import numpy as np
import pytest
import xarray
import zarr
from clusters import Processes, s3_environment
from support import ROOT, command_here, run_here, workflow

import gridfas
from gridfas.geometry.lattice.boxes import Box
from gridfas.planning.setup import Setup

HEAT = {"name": "heat", "dt": 0.1}
OLD = ["*", "CO", "O"]
FLAGS = {"flag_values": [0, 1, 2], "flag_meanings": "* CO O"}
CUBE = np.arange(24.0).reshape(2, 3, 4)
CELLS = np.array([1, -1]) * np.ones((3, 4, 1), int)  # A is up and B is down
CELLS[0, 1, 0] = -1


def reactions(*species):
    return {
        "name": "reactions",
        "species": species,
        "process": [{"change": f"{species[0]} -> {species[1]}", "rate": 1}],
    }


def start_of(flow):
    setup = Setup(flow)
    (values,) = setup.initial_state(Box((0,) * len(setup.space.shape), setup.space.shape)).values()
    return values


def names_at_start(given, species, shape=(4,), **keys):
    return np.array(species)[start_of(workflow(shape, 1, reactions(*species), initial__state=given, **keys))].tolist()


def spins_at_start(given, **lattice):
    keys = {f"lattice__{key}": value for key, value in (lattice or {"kind": "honeycomb"}).items()}
    return start_of(workflow((3, 4), initial__spin=given, **keys))


def saved(array, kind, folder):
    path = folder / f"start.{kind}"
    if kind == "nc":
        array.to_netcdf(path)
    elif kind == "zarr":
        array.to_dataset().to_zarr(path, consolidated=False)
    elif kind == "array.zarr":
        zarr.create_array(path, data=array.values, dimension_names=array.dims, attributes=array.attrs)
    return array if kind == "xarray" else path


@pytest.mark.parametrize("kind", ["xarray", "nc", "zarr", "array.zarr"])
@pytest.mark.parametrize("on_graph", [False, True])
def test_species_in_another_order(tmp_path, caplog, kind, on_graph):
    array = xarray.DataArray([2, 1, 0, 2], dims="node" if on_graph else "x", attrs=FLAGS, name="state")
    keys = {"shape": None, "graph": nx.path_graph(4)} if on_graph else {}
    assert names_at_start(saved(array, kind, tmp_path), ["O", "N", "*", "CO"], **keys) == ["O", "CO", "*", "O"]
    assert ("WARNING" in caplog.text) == (kind == "xarray")  # whose labels may have outlived arithmetic


def test_an_array_that_was_derived_from_a_state_is_not_renumbered_in_silence(tmp_path, caplog):
    states = xarray.DataArray([[2, 1, 0, 2]], dims=("time", "x"), attrs=FLAGS, name="state")
    state = xarray.open_zarr(saved(states, "zarr", tmp_path), chunks=None, consolidated=False).state
    other_order = ["*", "O", "CO"]
    assert names_at_start(state[-1], other_order) == ["O", "CO", "*", "O"]
    assert "WARNING" not in caplog.text
    only_oxygen = state[-1].copy(data=[1, 0, 0, 1])
    names_at_start(only_oxygen, other_order)
    assert "1 (CO) becomes 2 and 2 (O) becomes 1" in caplog.text
    assert names_at_start(only_oxygen.values, other_order) == ["O", "*", "*", "O"]


def test_species_as_text_or_as_a_coordinate(tmp_path):
    assert names_at_start(xarray.DataArray(["O", "*", "CO", "O"]), OLD) == ["O", "*", "CO", "O"]
    xarray.Dataset({"state": ("x", [2, 0, 1, 2])}, {"species": OLD}).to_netcdf(tmp_path / "start.nc")
    assert names_at_start(tmp_path / "start.nc", OLD[::-1]) == ["O", "*", "CO", "O"]


def test_species_and_ids_are_both_matched_on_a_graph():
    array = xarray.DataArray([2, 1, 0], {"node": ["c", "a", "b"]}, attrs=FLAGS)
    assert names_at_start(array, OLD[::-1], None, graph=nx.path_graph("abc")) == ["CO", "*", "O"]


@pytest.mark.parametrize("species", [["*", "CO"], ["*", "O", "N"]])
def test_a_species_that_the_model_lacks_is_refused_only_if_some_node_holds_it(species):
    (lacking,) = set(OLD) - set(species)
    with pytest.raises(gridfas.InputError, match=f"^initial.state: it holds the species '{lacking}', which the model"):
        names_at_start(xarray.DataArray([0, 1, 2, 0], attrs=FLAGS), species)
    kept = OLD.index(species[1])
    assert names_at_start(xarray.DataArray([0, kept, 0, 0], attrs=FLAGS), species) == ["*", species[1], "*", "*"]


def test_a_renamed_species_keeps_its_place_with_a_warning(caplog):
    assert names_at_start(xarray.DataArray([0, 1, 2, 0], attrs=FLAGS), ["empty", "CO", "O"])[:2] == ["empty", "CO"]
    assert caplog.text.count("'*', which the model lacks, so it is taken for 'empty'") == 1


@pytest.mark.parametrize("kind", ["xarray", "array.zarr"])
@pytest.mark.parametrize("dims", [("z", "x", "y"), ("Z", "X", "Y"), ("z", "row", "column")])
def test_axes_in_another_order(tmp_path, kind, dims):
    given = saved(xarray.DataArray(CUBE.transpose(2, 0, 1), dims=dims), kind, tmp_path)
    setup = Setup(workflow(CUBE.shape, 1, HEAT, initial__u=given))
    np.testing.assert_array_equal(setup.initial_state(Box((1, 0, 1), (1, 2, 3)))["u"], CUBE[1:, :2, 1:])


def test_a_slice_of_a_larger_lattice_keeps_its_axes():
    given = xarray.DataArray(CUBE[0], dims=("y", "z"))
    np.testing.assert_array_equal(start_of(workflow((3, 4), 1, HEAT, initial__u=given)), CUBE[0])


@pytest.mark.parametrize("kind", ["xarray", "nc", "zarr"])
@pytest.mark.parametrize("labels", [np.array(["B", "A"], object), [1, 0]])
@pytest.mark.filterwarnings("ignore:The data type")
def test_sublattices_in_another_order(tmp_path, caplog, kind, labels):
    array = xarray.DataArray(CELLS[..., ::-1], {"sublattice": labels}, ("x", "y", "sublattice"), "spin")
    np.testing.assert_array_equal(spins_at_start(saved(array.transpose(), kind, tmp_path)), CELLS)
    assert "WARNING" not in caplog.text


def test_sublattices_in_the_header_of_a_table(tmp_path):
    np.savetxt(tmp_path / "spin.csv", CELLS.reshape(-1, 2)[:, ::-1], "%d", ",", header="B,A", comments="")
    np.testing.assert_array_equal(spins_at_start(tmp_path / "spin.csv"), CELLS)


def test_other_sublattices_are_refused_unless_they_are_only_renamed(caplog):
    def labelled(*names):
        return xarray.DataArray(CELLS, {"sublattice": list(names)}, ("x", "y", "sublattice"))

    with pytest.raises(gridfas.InputError, match="its sublattices are B, C, but the lattice's are A, B"):
        spins_at_start(labelled("B", "C"))
    with pytest.raises(gridfas.InputError, match="its sublattices are A, B, but the lattice's are A, B, C"):
        spins_at_start(labelled("A", "B"), kind="kagome")
    np.testing.assert_array_equal(spins_at_start(labelled("C1", "C2")), CELLS)
    assert "C1, C2, but the lattice's are A, B, so they are taken in that order" in caplog.text


def last_names(store):
    return np.array(OLD)[gridfas.open_dataset(store).state[-1].values]


@pytest.mark.parametrize("kind", ["dataset", "export"])
def test_a_store_of_an_earlier_release(tmp_path, capsys, kind):
    store = ROOT / "tests/data/format-2-reactions.zarr"
    given = state = gridfas.open_dataset(store).state
    species = state.attrs["flag_meanings"].split()
    expected = np.array(species)[state[-1].values]
    if kind == "export":
        pytest.importorskip("netCDF4")
        given = tmp_path / "run.nc"
        assert command_here(capsys, "export", store, given)[0] == 0
    assert len(np.unique(expected)) > 1
    assert names_at_start(given, [*species[1:], species[0]], expected.shape) == expected.tolist()


def test_species_and_sublattices_of_a_released_crystal():
    store = ROOT / "tests/data/format-2-crystal.zarr"
    lattice = {"lattice__cell": [[1.5, 0.866025], [1.5, -0.866025]], "lattice__basis": {"B": [1 / 3] * 2, "A": [0, 0]}}
    found = names_at_start(gridfas.open_dataset(store).state, OLD[::-1], (32, 6), **lattice)
    assert found == last_names(store)[..., ::-1].tolist()


@pytest.mark.slow
def test_a_run_starts_from_a_store_in_a_bucket(store, monkeypatch, caplog):
    model = {"name": "reactions", "species": OLD, "process": [{"change": "* -> O", "rate": 1}]}
    with Processes() as processes:
        for name, value in s3_environment(f"http://127.0.0.1:{processes.s3()}").items():
            monkeypatch.setenv(name, value)
        boto3.client("s3").create_bucket(Bucket="runs")
        run_here(workflow((8, 8), 1, model, store="s3://runs/first.zarr"))
        expected = last_names("s3://runs/first.zarr")
        model["species"] = OLD[::-1]
        second = run_here(workflow((8, 8), 1, model, initial__state="s3://runs/first.zarr"))
    assert 0 < (expected == "O").mean() == second.coverage.sel(species="O")[0] < 1
    np.testing.assert_array_equal(np.array(OLD[::-1])[second.state[0].values], expected)
    assert "seed 1" in caplog.text


def test_a_decimal_comma_under_a_header_is_not_cut_off(tmp_path):
    (tmp_path / "u.csv").write_text("node,u\n0,0\n1,0,5\n2,1\n3,1\n")
    with pytest.raises(gridfas.InputError, match="line 3"):
        start_of(workflow(None, 1, HEAT, graph=nx.path_graph(4), initial__u=tmp_path / "u.csv"))
