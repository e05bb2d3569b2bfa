"""The `[model]` table: which class a model's name stands for."""

import re

from gridfas import models
from gridfas.errors import suggest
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


def name_of(model: Model) -> str:
    """The name of a model in a workflow: a built-in model's own, or else that of its class."""
    return next((name for name, cls in BUILT_IN.items() if cls is type(model)), type(model).__name__)


def is_built_in(model: Model) -> bool:
    """Whether a model is one of ours. A user's subclass of one is not."""
    return type(model) in BUILT_IN.values()
