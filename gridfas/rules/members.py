"""What a model's classes define, and which of their methods play the parts of a rule."""

from collections.abc import Iterable
from types import FunctionType
from typing import Any

from gridfas.common.settings import Settings
from gridfas.errors import InputError
from gridfas.rules.base import EventModel, Model
from gridfas.rules.functions import attribute_names, detach


def _classes(model: Model) -> list[type]:
    """The model's classes and mixins, the most basic first."""
    return [cls for cls in reversed(type(model).__mro__) if cls not in Settings.__mro__]


def members_of(model: Model) -> dict[str, Any]:
    """What the model's classes define, in order of definition, without pydantic's own."""
    members = {"neighbourhood": "nearest"} | {
        name: value for cls in _classes(model) for name, value in vars(cls).items()
    }
    return {name: value for name, value in members.items() if not hasattr(Settings, name)}


def users_members(model: Model) -> dict[str, Any]:
    """The members that the model does not just inherit from gridfas."""
    owners = {name: cls.__module__ for cls in _classes(model) for name in vars(cls)}
    return {
        name: value
        for name, value in members_of(model).items()
        if not owners.get(name, "gridfas.").startswith("gridfas.")
    }


def names_reached(members: dict[str, Any], starts: Iterable[str]) -> list[str]:
    """`starts`, and every attribute that those methods name, directly or through other methods; nearest first."""
    names = list(dict.fromkeys(starts))
    for name in names:  # which grows meanwhile
        if isinstance(members.get(name), FunctionType):
            names += sorted(attribute_names(detach(members[name])).difference(names))
    return names


def _methods(members: dict[str, Any], *names: str) -> dict[str, str]:
    return {name: name for name in names if isinstance(members.get(name), FunctionType)}


def _overridden_since_real_event(model: Model, members: dict[str, Any]) -> list[str]:
    """What a subclass has changed of the thinning rule, and the inherited real_rate and real_event would miss."""
    depth = {name: place for place, cls in enumerate(_classes(model)) for name in vars(cls)}
    thinning, real = (names_reached(members, pair) for pair in (("event", "rate"), ("real_event", "real_rate")))
    newer = (name for name in thinning if depth.get(name, -1) > depth["real_event"])
    return [name for name in newer if name not in real]


def _rejection_free_hooks(model: Model, members: dict[str, Any]) -> dict[str, str]:
    start = f'method: "rejection-free" cannot run {type(model).__name__}, since'
    if not isinstance(model, EventModel):
        raise InputError(f"{start} a stencil has no events. Leave method out.")
    if model.starts_at_zero or members["wait"] is not EventModel.wait:
        raise InputError(f"{start} it has a wait or starts_at_zero of its own, and the method needs Poisson clocks.")
    hooks, real = _methods(members, "event", "rate", "max_rate"), _methods(members, "real_rate", "real_event")
    if len(real) == 2 and not (overridden := _overridden_since_real_event(model, members)):
        return hooks | {"rate": "real_rate", "event": "real_event"}
    if "rate" in hooks:
        return hooks
    if len(real) == 2:
        raise InputError(f"{start} it changes {overridden[0]}. Define real_rate and real_event to match.")
    raise InputError(
        f"{start} it has no rate. Add rate(self, node), the rate at which the node really changes, and let event make "
        "that change; or add both real_rate and real_event, which leave its thinning as it is."
    )


def choose_hooks(model: Model, rejection_free: bool) -> dict[str, str]:
    """The method that plays each part, such as "rate". Raises InputError if the model cannot be rejection-free."""
    members = members_of(model)
    if rejection_free:
        return _rejection_free_hooks(model, members)
    if isinstance(model, EventModel):
        return _methods(members, "event", "wait", "max_rate", "rate")
    return _methods(members, "step")
