"""A whole dataset as one NetCDF-4 file."""

import json
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray

from gridfas.exports import reading
from gridfas.store.layout import GRAPH

if TYPE_CHECKING:
    import netCDF4


def _flat(attributes: Mapping[Hashable, Any]) -> dict[str, Any]:
    """NetCDF has no nested attributes and no truth values, so those are written as JSON."""
    return {
        str(name): json.dumps(value, ensure_ascii=False) if isinstance(value, dict | bool) else value
        for name, value in attributes.items()
        if name != "gridfas"  # only resuming needs it
    }


def _copy(dataset: xarray.Dataset, group: "netCDF4.Dataset") -> None:
    group.setncatts(_flat(dataset.attrs))
    for dim, size in dataset.sizes.items():
        group.createDimension(str(dim), size)
    for name, variable in dataset.variables.items():
        is_text, dims = variable.dtype.kind in "OTU", tuple(map(str, variable.dims))
        stored = variable.encoding.get("chunks", variable.shape)
        chunks = tuple(max(min(chunk, size), 1) for chunk, size in zip(stored, variable.shape, strict=True))
        options: dict[str, Any] = {} if is_text else {"chunksizes": chunks, "fill_value": False}
        options |= {"compression": "zlib", "complevel": 1} if variable.dtype.kind in "iu" else {}
        target = group.createVariable(str(name), str if is_text else variable.dtype.name, dims, **options)
        beside = {key: variable.encoding[key] for key in ("coordinates",) if key in variable.encoding}
        target.setncatts(_flat(variable.attrs) | beside)
        for block in reading.blocks(variable.shape, chunks, reading.PART_VALUES):
            values = variable[block].values
            target[block] = np.array(values.tolist(), object) if is_text else values


def write_netcdf(source: reading.Source, path: Path) -> None:
    """Write every variable, and a graph's edges in the group `graph`."""
    with reading.optional("netCDF4", "netcdf").Dataset(path, "w") as file:
        _copy(source.dataset, file)
        if source.graph is not None:
            _copy(source.graph, file.createGroup(GRAPH))
