"""Get initial values from a user's function of the nodes' positions or ids."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from types import FunctionType, MethodType

import numpy as np
from numpy.typing import ArrayLike

from gridfas.errors import counted
from gridfas.geometry.lattice.boxes import Box
from gridfas.rules.functions import home_of, is_library, is_ours, nested_code

log = logging.getLogger("gridfas")

_RANDOM_MODULES = ("random.", "_random.", "numpy.random.", "secrets.", "scipy.stats.")
_RANDOM_NAMES = frozenset({"random", "rvs", "choice", "integers", "uniform", "normal", "standard_normal", "binomial"})


def _called_by(value: object) -> Iterator[object]:
    """Yield the objects that a call of `value` may use."""
    if isinstance(value, partial):
        yield value.func
        yield from value.args
        yield from value.keywords.values()
    elif isinstance(value, MethodType):
        yield value.__func__
        yield from getattr(value.__self__, "__dict__", {}).values()
    elif isinstance(value, FunctionType):
        for code in nested_code(value.__code__):
            yield from (value.__globals__.get(name) for name in code.co_names)
        yield from value.__defaults__ or ()
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # the variable has no value yet
                yield cell.cell_contents
    elif callable(value) and isinstance(type(value).__call__, FunctionType):
        yield value.__call__


def _is_from_a_library(function: FunctionType) -> bool:
    """Tell whether a function belongs to the standard library or to an installed package."""
    path = function.__code__.co_filename
    return is_library(path) or "site-packages" in path


def _uses_a_random_name(function: FunctionType) -> bool:
    """Tell whether a function's own code uses a name such as `random` or `normal`."""
    return any(_RANDOM_NAMES.intersection(code.co_names) for code in nested_code(function.__code__))


def _names_randomness(function: object) -> bool:
    """Tell whether a function or one of its helpers names a source of random numbers.

    The function is not called to find out, since every call would move a seeded generator on.
    """
    pending = [function]
    seen = {}
    while pending:
        value = pending.pop()
        if id(value) in seen:
            continue
        seen[id(value)] = value  # kept, so that no other object gets its id
        if f"{home_of(value)}.".startswith(_RANDOM_MODULES):
            return True
        if isinstance(value, FunctionType) and not is_ours(value):
            if _is_from_a_library(value):
                continue
            if _uses_a_random_name(value):
                return True
        pending.extend(_called_by(value))
    return False


class FromFunction:
    """Calls a user's function for a box of nodes, and warns if it draws too few random numbers for them.

    Args:
        key: The function's entry in the workflow, for messages.
        function: The user's function.
        arguments: Returns the arrays to call it with for a box: the nodes' coordinates, or their ids.
    """

    def __init__(
        self, key: str, function: Callable[..., ArrayLike], arguments: Callable[[Box], Sequence[np.ndarray]]
    ) -> None:
        self._key = key
        self._function = function
        self._arguments = arguments
        self._has_warned = False

    @cached_property
    def draws(self) -> bool:
        """Whether it seems to draw random numbers, so that no two calls agree."""
        return _names_randomness(self._function)

    def __call__(self, box: Box) -> np.ndarray:
        """Return the function's values for a box, in whatever shape it gives them."""
        values = np.asarray(self._function(*self._arguments(box)))
        lacks_an_axis = values.size == 1 or values.ndim < len(box.shape)
        nodes_share_values = lacks_an_axis and values.size < box.size
        if nodes_share_values and not self._has_warned and self.draws:
            self._has_warned = True
            log.warning(
                "%s: the function draws %s for %s, so nodes share a value. It is called with whole arrays, not node "
                'by node: give the draw their shape, as in size=x.shape, or write "random" in place of the function.',
                self._key,
                counted(values.size, "random number"),
                counted(box.size, "node"),
            )
        return values
