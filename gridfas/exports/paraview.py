"""Write the saved states of a run as files that ParaView opens.

There is a file, or *part*, for each saved time and each block of nodes. The parts lie in one folder, and a .pvd file,
the *collection*, lists them with their times.
"""

from pathlib import Path
from xml.etree import ElementTree

import xarray

from gridfas.errors import InputError
from gridfas.exports.reading import Block
from gridfas.exports.results import StoredResults
from gridfas.exports.vtk_shapes import VtkShape, require_vtk


def _fields(results: StoredResults) -> dict[str, xarray.DataArray]:
    """Return, by name, the variables that have a value for each node, but for the clocks."""
    return {
        str(name): variable
        for name, variable in results.dataset.data_vars.items()
        if results.is_by_node(variable) and name != "lst"
    }


def _first_shown(fields: dict[str, xarray.DataArray]) -> str:
    """Return the name of the field that ParaView shows at first: the first that changes in time, if any does."""
    for name, field in fields.items():
        if "time" in field.dims:
            return name
    return next(iter(fields))


def _load_state(shape: VtkShape, fields: dict[str, xarray.DataArray], block: Block, frame: int) -> None:
    """Give `shape` the fields' values in one block at the saved time number `frame`, and choose the field it shows.

    Fields that do not change are set only for frame 0. So call this with the same shape for each frame, from 0 on.
    """
    for name, field in fields.items():
        if "time" in field.dims:
            shape.set_values(name, field.variable[frame, *block].values)
        elif frame == 0:
            shape.set_values(name, field.variable[block].values)
    shape.colour_by(_first_shown(fields))


def write_paraview(results: StoredResults, path: Path, folder: Path, folder_name: str) -> None:
    """Write the collection to `path`, and its parts into the new `folder`.

    The collection refers to that folder as `folder_name`, which is the name that it will have once it is in place.
    """
    fields = _fields(results)
    if results.domain is None or not fields or not results.dataset.sizes["time"]:
        raise InputError(f"{results.location} holds no saved states. Export its curves to .nc or .csv.")
    require_vtk()
    times = results.dataset.time.values.tolist()
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    folder.mkdir()
    for part, block in enumerate(results.domain.blocks()):
        shape = results.domain.vtk_shape(block)
        for frame, time in enumerate(times):
            _load_state(shape, fields, block, frame)
            file_name = shape.write(folder, f"state-{frame}-{part}")
            ElementTree.SubElement(
                collection,
                "DataSet",
                timestep=repr(time),
                part=str(part),
                file=f"{folder_name}/{file_name}",
            )
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
