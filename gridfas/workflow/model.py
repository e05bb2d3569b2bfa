"""The `[model]` table: which class a model's name stands for."""

import re
from collections.abc import Iterable, Mapping

from gridfas import models
from gridfas.errors import InputError, suggest
from gridfas.models.reactions.model import has_functions, unused_parameters
from gridfas.rules.base import Model
from gridfas.rules.loading import load_object

BUILT_IN: dict[str, type[Model]] = {
    re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower(): getattr(models, name) for name in models.__all__
}


def model_class(name: object) -> type[Model]:
    """The class of a built-in model's name, or of "file.py:Class". Any other name raises ValueError."""
    if not isinstance(name, str) or (":" not in name and name not in BUILT_IN):
        raise ValueError(f"unknown model {name!r}. {suggest(str(name), BUILT_IN)} For your own, write 'file.py:Class'.")
    found = BUILT_IN.get(name) or load_object(name)
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise ValueError(f"{name} must be a class that derives from gridfas.EventModel or gridfas.StencilModel")
    return found


def check_parameters_set(model: Model, before: object, keys: Iterable[str]) -> None:
    """Refuse a dotted key that has added a parameter which nothing uses to `before`, a model or its table."""
    names = [key.removeprefix("model.parameters.") for key in keys if key.startswith("model.parameters.")]
    if names and isinstance(model, models.Reactions):
        had = before.get("parameters") if isinstance(before, Mapping) else getattr(before, "parameters", None)
        for name in unused_parameters(model):
            if name in names and name not in (had or ()):
                raise InputError(f"model.parameters.{name}: unknown parameter. {suggest(name, had or ())}")


def name_of(model: Model) -> str:
    """The name of a model in a workflow: a built-in model's own, or else that of its class."""
    return next((name for name, cls in BUILT_IN.items() if cls is type(model)), type(model).__name__)


def is_built_in(model: Model) -> bool:
    """Whether a model is one of ours. A user's subclass of one is not, nor one that holds a user's code."""
    return type(model) in BUILT_IN.values() and not (isinstance(model, models.Reactions) and has_functions(model))
