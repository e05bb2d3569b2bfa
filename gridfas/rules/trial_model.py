"""The `self` that a rule receives in a trial."""

from types import MethodType

from gridfas.rules.base import Model
from gridfas.rules.rule import ASSIGNS_TO_MODEL
from gridfas.rules.trial_errors import Mistake


class TrialModel:
    """A read-only view of a model that works out each property once, as is done for compiled code."""

    _model: Model

    def __init__(self, model: Model) -> None:
        vars(self)["_model"] = model

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """The model's class, so that `isinstance` and `super()` work in its methods."""
        return type(self._model)

    def __getattr__(self, name: str) -> object:
        value = getattr(self._model, name)
        if isinstance(value, MethodType) and value.__self__ is self._model:
            value = MethodType(value.__func__, self)  # so that the method, too, reads through this view
        vars(self)[name] = value
        return value

    def __setattr__(self, name: str, value: object) -> None:
        raise Mistake(ASSIGNS_TO_MODEL.format(name))
