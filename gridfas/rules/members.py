"""Find what a model's classes define, and which of their methods serve as the hooks of its rule."""

from collections.abc import Iterable, Mapping
from types import FunctionType

from gridfas.common.settings import Settings
from gridfas.errors import InputError
from gridfas.rules.base import EventModel, Model
from gridfas.rules.functions import attribute_names, detach


def _classes(model: Model) -> list[type]:
    """List the model's classes and mixins, the most basic first."""
    return [cls for cls in reversed(type(model).__mro__) if cls not in Settings.__mro__]


def members_of(model: Model) -> dict[str, object]:
    """Return what the model's classes define, by name and in order of definition, without pydantic's own."""
    members: dict[str, object] = {"neighbourhood": "nearest"}
    for cls in _classes(model):
        members.update(vars(cls))
    return {name: value for name, value in members.items() if not hasattr(Settings, name)}


def users_members(model: Model) -> dict[str, object]:
    """Return the members that the model does not just inherit from gridfas."""
    users_names: set[str] = set()
    for cls in _classes(model):  # the last class that defines a name decides
        if cls.__module__.startswith("gridfas."):
            users_names.difference_update(vars(cls))
        else:
            users_names.update(vars(cls))
    return {name: value for name, value in members_of(model).items() if name in users_names}


def names_reached(members: Mapping[str, object], starts: Iterable[str]) -> list[str]:
    """List `starts`, and every attribute that those methods name, directly or through other methods; nearest first."""
    names = list(dict.fromkeys(starts))
    for name in names:  # which grows meanwhile
        member = members.get(name)
        if isinstance(member, FunctionType):
            mentioned = attribute_names(detach(member))
            names += sorted(mentioned.difference(names))
    return names


def _hooks_among(members: Mapping[str, object], *names: str) -> dict[str, str]:
    """Map each of `names` that is a plain method to itself, as the hook of that name."""
    return {name: name for name in names if isinstance(members.get(name), FunctionType)}


def _overridden_since_real_event(model: Model, members: Mapping[str, object]) -> list[str]:
    """List the members that a subclass has overridden, and that the inherited real_rate and real_event would ignore.

    Those are the ones that `event` or `rate` use and the real hooks do not, `event` and `rate` among them. If there are
    any, the two pairs of hooks may no longer describe the same model.
    """
    depth: dict[str, int] = {}  # of the last class that defines each name
    for level, cls in enumerate(_classes(model)):
        depth.update(dict.fromkeys(vars(cls), level))
    used_by_thinning = names_reached(members, ("event", "rate"))
    used_by_real_hooks = names_reached(members, ("real_event", "real_rate"))
    newer = [name for name in used_by_thinning if depth.get(name, -1) > depth["real_event"]]
    return [name for name in newer if name not in used_by_real_hooks]


def _rejection_free_hooks(model: Model, members: Mapping[str, object]) -> dict[str, str]:
    """Choose the hooks of the rejection-free method: real_rate and real_event if they are sound, or rate and event."""
    refusal = f'method: "rejection-free" cannot run {type(model).__name__}, since'
    if not isinstance(model, EventModel):
        raise InputError(f"{refusal} a stencil has no events. Leave method out.")
    if model.starts_at_zero or members["wait"] is not EventModel.wait:
        raise InputError(f"{refusal} it has a wait or starts_at_zero of its own, and the method needs Poisson clocks.")

    hooks = _hooks_among(members, "event", "rate", "max_rate")
    overridden: list[str] = []
    if len(_hooks_among(members, "real_rate", "real_event")) == 2:
        overridden = _overridden_since_real_event(model, members)
        if not overridden:
            return hooks | {"rate": "real_rate", "event": "real_event"}
    if "rate" in hooks:
        return hooks
    if overridden:
        raise InputError(f"{refusal} it changes {overridden[0]}. Define real_rate and real_event to match.")
    raise InputError(
        f"{refusal} it has no rate. Add rate(self, node), the rate at which the node really changes, and let event "
        "make that change; or add both real_rate and real_event, which leave its thinning as it is."
    )


def choose_hooks(model: Model, rejection_free: bool) -> dict[str, str]:
    """Map each hook, such as "rate", to the name of the model's method that serves as it.

    Raises:
        InputError: If `rejection_free` is asked for, and the model cannot run that way.
    """
    members = members_of(model)
    if rejection_free:
        return _rejection_free_hooks(model, members)
    if isinstance(model, EventModel):
        return _hooks_among(members, "event", "wait", "max_rate", "rate")
    return _hooks_among(members, "step")
