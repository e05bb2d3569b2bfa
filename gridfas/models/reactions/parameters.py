"""Work out the `[model.parameters]` of a `Reactions`, and any rate that is arithmetic on them."""

import numbers
from collections.abc import Mapping
from typing import cast

from gridfas.common.settings import KeyedError, shown
from gridfas.models.reactions import expressions


def _is_finite(number: numbers.Real) -> bool:
    """Tell whether a number lies well within the range of floats. It may be a whole number of any size."""
    magnitude = cast(numbers.Real, abs(number))
    return bool(magnitude < 2**1023)


class Parameters:
    """The values of a model's parameters. One may be arithmetic on others.

    Attributes:
        values: The value of each parameter, by name.

    Raises:
        KeyedError: If a name or a value is not allowed.
    """

    def __init__(self, given: Mapping[str, object]) -> None:
        self._given = given
        self._pending: list[str] = []  # those that are being worked out, each waiting for the next
        self.values: dict[str, float] = {}
        for name in given:
            if not expressions.NAME.fullmatch(name):
                raise KeyedError(f"parameters.{name}", "a name is a letter, and then letters, digits or _")
            self._value_of(name)

    def _value_of(self, name: str) -> float:
        """Return a parameter's value. The first call works it out, along with those that it depends on."""
        if name in self._pending:
            start = self._pending.index(name)
            circle = " -> ".join([*self._pending[start:], name])
            raise KeyedError(f"parameters.{name}", f"depends on itself: {circle}")
        if name not in self.values:
            self._pending.append(name)
            try:
                self.values[name] = self.number(self._given[name])
            except KeyedError:
                raise
            except ValueError as error:
                raise KeyedError(f"parameters.{name}", str(error)) from None
            self._pending.pop()
        return self.values[name]

    def number(self, given: object) -> float:
        """Return the value of a number or an expression. Raises ValueError, with the reason, if it has none."""
        if isinstance(given, str):
            try:
                return expressions.evaluate(given, self._value_of, self._given)
            except KeyedError:
                raise
            except expressions.TooLarge as error:
                raise ValueError(f"{shown(given)} {error}{self.hint_on_units(given)}") from None
            except ValueError as error:
                raise ValueError(f"{shown(given)} {error}") from None
        if isinstance(given, bool) or not isinstance(given, numbers.Real) or not _is_finite(given):
            raise ValueError(f"must be a finite number or arithmetic in quotes, not {shown(given)}")
        return float(given)

    def is_a_number(self, name: str) -> bool:
        """Tell whether a name is that of a parameter which was given as a number, and not as arithmetic."""
        return name in self._given and not isinstance(self._given[name], str)

    def names_behind(self, given: object) -> list[str]:
        """List the names that arithmetic mentions, itself or through parameters; the nearest first."""
        names: dict[str, None] = {}
        pending = [given]
        for each in pending:  # which grows meanwhile
            if isinstance(each, str):
                new = sorted(expressions.names_in(each) - names.keys())
                names |= dict.fromkeys(new)
                pending += [self._given.get(name) for name in new]
        return list(names)

    def exponents_behind(self, given: object) -> list[float]:
        """List the argument of each `exp` that arithmetic takes, itself or through parameters."""
        parts = [given, *map(self._given.get, self.names_behind(given))]
        exponents = []
        for part in parts:
            if isinstance(part, str):
                exponents += expressions.exponents_in(part, self._value_of, self._given)
        return exponents

    def advice_on_units(self, given: object) -> str:
        """Say which units the energies in some arithmetic must have."""
        if "kB" not in self.names_behind(given):
            return "Check its units; the built-in kB is in eV/K."
        if "kB" in self._given:
            return "Energies must be in the unit of your parameter kB; the built-in one is in eV/K."
        return "kB is in eV/K, so energies must be in eV: 1 eV is 96.485 kJ/mol, 23.061 kcal/mol or 1.602e-19 J."

    def hint_on_units(self, given: object) -> str:
        """Return `advice_on_units` as the end of an error about a huge value, or "" if kB has no part in it."""
        if "kB" not in self.names_behind(given):
            return ""
        return f". {self.advice_on_units(given)}"
