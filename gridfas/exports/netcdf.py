"""Write a whole dataset as one NetCDF-4 file."""

import json
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray

from gridfas.exports import reading
from gridfas.exports.extras import import_extra
from gridfas.exports.results import StoredResults

if TYPE_CHECKING:
    import netCDF4


def _netcdf_attributes(attributes: Mapping[Hashable, object]) -> dict[str, object]:
    """Return attributes in a form that NetCDF can hold, leaving out the one called `gridfas`.

    NetCDF has no dictionaries and no truth values, so those become JSON text.
    """
    converted: dict[str, object] = {}
    for name, value in attributes.items():
        if name == "gridfas":  # only resuming needs it
            continue
        if isinstance(value, dict | bool):
            value = json.dumps(value, ensure_ascii=False)
        converted[str(name)] = value
    return converted


def _copy_variable(name: str, variable: xarray.Variable, group: "netCDF4.Dataset") -> None:
    """Copy a variable into a group, a block at a time. Numbers keep their chunks, and integers are compressed."""
    dims = tuple(map(str, variable.dims))
    stored_chunks = variable.encoding.get("chunks", variable.shape)
    chunks = reading.clipped_chunks(stored_chunks, variable.shape)
    is_text = variable.dtype.kind in "OTU"
    target: netCDF4.Variable
    if is_text:
        target = group.createVariable(name, str, dims)
    else:
        target = group.createVariable(
            name,
            variable.dtype.name,
            dims,
            chunksizes=chunks,
            fill_value=False,
            compression="zlib" if variable.dtype.kind in "iu" else None,
            complevel=1,
        )

    attributes = _netcdf_attributes(variable.attrs)
    if "coordinates" in variable.encoding:
        attributes["coordinates"] = variable.encoding["coordinates"]
    target.setncatts(attributes)

    for block in reading.blocks(variable.shape, chunks, reading.PART_VALUES):
        values = variable[block].values
        if is_text:
            values = np.array(values.tolist(), object)
        target[block] = values


def _copy_dataset(dataset: xarray.Dataset, group: "netCDF4.Dataset") -> None:
    """Copy the attributes, dimensions and variables of a dataset into a group of a NetCDF file."""
    group.setncatts(_netcdf_attributes(dataset.attrs))
    for dim, size in dataset.sizes.items():
        group.createDimension(str(dim), size)
    for name, variable in dataset.variables.items():
        _copy_variable(str(name), variable, group)


def write_netcdf(results: StoredResults, path: Path) -> None:
    """Write every variable to the file `path`. A graph's edges go into its group `graph`."""
    library = import_extra("netCDF4", extra="netcdf")
    with library.Dataset(path, "w") as file:
        _copy_dataset(results.dataset, file)
        if results.domain is not None:
            for name, dataset in results.domain.extra_groups().items():
                _copy_dataset(dataset, file.createGroup(name))
