"""Find out from an array of initial values which earlier run they come from."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gridfas.common.json_types import Json
from gridfas.inputs.initial.arrays import has_coordinates

if TYPE_CHECKING:
    from xarray import DataArray

SEED = "seed"  # an attribute of each changing field of a run that draws. It is text, since NetCDF-3 has no 64 bits.
_MODEL = "gridfas_model"


@dataclass(frozen=True)
class EarlierRun:
    """What is known of the run that saved some initial values.

    Attributes:
        time: The simulated time at which the values were saved, or 0 if they are not a later state of any run.
        seed: The seed that the run drew its events from, as text.
        model: The name of its model.
        variable: The field that held the values, if they are still as gridfas labelled them.
    """

    time: float = 0.0
    seed: str | None = None
    model: str | None = None
    variable: str | None = None


NO_EARLIER_RUN = EarlierRun()


def with_run_attributes(array: "DataArray", dataset_attributes: Mapping[str, Json]) -> "DataArray":
    """Return a dataset's variable with its run's model and seed as attributes, if gridfas wrote or exported it."""
    try:
        workflow = dataset_attributes["workflow"]
        if isinstance(workflow, str):
            workflow = json.loads(workflow)
        attributes = {_MODEL: workflow["model"]["name"]}
        is_stencil = "dt" in workflow["model"]
        if not is_stencil:  # which draws nothing
            attributes[SEED] = str(workflow["seed"])
    except (KeyError, TypeError, ValueError):  # there is no such attribute, or it is another program's
        return array
    return array.assign_attrs(attributes)


def earlier_run_of(array: object) -> EarlierRun:
    """Return what an array's labels say of the run that saved it. Of several states, the last one counts."""
    if not has_coordinates(array):
        return NO_EARLIER_RUN
    time = 0.0
    if "time" in array.coords and array["time"].dtype.kind in "iuf":
        time = float(np.ravel(array["time"].values)[-1])
    model = array.attrs.get(_MODEL)
    is_field = model is not None or array.attrs.get("long_name") == f"{array.name} of each node"
    variable = None
    if is_field and isinstance(array.name, str):
        variable = array.name
    return EarlierRun(time=time, seed=array.attrs.get(SEED), model=model, variable=variable)
