"""Build and write the two kinds of VTK data that exports use: images, and points that lines may join.

Only the few parts of VTK that write files are imported, and none of them needs a display.
"""

from abc import ABC, abstractmethod
from pathlib import Path
from types import ModuleType
from typing import Protocol

import numpy as np

from gridfas.exports.extras import import_extra
from gridfas.exports.reading import Block


class _VtkArrays(Protocol):
    """The methods used here of VTK's set of named arrays. VTK may be missing, so its own types cannot be named."""

    def AddArray(self, array: object, /) -> int:
        """Add a named array, in place of any other of that name, and return its index."""
        ...

    def SetActiveScalars(self, name: str, /) -> int:
        """Choose the array that a viewer colours by, and return its index."""
        ...


class _VtkWriter(Protocol):
    """The methods used here of VTK's writers of XML files."""

    def GetDefaultFileExtension(self) -> str:
        """Return the usual ending of this writer's files, without the dot."""
        ...

    def SetFileName(self, name: str, /) -> None:
        """Set the path to write to."""
        ...

    def SetInputData(self, data: object, /) -> None:
        """Set the data to write."""
        ...

    def Write(self) -> int:
        """Write the file, and return 0 if that failed."""
        ...

    def GetErrorCode(self) -> int:
        """Return the code of the last error, or 0 if there was none."""
        ...


def _vtk(module: str) -> ModuleType:
    """Import one of VTK's modules."""
    return import_extra(f"vtkmodules.{module}", extra="export")


def require_vtk() -> None:
    """Raise InputError unless every part of VTK that is used here can be imported."""
    for module in ("vtkCommonCore", "vtkCommonDataModel", "vtkIOXML", "util.numpy_support"):
        _vtk(module)


def _vtk_array(name: str, values: np.ndarray) -> object:
    """Return a copy of an array of numbers or of text as a named array of VTK's."""
    if values.dtype.kind in "OTU":
        array = _vtk("vtkCommonCore").vtkStringArray()
        for text in values.tolist():
            array.InsertNextValue(text)
    else:
        array = _vtk("util.numpy_support").numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    return array


def _vtk_cells(members: np.ndarray) -> object:
    """Return VTK's list of cells, such as lines, from a row of point numbers for each cell."""
    count, points_a_cell = members.shape
    offsets = np.arange(count + 1, dtype=np.int64) * points_a_cell
    connectivity = members.astype(np.int64).ravel()
    cells = _vtk("vtkCommonDataModel").vtkCellArray()
    cells.SetData(_vtk_array("", offsets), _vtk_array("", connectivity))
    return cells


class VtkShape(ABC):
    """Some nodes laid out in space, which take values and are then written as one file."""

    def __init__(self, data: object, node_arrays: _VtkArrays) -> None:
        """Wrap VTK's `data`. `node_arrays` is the part of it that holds arrays with a value for each node."""
        self._data = data
        self._node_arrays = node_arrays

    @abstractmethod
    def _flattened(self, values: np.ndarray) -> np.ndarray:
        """Return the nodes' values along one axis, in the order in which VTK numbers them."""

    @abstractmethod
    def _new_writer(self) -> _VtkWriter:
        """Return VTK's writer for this kind of data."""

    def set_values(self, name: str, values: np.ndarray) -> None:
        """Give each node a value under `name`, in place of any earlier values of that name."""
        self._node_arrays.AddArray(_vtk_array(name, self._flattened(values)))

    def colour_by(self, name: str) -> None:
        """Choose the values that ParaView shows at first."""
        self._node_arrays.SetActiveScalars(name)

    def write(self, folder: Path, stem: str) -> str:
        """Write a file into `folder`, and return its name, which is `stem` with VTK's ending for this kind of data."""
        writer = self._new_writer()
        name = f"{stem}.{writer.GetDefaultFileExtension()}"
        writer.SetFileName(str(folder / name))
        writer.SetInputData(self._data)
        if not writer.Write() or writer.GetErrorCode():
            raise OSError(0, "VTK could not write it; the disk may be full")
        return name


class VtkImage(VtkShape):
    """A block of a lattice, as a grid of cells whose centres are the nodes' positions."""

    def __init__(self, block: Block, spacing: float) -> None:
        """Lay out a cell for each node of `block`, at its place in the whole lattice. `spacing` is a cell's side."""
        extent = [0] * 6  # the first and last corner along each of VTK's three axes; one that is not used stays flat
        origin = [0.0] * 3
        for axis, span in enumerate(block):
            extent[2 * axis] = span.start
            extent[2 * axis + 1] = span.stop
            origin[axis] = -spacing / 2
        image = _vtk("vtkCommonDataModel").vtkImageData()
        image.SetExtent(*extent)
        image.SetSpacing(spacing, spacing, spacing)
        image.SetOrigin(*origin)
        super().__init__(image, image.GetCellData())

    def _flattened(self, values: np.ndarray) -> np.ndarray:
        """Return the values with x running fastest."""
        return values.ravel("F")

    def _new_writer(self) -> _VtkWriter:
        """Return the writer of .vti files."""
        return _vtk("vtkIOXML").vtkXMLImageDataWriter()


class VtkPoints(VtkShape):
    """Nodes as points, made from a row of up to three coordinates for each."""

    def __init__(self, positions: np.ndarray) -> None:
        count, axes = positions.shape
        in_space = np.pad(positions, ((0, 0), (0, 3 - axes)))
        points = _vtk("vtkCommonCore").vtkPoints()
        points.SetData(_vtk_array("position", in_space))
        self._polydata = _vtk("vtkCommonDataModel").vtkPolyData()
        self._polydata.SetPoints(points)
        self._polydata.SetVerts(_vtk_cells(np.arange(count)[:, None]))  # a point is seen only if it is a cell too
        super().__init__(self._polydata, self._polydata.GetPointData())

    def join(self, sources: np.ndarray, targets: np.ndarray) -> None:
        """Draw a line from each point of `sources` to its match in `targets`."""
        self._polydata.SetLines(_vtk_cells(np.column_stack([sources, targets])))

    def set_line_values(self, name: str, values: np.ndarray) -> None:
        """Give each line a value under `name`. The points are cells too and come first, so they get zeros."""
        zeros = np.zeros(self._polydata.GetNumberOfPoints())
        self._polydata.GetCellData().AddArray(_vtk_array(name, np.append(zeros, values)))

    def _flattened(self, values: np.ndarray) -> np.ndarray:
        """Return the values with the last axis running fastest, as it does in the positions."""
        return values.ravel("C")

    def _new_writer(self) -> _VtkWriter:
        """Return the writer of .vtp files."""
        return _vtk("vtkIOXML").vtkXMLPolyDataWriter()
