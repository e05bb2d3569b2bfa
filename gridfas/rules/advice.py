"""Find what a model declares and gridfas would ignore, such as a misspelt hook."""

from collections.abc import Iterator
from difflib import get_close_matches
from types import FunctionType

from gridfas.rules.base import Field, Model
from gridfas.rules.functions import nested_code
from gridfas.rules.members import users_members
from gridfas.rules.rule import Rule

_SHARED = ("reach", "neighbourhood")
_OF_EVENTS = ("event", "rate", "max_rate", "wait", "write_reach", "starts_at_zero", "real_rate", "real_event")
_OF_STENCILS = ("step", "largest_stable_dt")
_METHODS = ("rate", "wait", "real_rate", "real_event")
_SYNONYMS = {"propensity": "rate", "get_rate": "rate", "total_rate": "rate", "waiting_time": "wait"}


def _mentioned(members: dict[str, object]) -> set[str]:
    """The names that the model's own methods and properties use."""
    bodies = (getattr(each, "fget", None) or getattr(each, "func", each) for each in members.values())
    codes = (code for body in bodies if isinstance(body, FunctionType) for code in nested_code(body.__code__))
    return {name for code in codes for name in code.co_names}


def ignored_members(model: Model, rule: Rule) -> Iterator[str]:
    """A sentence for each member that looks like a hook or a declaration, and that nothing uses."""
    members, title = users_members(model), type(model).__name__
    known, foreign = (_OF_STENCILS, _OF_EVENTS) if rule.is_stencil else (_OF_EVENTS, _OF_STENCILS)
    used = {*_mentioned(members), *rule.functions, *rule.constants}
    parameters = {name: getattr(model, name) for name in type(model).model_fields}
    for name, value in (parameters | members).items():
        if name in used or isinstance(value, Field) or name.startswith("__"):
            continue
        if name in _METHODS and name in known and not isinstance(value, FunctionType):
            hint = " For a constant rate, call it max_rate." if name == "rate" else ""
            yield f"{title}.{name} is ignored, since it is not a plain method, def {name}(self, node).{hint}"
        elif name in foreign:
            yield f"{title}.{name} is ignored, since {'a stencil' if rule.is_stencil else 'an event model'} has none."
        elif name not in (*known, *_SHARED):
            spelling = _SYNONYMS.get(name, name.lower().strip("_"))
            for meant in get_close_matches(spelling, (*known, *_SHARED), n=1, cutoff=0.75):
                if meant not in members:
                    yield f"{title}.{name} is ignored, since nothing uses it. Did you mean '{meant}'?"
