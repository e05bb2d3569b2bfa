"""Recognise the arrays that a user may give as initial values, without importing the libraries that make them."""

from typing import TYPE_CHECKING, Protocol, TypeGuard

from gridfas.geometry.lattice.boxes import Slices

if TYPE_CHECKING:
    from xarray import DataArray


class Sliceable(Protocol):
    """An array of NumPy, Zarr, xarray or a like library, which can be read a part at a time."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""

    def __getitem__(self, slices: Slices, /) -> object: ...


def is_array(value: object) -> TypeGuard[Sliceable]:
    """Tell whether a value is an array, by its having a shape."""
    return hasattr(value, "shape")


def has_coordinates(value: object) -> TypeGuard["DataArray"]:
    """Tell whether a value has labels along its axes, as an array of xarray does."""
    return hasattr(value, "coords")


def _has_time_axis(value: object) -> TypeGuard["DataArray"]:
    """Tell whether a value is an array of xarray with an axis called `time`."""
    return "time" in getattr(value, "dims", ())


def last_state(array: Sliceable) -> Sliceable:
    """Return an array at its last time if it has an axis of time, and else as it is."""
    if _has_time_axis(array):
        return array.isel(time=-1)
    return array
