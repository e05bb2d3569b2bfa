"""`gridfas export`, read back with NetCDF's and VTK's own readers."""

import csv
import json
import sys
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
import xarray
from support import command_here, run_here, workflow

import gridfas
from gridfas.exports import domains, reading

HEAT = {"name": "heat", "dt": 0.125, "dx": 2.0}
NAMED = nx.relabel_nodes(nx.path_graph(5), dict(enumerate(["=1+1", "Zoë", "<c>", "d,e", "007"])))
NAMED.add_edge("x", "y", weight=0.5)
nx.set_edge_attributes(NAMED, {edge: 2.0 for edge in NAMED.edges if "x" not in edge}, "weight")


@pytest.fixture
def export(capsys, store):
    def write(name, *more, code=0, of=store):
        found, out, err = command_here(capsys, "export", of, store.with_name(name), *more)
        assert found == code, err
        return err if code else store.with_name(out.strip().rpartition("/")[2])

    return write


def heat(store, **keys):
    keys |= {"initial__u": {"uniform": [0, 1]}, "output__probes": {"-in, let": [0, 1], "é": [5, 3]}}
    return run_here(workflow((24, 36), 1, HEAT, store, tile=12, every=0.5, **keys))


def on_a_graph(store):
    return run_here(workflow(None, 2, store=store, graph=NAMED, every=1))


def rows_of(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("run", [heat, on_a_graph])
def test_netcdf_holds_the_whole_dataset(store, export, monkeypatch, run):
    monkeypatch.setattr(reading, "PART_VALUES", 1)
    expected, path = run(store), export("run.nc")
    found = xarray.load_dataset(path, engine="netcdf4")
    assert json.loads(found.attrs["workflow"]) == expected.attrs["workflow"]
    assert set(found.coords) == set(expected.coords)
    for name, variable in expected.variables.items():
        assert (found[name].dims, found[name].attrs) == (variable.dims, variable.attrs)
        assert found[name].values.tolist() == variable.values.tolist()
        assert variable.dtype.kind in "OT" or found[name].dtype == variable.dtype
    if run is on_a_graph:
        assert sorted(xarray.load_dataset(path, group="graph").weight) == [0.5, 2, 2, 2, 2]


@pytest.mark.parametrize("keys", [{}, {"output__measure": {"every": 0.125}}])
def test_csv_holds_every_series_exactly(store, export, keys):
    expected = heat(store, **keys)
    header, *rows = rows_of(export("run.csv"))
    assert header == ["time", "mean_u", "u_at[-in, let]", "u_at[é]"]
    values = np.array(rows, float)
    assert values[:, :2].T.tolist() == [list(expected.measured), list(expected.mean_u)]
    np.testing.assert_array_equal(values[:, 2:].astype(expected.u.dtype), expected.u_at)


def test_a_sweep_is_exported_with_its_text_as_text(store, export, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "=cmd.csv").write_text("3\n" * 8)
    values = {"initial.u": ["=cmd.csv"], "until": [0.25, 0.5]}
    expected = gridfas.sweep(workflow((8,), 1, HEAT), values, client, folder="swept")
    assert rows_of(export("sweep.csv", of="swept")) == [
        ["initial.u", "until", "time", "mean_u"],
        *(["'=cmd.csv", until, time, "3.0"] for until in ("0.25", "0.5") for time in ("0.0", until)),
    ]
    xarray.testing.assert_equal(xarray.load_dataset(export("sweep.nc", of="swept/results.zarr")), expected)
    assert "no saved states" in export("sweep.pvd", of="swept", code=2)


def test_nothing_is_replaced_or_left_half_written(store, export, monkeypatch):
    heat(store)
    kept = export("run.csv").read_bytes()
    assert "already exists" in export("run.csv", code=2)
    assert "ends in .nc" in export("run.xlsx", code=2)
    assert "There is no store" in export("run.nc", of=store.with_name("other"), code=2)
    (store.with_name("mine_states") / "notes").mkdir(parents=True)
    assert "left alone" in export("mine.pvd", "--overwrite", code=2)
    monkeypatch.setitem(sys.modules, "vtkmodules.vtkCommonCore", None)
    assert "pip install 'gridfas[export]'" in export("run.pvd", code=2)
    (store / "mean_u/c/0").unlink()
    assert "is missing" in export("run.csv", "--overwrite", code=1)
    assert store.with_name("run.csv").read_bytes() == kept
    assert sorted(path.name for path in store.parent.iterdir()) == ["mine_states", "run.csv", "run.zarr"]


def test_blocks_are_whole_chunks_and_cover_the_array_once():
    covered = np.zeros((5, 7, 9), int)
    for block in reading.blocks(covered.shape, (1, 3, 4), 30):
        covered[block] += 1
        assert covered[block].size <= 30 and block[1].start % 3 == block[2].start % 4 == 0
    assert (covered == 1).all()


def read_collection(path):
    """Each part of a .pvd file, with its time."""
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    for entry in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLGenericDataObjectReader()
        reader.SetFileName(str(path.parent / entry.get("file")))
        reader.Update()
        yield float(entry.get("timestep")), reader.GetOutput()


def centres_and_values(image, name):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkCellCenters

    centres = vtkCellCenters()
    centres.SetInputData(image)
    centres.Update()
    return vtk_to_numpy(centres.GetOutput().GetPoints().GetData()), vtk_to_numpy(image.GetCellData().GetArray(name))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(9,), (24, 36), (4, 5, 6), (1100, 1100)])
def test_vtk_finds_each_value_at_its_nodes_position(store, export, monkeypatch, shape):
    pytest.importorskip("vtkmodules")
    monkeypatch.setattr(domains, "PART_NODES", 1)
    expected, seen = run_here(workflow(shape, 0.25, HEAT, store, every=0.125, initial__u={"uniform": [0, 1]})), 0
    for time, image in read_collection(export("run.pvd")):
        centres, values = centres_and_values(image, "u")
        nodes = tuple(np.rint(centres[:, axis] / 2).astype(int) for axis in range(len(shape)))
        assert (centres[:, 0] == expected.position_x.values[nodes[0]]).all()
        np.testing.assert_array_equal(values, expected.u.sel(time=time).values[nodes], strict=True)
        seen += len(values)
    assert seen == expected.u.size


@pytest.mark.slow
def test_vtk_reads_a_graph_with_its_ids_and_edges(store, export):
    pytest.importorskip("vtkmodules")
    from vtkmodules.util.numpy_support import vtk_to_numpy

    expected, parts = on_a_graph(store), list(read_collection(export("run.pvd")))
    assert [time for time, _ in parts] == [0, 1, 2]
    for time, data in parts:
        ids = [data.GetPointData().GetAbstractArray("node").GetValue(node) for node in range(len(NAMED))]
        assert list(vtk_to_numpy(data.GetPointData().GetArray("spin"))) == list(expected.spin.sel(time=time, node=ids))
        lines = vtk_to_numpy(data.GetLines().GetConnectivityArray()).reshape(-1, 2)
        weights = vtk_to_numpy(data.GetCellData().GetArray("weight"))[len(ids) :]
        assert [NAMED.edges[ids[a], ids[b]]["weight"] for a, b in lines] == list(weights)
        assert len(lines) == NAMED.number_of_edges()
