"""The saved states of a run as files that ParaView opens: a .pvd collection, and a folder of its parts.

A square or cubic lattice is image data, with a cell for each node. A crystal is points, and a graph is points joined
by lines.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray

from gridfas.errors import InputError
from gridfas.exports import reading
from gridfas.report.graph_map import map_of_all
from gridfas.store.layout import position_name
from gridfas.store.positions import places

PIECE_NODES = 2**24  # a larger lattice is written in several pieces
MAX_EDGES = 50_000_000

Block = tuple[slice, ...]
VtkData = Any  # VTK's own objects, which it does not annotate


class _Vtk:
    """The few parts of VTK that write files. None of them needs a display."""

    def __init__(self) -> None:
        names = ("vtkCommonCore", "vtkCommonDataModel", "vtkIOXML", "util.numpy_support")
        self.core, self.model, self.io, self.numpy = (reading.optional(f"vtkmodules.{n}", "export") for n in names)

    def array(self, name: str, values: np.ndarray) -> VtkData:
        if values.dtype.kind in "OTU":
            array = self.core.vtkStringArray()
            for text in values.tolist():
                array.InsertNextValue(text)
        else:
            array = self.numpy.numpy_to_vtk(np.ascontiguousarray(values), deep=True)
        array.SetName(name)
        return array

    def cells(self, members: np.ndarray) -> VtkData:
        """From a row of point numbers for each cell."""
        cells, offsets = self.model.vtkCellArray(), np.arange(len(members) + 1) * members.shape[1]
        cells.SetData(*(self.array("", each.astype(np.int64).ravel()) for each in (offsets, members)))
        return cells

    def points(self, places: np.ndarray) -> VtkData:
        """Points that can be seen, from a row of up to three coordinates for each."""
        data, points = self.model.vtkPolyData(), self.core.vtkPoints()
        points.SetData(self.array("position", np.pad(places, ((0, 0), (0, 3 - places.shape[1])))))
        data.SetPoints(points)
        data.SetVerts(self.cells(np.arange(len(places))[:, None]))
        return data

    def write(self, data: VtkData, folder: Path, stem: str) -> str:
        """Returns the file's name."""
        writer = self.io.vtkXMLImageDataWriter() if data.IsA("vtkImageData") else self.io.vtkXMLPolyDataWriter()
        name = f"{stem}.{writer.GetDefaultFileExtension()}"
        writer.SetFileName(str(folder / name))
        writer.SetInputData(data)
        if not writer.Write() or writer.GetErrorCode():
            raise OSError(0, "VTK could not write it; the disk may be full")
        return name


def _image(vtk: _Vtk, dataset: xarray.Dataset, block: Block) -> VtkData:
    """Cells whose centres are the nodes' positions."""
    positions = (dataset.coords.get(position_name(str(dim))) for dim in dataset.lst.dims[1:])
    dx = next((float(each[1]) for each in positions if each is not None and len(each) > 1), 1.0)
    image, flat = vtk.model.vtkImageData(), 3 - len(block)
    image.SetExtent(*(end for span in block for end in (span.start, span.stop)), *[0, 0] * flat)
    image.SetSpacing(dx, dx, dx)
    image.SetOrigin(*[-dx / 2] * len(block), *[0.0] * flat)
    return image


def _network(vtk: _Vtk, dataset: xarray.Dataset, graph: xarray.Dataset) -> VtkData:
    if graph.sizes["edge"] > MAX_EDGES:
        raise InputError(f"The graph has {graph.sizes['edge']:,} edges, and the limit is {MAX_EDGES:,}. Export to .nc.")
    ends = graph.source.values, graph.target.values
    data = vtk.points(map_of_all(dataset.sizes["node"], *ends))
    data.SetLines(vtk.cells(np.column_stack(ends)))
    data.GetPointData().AddArray(vtk.array("node", dataset.node.values))
    if "weight" in graph:  # the points are cells too, and come first
        weights = np.append(np.zeros(dataset.sizes["node"]), graph.weight.values)
        data.GetCellData().AddArray(vtk.array("weight", weights))
    return data


def _pieces(vtk: _Vtk, source: reading.Source) -> Iterator[tuple[Block, VtkData]]:
    """Each part of space, with its shape in VTK."""
    dataset, lst = source.dataset, source.dataset.lst
    if source.graph is not None:
        yield (slice(None),), _network(vtk, dataset, source.graph)
        return
    for block in reading.blocks(lst.shape[1:], lst.encoding["chunks"][1:], PIECE_NODES):
        yield block, vtk.points(places(dataset, block)) if "crystal" in dataset.attrs else _image(vtk, dataset, block)


def write_paraview(source: reading.Source, path: Path, folder: Path, folder_name: str) -> None:
    """Write the collection to `path`, and its parts into `folder`, which it will know as `folder_name`."""
    dataset = source.dataset
    fields = {str(name): each for name, each in dataset.data_vars.items() if source.is_by_node(each) and name != "lst"}
    if not fields or not dataset.sizes["time"]:
        raise InputError(f"{source.location} holds no saved states. Export its curves to .nc or .csv.")
    vtk, root = _Vtk(), ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection, times = ElementTree.SubElement(root, "Collection"), dataset.time.values.tolist()
    folder.mkdir()
    for (part, (block, data)), frame in (
        (piece, n) for piece in enumerate(_pieces(vtk, source)) for n in range(len(times))
    ):
        is_image = data.IsA("vtkImageData")
        arrays = data.GetCellData() if is_image else data.GetPointData()
        for name, field in fields.items():
            if "time" in field.dims or frame == 0:
                values = field.variable[(frame, *block) if "time" in field.dims else block].values
                arrays.AddArray(vtk.array(name, values.ravel("F" if is_image else "C")))  # replaces its namesake
        arrays.SetActiveScalars(max(fields, key=lambda name: "time" in fields[name].dims))
        file = f"{folder_name}/{vtk.write(data, folder, f'state-{frame}-{part}')}"
        ElementTree.SubElement(collection, "DataSet", timestep=repr(times[frame]), part=str(part), file=file)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
