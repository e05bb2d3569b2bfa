"""Exact, reproducible simulations on Dask clusters with slow links, by Freeze-and-Shift.

`__all__` is the whole public API. Names load on first use, so that importing gridfas costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from gridfas.version import __version__

if TYPE_CHECKING:
    from gridfas import horizon, models
    from gridfas.api import Result, run
    from gridfas.checking import check_model
    from gridfas.errors import InputError, RunError
    from gridfas.experiments.sweeping import sweep
    from gridfas.maths import exp, log
    from gridfas.rules.base import EventModel, Field, StencilModel, observable
    from gridfas.rules.node import Node
    from gridfas.store.reader import open_dataset
    from gridfas.workflow.graph import Graph
    from gridfas.workflow.latency import Latency, LatencyPolicy, Transfer
    from gridfas.workflow.lattice import Lattice
    from gridfas.workflow.output import Output
    from gridfas.workflow.schedule import Schedule
    from gridfas.workflow.workflow import Workflow

__all__ = [
    "EventModel",
    "Field",
    "Graph",
    "InputError",
    "Latency",
    "LatencyPolicy",
    "Lattice",
    "Node",
    "Output",
    "Result",
    "RunError",
    "Schedule",
    "StencilModel",
    "Transfer",
    "Workflow",
    "__version__",
    "check_model",
    "exp",
    "horizon",
    "log",
    "models",
    "observable",
    "open_dataset",
    "run",
    "sweep",
]

# The public names, by the module that defines them
_NAMES_BY_MODULE = {
    "api": ("Result", "run"),
    "checking": ("check_model",),
    "errors": ("InputError", "RunError"),
    "experiments.sweeping": ("sweep",),
    "workflow.graph": ("Graph",),
    "workflow.latency": ("Latency", "LatencyPolicy", "Transfer"),
    "workflow.lattice": ("Lattice",),
    "maths": ("exp", "log"),
    "rules.base": ("EventModel", "Field", "StencilModel", "observable"),
    "rules.node": ("Node",),
    "store.reader": ("open_dataset",),
    "workflow.output": ("Output",),
    "workflow.schedule": ("Schedule",),
    "workflow.workflow": ("Workflow",),
}
_PACKAGES = ("horizon", "models")


def __getattr__(name: str) -> object:
    """Import a public name when it is first used."""
    if name in _PACKAGES:
        return import_module(f"gridfas.{name}")
    for module_name, names in _NAMES_BY_MODULE.items():
        if name in names:
            module = import_module(f"gridfas.{module_name}")
            return getattr(module, name)
    raise AttributeError(f"module 'gridfas' has no attribute '{name}'")


def __dir__() -> list[str]:
    """List the public names, including those that have not been imported yet."""
    return __all__
