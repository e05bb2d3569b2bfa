"""Open a store as an xarray dataset, and check it."""

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore

from gridfas.common.files import location_of
from gridfas.store.arrays import GROWING, chunk_boxes, unseal
from gridfas.store.backend import Backend, Damaged
from gridfas.store.manifest import Manifest, read_manifest

if TYPE_CHECKING:
    import xarray


class _Strict(WrapperStore[Store]):
    """Zarr would read a missing chunk as the fill value."""

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        value = await self._store.get(key, prototype, byte_range)
        if "/c/" in key and byte_range is None:
            unseal(key, None if value is None else value.as_numpy_array())
        return value


def open_dataset(store: str | os.PathLike[str], group: str | None = None) -> "xarray.Dataset":
    """Open the dataset of a run, live or not, without reading its values yet.

    Unlike `xarray.open_zarr`, it raises RunError when a chunk that is asked for is missing.

    Args:
        store: The run's folder or URL.
        group: "trace" gives the table of its tasks instead.

    Returns:
        The dataset up to the last checkpoint.

    Raises:
        InputError: There is no gridfas store at that place.

    Examples:
        ```python
        gridfas.open_dataset("ising.zarr").spin.isel(time=-1).plot()
        ```
    """
    import xarray

    from gridfas.store.positions import with_positions

    backend = Backend(location_of(store), read_only=True, patient=False)
    read_manifest(backend)
    dataset = xarray.open_zarr(_Strict(backend.store), group=group, chunks=None, zarr_format=3, consolidated=True)
    return with_positions(dataset) if "crystal" in dataset.attrs else dataset


def damaged_chunks(backend: Backend, manifest: Manifest) -> Iterator[Damaged]:
    """Read every chunk of the dataset and its trace."""
    for array in manifest.layout.arrays.values():
        shape = array.fixed_shape
        if array.dims[0] in GROWING:
            shape = (manifest.latest.lengths[array.dims[0]], *shape)
        for key, buffer in backend.get_in_batches(array.key(index) for index, _ in chunk_boxes(shape, array.chunks)):
            try:
                unseal(key, buffer)
            except Damaged as damage:
                yield damage
