"""Set up each worker of our own local cluster as it starts."""

from gridfas.common.collector import lasting_objects


def dask_setup(_worker: object) -> None:
    """Import gridfas before the first task needs it. Dask calls this by name."""
    with lasting_objects():
        import gridfas.runtime.work.tasks  # noqa: F401
