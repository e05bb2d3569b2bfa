"""The `[model]` table: which class a model's name stands for."""

import re
from collections.abc import Collection, Iterable, Mapping

from gridfas import models
from gridfas.errors import InputError, suggest
from gridfas.models.reactions.model import has_functions, unused_parameters
from gridfas.rules.base import Model
from gridfas.rules.loading import load_object

_PARAMETERS_PREFIX = "model.parameters."


def _snake_case(class_name: str) -> str:
    """Return a class's name as a workflow spells it, such as "gray_scott" for "GrayScott"."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", class_name).lower()


BUILT_IN: dict[str, type[Model]] = {_snake_case(name): getattr(models, name) for name in models.__all__}


def model_class(name: object) -> type[Model]:
    """Return the class that a built-in model's name or "file.py:Class" stands for. Any other raises ValueError."""
    if isinstance(name, str) and name in BUILT_IN:
        return BUILT_IN[name]
    if not isinstance(name, str) or ":" not in name:
        suggestion = suggest(str(name), BUILT_IN)
        raise ValueError(f"unknown model {name!r}. {suggestion} For your own, write 'file.py:Class'.")
    found = load_object(name)
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise ValueError(f"{name} must be a class that derives from gridfas.EventModel or gridfas.StencilModel")
    return found


def check_parameters_set(model: Model, before: object, keys: Iterable[str]) -> None:
    """Refuse an override that has added a parameter which no reaction uses, since its name is likely misspelt.

    Args:
        model: The model, with the overrides.
        before: The model or its table, without them.
        keys: The dotted keys of the overrides.
    """
    overridden = [key.removeprefix(_PARAMETERS_PREFIX) for key in keys if key.startswith(_PARAMETERS_PREFIX)]
    if not overridden or not isinstance(model, models.Reactions):
        return
    known = _parameter_names(before)
    for name in unused_parameters(model):
        if name in overridden and name not in known:
            raise InputError(f"{_PARAMETERS_PREFIX}{name}: unknown parameter. {suggest(name, known)}")


def _parameter_names(model: object) -> Collection[str]:
    """Return the names in the `parameters` of a model or of its table, if it has any."""
    if isinstance(model, Mapping):
        return model.get("parameters") or ()
    return getattr(model, "parameters", None) or ()


def name_of(model: Model) -> str:
    """Return the name of a model in a workflow: a built-in model's own, or else that of its class."""
    for name, built_in_class in BUILT_IN.items():
        if type(model) is built_in_class:
            return name
    return type(model).__name__


def is_built_in(model: Model) -> bool:
    """Tell whether a model is wholly gridfas's own. A user's subclass is not, nor are reactions with a user's code."""
    if type(model) not in BUILT_IN.values():
        return False
    has_users_code = isinstance(model, models.Reactions) and has_functions(model)
    return not has_users_code
