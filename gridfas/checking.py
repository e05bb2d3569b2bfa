"""`gridfas.check_model`, which tests that a user's model gives the same states tiled and serially."""

import tempfile
from collections.abc import Mapping
from contextlib import nullcontext
from typing import TYPE_CHECKING

import numpy as np

from gridfas.errors import InputError
from gridfas.planning.run_plan import plan_run
from gridfas.planning.setup import Setup
from gridfas.rules.base import Model
from gridfas.runtime.executor import InProcess
from gridfas.runtime.launch import launch
from gridfas.store.reader import open_dataset
from gridfas.workflow.lattice import Lattice
from gridfas.workflow.workflow import Workflow

if TYPE_CHECKING:
    import xarray

_EVENTS_PER_NODE = 12


def _run_here(workflow: Workflow, **schedule: object) -> "xarray.Dataset":
    """The dataset of a run in this process, under the given keys of `[schedule]`."""
    with tempfile.TemporaryDirectory() as folder:
        output = workflow.output.replace(store=f"{folder}/check.zarr", lst_every=0)
        plan = plan_run(workflow.replace(schedule=schedule, output=output), lambda: 1, resume=False, overwrite=False)
        launch(plan, lambda tiles: nullcontext(InProcess()))
        return open_dataset(plan.location).load()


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
    side = 14 * (getattr(model, "reach", 1) + getattr(model, "write_reach", 0)) + 1
    workflow = Workflow(
        seed=seed,
        until=getattr(model, "dt", 1.0),
        model=model,
        lattice=lattice or Lattice(shape=(side, side + 2)),
        initial=dict(initial or {}),
    )
    setup = Setup(workflow)
    every = 3 * setup.rule.dt if setup.rule.dt else 3 / max(setup.mean_max_rate(), 1e-30)
    workflow = workflow.replace(until=every * _EVENTS_PER_NODE / 3, output={"every": every})
    tile = [max(size // 2, 2 * setup.rule.rim + 1) for size in setup.space.shape[: setup.space.axes]]
    tiled, serial = _run_here(workflow, tile=tile), _run_here(workflow, scheme="serial")
    for field in setup.rule.changing:
        found, expected = (
            np.ascontiguousarray(each[field.name]).view(f"u{field.dtype.itemsize}") for each in (tiled, serial)
        )
        if (found != expected).any():
            frame, *node = np.argwhere(found != expected)[0].tolist()
            raise InputError(
                f"{type(model).__name__}: {field.name} differs between the tiled and the serial run at time "
                f"{float(tiled.time[frame]):g}, node {tuple(node)}. A rule must depend only on its node and the model."
            )
    return tiled
