"""Checks that a scheduler or a worker can take part in a run.

They go in an order that leaves an unfit process alive. Python's version is asked for with a plain message,
since code from another version kills the process that receives it. Only then is a function sent, by value,
to see whether gridfas is there.
"""

import sys
from collections.abc import Callable, Mapping
from typing import Any

from distributed import Client

from gridfas import version
from gridfas.runtime.dask.backlog import PLACEHOLDER


def python_problem(versions: Mapping[str, Any]) -> str | None:
    """Say what is wrong with the Python that a process's answer to Dask's `versions` request names."""
    theirs, ours = ".".join(versions["host"]["python"].split(".")[:2]), "{}.{}".format(*sys.version_info)
    if theirs != ours:
        return f"it runs Python {theirs}, and the driver runs Python {ours}. Use one version on both."
    return None


async def scheduler_problem(client: Client) -> str | None:
    """Say why the client's scheduler cannot pass a run's tasks on, if it cannot."""

    def greet(wanted: str, placeholder: str) -> str | None:  # local, so it travels by value
        import dask

        try:
            import gridfas.runtime.dask.remote  # noqa: F401
        except ImportError:
            return f"gridfas is not installed there, or is another version. Install version {wanted}."
        dask.config.set({f"distributed.scheduler.default-task-durations.{placeholder}": "1h"})
        return None

    problem = python_problem(await client.scheduler.versions())
    return problem or await client.run_on_scheduler(greet, version.build(), PLACEHOLDER)


def checked_prepare() -> Callable[..., object]:
    """Return `remote.prepare`, behind the check of `checked`."""
    return checked("gridfas.runtime.dask.remote", "prepare")


def checked(module: str, function: str) -> Callable[..., object]:
    """Return a function of ours, behind a check that the worker has the gridfas that is its first argument."""

    def call(wanted: str, *args: Any) -> object:  # local, so it travels by value
        try:
            from gridfas.version import build
        except ImportError:
            return f"gridfas is not installed there. Install version {wanted}."
        if build() != wanted:
            return f"it has gridfas {build()}, and the driver has {wanted}. Install the same one on both."
        from importlib import import_module

        return getattr(import_module(module), function)(*args)

    return call
