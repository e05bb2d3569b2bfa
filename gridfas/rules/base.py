"""The base classes of models, and the ways to declare their fields and observables."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from enum import Enum
from typing import TYPE_CHECKING, ClassVar, Literal, TypeVar

import numpy as np
from numpy.typing import DTypeLike
from pydantic import ConfigDict

from gridfas.common.settings import Positive, Settings
from gridfas.rules.node import Node

Method = TypeVar("Method", bound=Callable[..., object])

# An attribute without an annotation is a constant. Pydantic refuses one of any type that is not listed here.
_CONSTANTS = (int, float, complex, str, bytes, tuple, list, dict, set, frozenset, range, Enum, np.ndarray, np.generic)


@dataclass(frozen=True)
class Field:
    """Declare one number on every node, as an attribute of a model.

    Attributes:
        dtype: A NumPy type, or a function of the model that gives one. The default is `float64`, or the smallest
            integer type that holds `values`.
        values: The whole numbers that the field may hold, or a function of the model that gives them. A run stops if
            the rule assigns any other.
        initial: The initial state, where the workflow gives none. The default is `"random"` with `values`, and else 0.
        constant: Whether the field is fixed data, which no rule assigns and which is saved once.

    Example:
        ```python
        spin = gridfas.Field(values=(-1, 1))
        ```
    """

    dtype: DTypeLike | Callable[..., DTypeLike] | None = None
    _: KW_ONLY
    values: Iterable[int] | Callable[..., Iterable[int]] | None = None
    initial: object = None
    constant: bool = False


def observable(method: Method) -> Method:
    """Mark a method `(self, node)` as an observable: its mean over all nodes is saved with every state.

    Args:
        method: It reads the node and its surroundings, and returns a number.

    Returns:
        The same method.

    Example:
        ```python
        @gridfas.observable
        def magnetisation(self, node):
            return node.spin
        ```
    """
    method.is_observable = True  # type: ignore[attr-defined]
    return method


class Model(Settings):
    """The base of event models and stencils. It validates the parameters, and says how far the rule reads."""

    model_config = ConfigDict(ignored_types=(Field, type(None), *_CONSTANTS))

    reach: ClassVar[int] = 1
    if TYPE_CHECKING:
        neighbourhood: Literal["nearest", "moore"] = "nearest"
    else:

        def __getattr__(self, name):
            # As a class attribute, this default would keep a subclass from making it a parameter.
            if name == "neighbourhood":
                return "nearest"
            return super().__getattr__(name)


class EventModel(Model):
    """The base of models whose nodes fire one at a time, in continuous time.

    A subclass defines `event(self, node)`. It may also define `max_rate` (a number, a property or a method of the
    node), `rate(self, node)` and `wait(self, node)`; and `real_rate` with `real_event`, which the rejection-free
    method uses in place of `rate` and `event`. Annotated attributes are its parameters.

    Raises:
        InputError: If a parameter is unknown or invalid.

    Example:
        ```python
        class Voter(gridfas.EventModel):
            opinion = gridfas.Field(values=(0, 1))

            def event(self, node):
                node.opinion = node.random_neighbour().opinion
        ```
    """

    write_reach: ClassVar[int] = 0
    starts_at_zero: ClassVar[bool] = False
    if not TYPE_CHECKING:  # a subclass may make it a number, a property or a method
        max_rate: ClassVar[object] = 1.0

    def wait(self, node: Node) -> float:
        """Return the time to the node's next attempt, in units of 1 / max_rate."""
        return node.exponential()


class StencilModel(Model):
    """The base of models whose nodes all step by `dt`.

    A subclass defines `step(self, old, new)`, which reads `old` and assigns to `new`.

    Raises:
        InputError: If a parameter is unknown or invalid.

    Example:
        ```python
        class Drift(gridfas.StencilModel):
            u = gridfas.Field()

            def step(self, old, new):
                new.u = old.u + self.dt * (old.at(-1).u - old.u)
        ```
    """

    dt: Positive

    def largest_stable_dt(self, degree: float, peaks: Mapping[str, float]) -> float:
        """Return the limit on `dt`, above which a run is refused. By default there is none.

        Args:
            degree: 2d on a lattice of d axes, and the largest weighted degree on a graph.
            peaks: Each field's largest initial magnitude.
        """
        return float("inf")
