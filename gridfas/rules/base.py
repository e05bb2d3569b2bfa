"""What a model is made of: parameters, fields, a rule and observables."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar

import numpy as np
from pydantic import ConfigDict

from gridfas.common.settings import Positive, Settings

Node = Any
"""What a rule receives. It exists only inside compiled code; docs/models.md lists its attributes."""

Method = TypeVar("Method", bound=Callable[..., Any])


@dataclass(frozen=True)
class Field:
    """One number on every node. `dtype` and `values` may be functions of the model."""

    dtype: Any = None
    _: KW_ONLY
    values: Iterable[int] | Callable[[Any], Iterable[int]] | None = None
    initial: Any = None
    constant: bool = False


def observable(method: Method) -> Method:
    """Mark `method(self, node)`: its mean over all nodes is saved with every state."""
    method.is_observable = True  # type: ignore[attr-defined]
    return method


class Model(Settings):
    model_config = ConfigDict(ignored_types=(Field, int, float, str, tuple, list, np.ndarray))  # unannotated: constants

    reach: ClassVar[int] = 1
    neighbourhood: ClassVar[Literal["nearest", "moore"]] = "nearest"


class EventModel(Model):
    """A model whose nodes fire one at a time. Define `event(self, node)`.

    Optional: `max_rate` (a number, a property or a method of the node), `rate(self, node)` and
    `wait(self, node)`.
    """

    write_reach: ClassVar[int] = 0
    starts_at_zero: ClassVar[bool] = False
    if not TYPE_CHECKING:  # a subclass may make it a number, a property or a method
        max_rate: ClassVar[Any] = 1.0

    def wait(self, node: Node) -> float:
        """The time to the node's next attempt, in units of 1 / max_rate."""
        return node.exponential()


class StencilModel(Model):
    """A model whose nodes all step by `dt`. Define `step(self, old, new)`."""

    dt: Positive

    def largest_stable_dt(self, degree: float, peaks: Mapping[str, float]) -> float:
        """`degree` is 2d on a lattice of d axes, and the largest weighted degree on a graph.

        `peaks` holds each field's largest initial magnitude.
        """
        return float("inf")
