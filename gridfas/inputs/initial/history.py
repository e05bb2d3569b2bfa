"""What an array of initial values tells of the run that it comes from."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

SEED = "seed"  # an attribute of each changing field of a run that draws. It is text, since NetCDF-3 has no 64 bits.
_MODEL = "gridfas_model"


@dataclass(frozen=True)
class History:
    """What is known of an earlier run.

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


NO_HISTORY = History()


def with_history(array: Any, dataset_attributes: Mapping[str, Any]) -> Any:
    """Return a dataset's variable with what the dataset says of its run, if gridfas wrote or exported it."""
    workflow = dataset_attributes.get("workflow")
    with suppress(KeyError, TypeError, ValueError):  # another program's attribute of that name
        table: Any = json.loads(workflow) if isinstance(workflow, str) else workflow
        facts = {_MODEL: table["model"]["name"]}
        if "dt" not in table["model"]:  # a stencil draws nothing
            facts[SEED] = str(table["seed"])
        return array.assign_attrs(facts)
    return array


def history_of(array: Any) -> History:
    """Read the history of an array, of which the last state is used if it has several."""
    if not hasattr(array, "coords"):
        return NO_HISTORY
    time = 0.0
    if "time" in array.coords and array["time"].dtype.kind in "iuf":
        time = float(np.ravel(array["time"].values)[-1])
    model = array.attrs.get(_MODEL)
    is_field = model is not None or array.attrs.get("long_name") == f"{array.name} of each node"
    return History(time, array.attrs.get(SEED), model, array.name if is_field else None)
