"""The only code that knows how a run is laid out in Zarr."""
