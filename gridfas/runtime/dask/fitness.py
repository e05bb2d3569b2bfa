"""Check that a scheduler or a worker can take part in a run.

The checks go in an order that leaves an unfit process alive. Python's version is asked for with a plain message,
since code from another version kills the process that receives it. Only then is a function sent, to see whether
gridfas is there. That function is a local one, so it is pickled whole and the other side need not import it.
"""

import sys
from collections.abc import Callable

from distributed import Client

from gridfas import version
from gridfas.common.json_types import JsonTable
from gridfas.runtime.dask.backlog import PLACEHOLDER


def python_problem(versions: JsonTable) -> str | None:
    """Return what is wrong with a process's Python, or None. `versions` is its answer to Dask's question."""
    major_and_minor = versions["host"]["python"].split(".")[:2]
    theirs = ".".join(major_and_minor)
    ours = f"{sys.version_info.major}.{sys.version_info.minor}"
    if theirs != ours:
        return f"it runs Python {theirs}, and the driver runs Python {ours}. Use one version on both."
    return None


async def scheduler_problem(client: Client) -> str | None:
    """Return why the client's scheduler cannot pass a run's tasks on, or None if it can.

    A fit scheduler is also told that the placeholders of `backlog.py` take an hour.
    """

    def greet(wanted: str, placeholder: str) -> str | None:
        """On the scheduler, return what is wrong with its gridfas, or else set the placeholders' duration."""
        import dask

        try:
            import gridfas.runtime.dask.remote  # noqa: F401
        except ImportError:
            return f"gridfas is not installed there, or is another version. Install version {wanted}."
        dask.config.set({f"distributed.scheduler.default-task-durations.{placeholder}": "1h"})
        return None

    problem = python_problem(await client.scheduler.versions())
    if problem:
        return problem
    return await client.run_on_scheduler(greet, version.build(), PLACEHOLDER)


def checked(module: str, function: str) -> Callable[..., object]:
    """Return a wrapper that calls one of our functions on a worker, if the worker has the driver's gridfas.

    The wrapper takes the driver's build of gridfas, and then the function's arguments. If the worker has another build
    or none, it returns a string that says so.
    """

    def call(wanted: str, *args: object) -> object:
        """On a worker, check its gridfas, and then import the function and call it."""
        try:
            from gridfas.version import build
        except ImportError:
            return f"gridfas is not installed there. Install version {wanted}."
        if build() != wanted:
            return f"it has gridfas {build()}, and the driver has {wanted}. Install the same one on both."
        from importlib import import_module

        target = getattr(import_module(module), function)
        return target(*args)

    return call
