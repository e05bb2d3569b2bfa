"""Find what a model declares and gridfas would ignore, such as a misspelt hook."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from types import FunctionType

from gridfas.rules.base import Field, Model
from gridfas.rules.functions import nested_code
from gridfas.rules.members import users_members
from gridfas.rules.rule import Rule

# The names that gridfas looks for on a model.
_SHARED_NAMES = ("reach", "neighbourhood")
_EVENT_NAMES = ("event", "rate", "max_rate", "wait", "write_reach", "starts_at_zero", "real_rate", "real_event")
_STENCIL_NAMES = ("step", "largest_stable_dt")

_MUST_BE_METHODS = ("rate", "wait", "real_rate", "real_event")
_SYNONYMS = {"propensity": "rate", "get_rate": "rate", "total_rate": "rate", "waiting_time": "wait"}


def _names_mentioned(members: Mapping[str, object]) -> set[str]:
    """Return the names that the model's own methods and properties use."""
    names: set[str] = set()
    for member in members.values():
        # A property keeps its function in `fget`, and a cached property in `func`.
        function = getattr(member, "fget", None) or getattr(member, "func", member)
        if isinstance(function, FunctionType):
            for code in nested_code(function.__code__):
                names.update(code.co_names)
    return names


def _why_ignored(name: str, value: object, members: Mapping[str, object], is_stencil: bool) -> str | None:
    """Say why an unused member has no effect, or return None if it does not look as if it were meant to have one."""
    if is_stencil:
        kind = "a stencil"
        own_names: tuple[str, ...] = _STENCIL_NAMES
        foreign_names: tuple[str, ...] = _EVENT_NAMES
    else:
        kind = "an event model"
        own_names = _EVENT_NAMES
        foreign_names = _STENCIL_NAMES
    known = (*own_names, *_SHARED_NAMES)

    if name in known:
        if name not in _MUST_BE_METHODS or isinstance(value, FunctionType):
            return None
        hint = " For a constant rate, call it max_rate." if name == "rate" else ""
        return f"it is not a plain method, def {name}(self, node).{hint}"
    if name in foreign_names:
        return f"{kind} has none."
    spelling = _SYNONYMS.get(name, name.lower().strip("_"))
    matches = get_close_matches(spelling, known, n=1, cutoff=0.75)
    if matches and matches[0] not in members:
        return f"nothing uses it. Did you mean '{matches[0]}'?"
    return None


def ignored_members(model: Model, rule: Rule) -> Iterator[str]:
    """Yield a warning for each member that looks like a hook or a declaration, and that nothing uses."""
    members = users_members(model)
    parameters = {name: getattr(model, name) for name in type(model).model_fields}
    used = {*_names_mentioned(members), *rule.functions, *rule.constants}
    for name, value in (parameters | members).items():
        if name in used or isinstance(value, Field) or name.startswith("__"):
            continue
        reason = _why_ignored(name, value, members, rule.is_stencil)
        if reason:
            yield f"{type(model).__name__}.{name} is ignored, since {reason}"
