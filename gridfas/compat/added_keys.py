"""Allow for the keys that workflows have gained since the first release.

A new key must neither stop an older store from resuming nor rename the runs of an older sweep.
"""

from inspect import get_annotations

from pydantic import BaseModel

from gridfas.common.json_types import JsonTable
from gridfas.workflow.workflow import Workflow

# The keys that gridfas 0.1.0 had, by table. "" stands for the top level.
_FIRST_KEYS = {
    "": "seed until model lattice graph initial schedule latency output",
    "model": "right left infection recovery dt dx dtype viscosity feed kill diffusivity_u diffusivity_v diffusivity "
    "noise temperature field dynamics q speed",
    "lattice": "shape boundary",
    "schedule": "scheme tile window",
    "latency": "delay jitter jitter_shape seed bandwidth replay replay_column replay_unit open period sites links "
    "slowdown policy",
    "output": "store every lst_every",
}


def _users_keys(settings: BaseModel) -> set[str]:
    """Return the keys that a user's own classes declare, such as the parameters of their model."""
    keys: set[str] = set()
    for cls in type(settings).__mro__:
        if not cls.__module__.startswith("gridfas."):
            keys.update(get_annotations(cls))
    return keys


def _drop_unused_keys(table: JsonTable, settings: BaseModel, first_keys: str) -> None:
    """Delete from `table` each key that was added after gridfas 0.1.0 and is at its default.

    Args:
        table: The description of `settings`, which is changed in place.
        settings: One table of a workflow, or the workflow itself.
        first_keys: The keys that it had in 0.1.0, with spaces between them. They stay, as do a user's own keys.
    """
    kept = set(first_keys.split()) | _users_keys(settings)
    for name, field in type(settings).model_fields.items():
        value = getattr(settings, name)
        default = field.get_default(call_default_factory=True)
        if name not in kept and type(value) is type(default) and value == default:
            table.pop(name, None)


def without_unused_keys(workflow: Workflow) -> JsonTable:
    """Describe a workflow, leaving out the added keys that it does not use.

    The name of a sweep's run is a digest of this, so it stays what the first release made it.
    """
    described = workflow.describe()
    _drop_unused_keys(described, workflow, _FIRST_KEYS[""])
    for name, first_keys in _FIRST_KEYS.items():
        settings = getattr(workflow, name, None)
        if isinstance(settings, BaseModel):
            _drop_unused_keys(described.get(name, {}), settings, first_keys)
    return described


def with_added_keys(stored: JsonTable, given: JsonTable, settings: BaseModel) -> JsonTable:
    """Return a stored table, filled in with the keys that it lacks and that the new workflow leaves at their defaults.

    Args:
        stored: A table of the workflow that a store holds.
        given: The same table of the new workflow.
        settings: The object that `given` describes.
    """
    unused = {}
    for name, field in type(settings).model_fields.items():
        if name not in settings.model_fields_set or given[name] == field.get_default():
            unused[name] = given[name]
    return unused | stored


def stored_method(stored: JsonTable) -> str:
    """Return the method of a stored workflow. The first release had only thinning, and did not record it."""
    return stored.get("method", "thinning")
