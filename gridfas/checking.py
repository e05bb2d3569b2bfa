"""`gridfas.check_model`, which tests that a user's model gives the same states tiled and serially."""

import logging
import tempfile
from collections.abc import Mapping
from contextlib import nullcontext
from typing import TYPE_CHECKING

import numpy as np

from gridfas.errors import InputError
from gridfas.planning.run_plan import RunPlan, plan_run
from gridfas.planning.setup import Setup
from gridfas.rules.base import Model
from gridfas.runtime.executor import InProcess
from gridfas.runtime.launch import launch
from gridfas.store.reader import open_dataset
from gridfas.workflow.lattice import Lattice
from gridfas.workflow.workflow import Workflow

if TYPE_CHECKING:
    import xarray

log = logging.getLogger("gridfas")

_EVENTS_PER_NODE = 12
_EVENTS_BETWEEN_STATES = 3


def _run_here(workflow: Workflow, **schedule: object) -> "xarray.Dataset":
    """Run a workflow in this process, under the given keys of `[schedule]`, and return its dataset."""
    with tempfile.TemporaryDirectory() as folder:
        output = workflow.output.replace(store=f"{folder}/check.zarr", lst_every=0)
        workflow = workflow.replace(schedule=schedule, output=output)
        plan = plan_run(workflow, cores=lambda: 1, resume=False, overwrite=False)
        assert isinstance(plan, RunPlan)  # a new store is never complete
        if "tile" in schedule and plan.job.tiling.tiles(0) == 1:
            log.warning(
                "check_model: this lattice is too short to cut, so no cut between tiles is tested. "
                "Give a longer one, or none."
            )
        launch(plan, lambda tiles: nullcontext(InProcess()))
        return open_dataset(plan.location).load()


def _default_lattice(model: Model) -> Lattice:
    """Return a periodic lattice that is just large enough to cut along both of its axes, which differ in length."""
    rim = getattr(model, "reach", 1) + getattr(model, "write_reach", 0)
    side = 14 * rim + 1
    return Lattice(shape=(side, side + 2))


def _time_between_states(setup: Setup) -> float:
    """Return the simulated time in which a node has a few events."""
    if setup.rule.dt:
        return _EVENTS_BETWEEN_STATES * setup.rule.dt
    return _EVENTS_BETWEEN_STATES / max(setup.mean_max_rate(), 1e-30)


def _bits(values: "xarray.DataArray") -> np.ndarray:
    """View values as unsigned integers, so that a comparison sees every bit, even of a NaN."""
    return np.ascontiguousarray(values).view(f"u{values.dtype.itemsize}")


def _refuse_differences(model: Model, name: str, tiled: "xarray.Dataset", serial: "xarray.Dataset") -> None:
    """Raise InputError, with the first time and node, if the field of this name differs between two runs."""
    differs = _bits(tiled[name]) != _bits(serial[name])
    if differs.any():
        frame, *node = np.argwhere(differs)[0].tolist()
        raise InputError(
            f"{type(model).__name__}: {name} differs between the tiled and the serial run at time "
            f"{float(tiled.time[frame]):g}, node {tuple(node)}. A rule must depend only on its node and the model."
        )


def check_model(
    model: Model,
    lattice: Lattice | Mapping[str, object] | None = None,
    initial: Mapping[str, object] | None = None,
    seed: int = 0,
) -> "xarray.Dataset":
    """Test a model by running it twice in this process, tiled and serially, and comparing every bit.

    Each run lasts about a dozen events a node, needs no cluster and leaves no store.

    Args:
        model: An instance of an `EventModel` or a `StencilModel`.
        lattice: Where to run it. The default is periodic, has two axes and is just large enough to cut.
        initial: Initial states by field, as in a workflow. The default is the model's own.
        seed: The seed of both runs.

    Returns:
        The dataset of the tiled run, with five states.

    Raises:
        InputError: The model has a mistake, or the two runs differ. The message names the line, or the first node
            and time at which they differ.

    Examples:
        ```python
        class Voter(gridfas.EventModel):
            opinion = gridfas.Field(values=(0, 1))

            def event(self, node):
                node.opinion = node.random_neighbour().opinion

        gridfas.check_model(Voter(), {"shape": [200]})
        ```
    """
    workflow = Workflow(
        seed=seed,
        until=getattr(model, "dt", 1.0),  # any valid time will do until the rule's rates are known
        model=model,
        lattice=lattice or _default_lattice(model),
        initial=dict(initial or {}),
    )
    setup = Setup(workflow)
    every = _time_between_states(setup)
    until = every * _EVENTS_PER_NODE / _EVENTS_BETWEEN_STATES
    workflow = workflow.replace(until=until, output={"every": every})
    least_side = 2 * setup.rule.rim + 1
    tile = [max(size // 2, least_side) for size in setup.space.shape[: setup.domain.axes]]
    tiled = _run_here(workflow, tile=tile)
    serial = _run_here(workflow, scheme="serial")
    for field in setup.rule.changing:
        _refuse_differences(model, field.name, tiled, serial)
    return tiled
