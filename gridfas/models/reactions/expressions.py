"""Arithmetic on named parameters. It is parsed here, never run as code, and gives the same bits on every machine."""

import math
import re
from collections.abc import Callable, Iterable
from fractions import Fraction

from gridfas import maths
from gridfas.errors import suggest

MAX_LENGTH = 2000
NAME = re.compile(r"[^\W\d_]\w*")
# Boltzmann's constant in eV/K and Planck's in eV s, from the numbers that define the SI.
CONSTANTS = {"kB": 1.380649e-23 / 1.602176634e-19, "h": 6.62607015e-34 / 1.602176634e-19, "pi": math.pi}

_FUNCTIONS: dict[str, Callable[[float], float]] = {"exp": maths.exp, "log": maths.log, "sqrt": math.sqrt}
_NUMBER = re.compile(r"(?:[0-9](?:_?[0-9])*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|\S")
_TYPOGRAPHY = str.maketrans({"−": "-", "×": "*", "·": "*"})
_LARGEST_EXACT_POWER = 400
_GRAMMAR = "Use numbers, parameters, + - * / ^, brackets, exp, log and sqrt."


def _power(base: float, exponent: float) -> float:
    """The C library's `pow` differs between platforms."""
    if exponent % 1 == 0 and abs(exponent) <= _LARGEST_EXACT_POWER:
        return float(Fraction(base) ** int(exponent))
    if base < 0:
        raise ValueError(f"raises the negative number {base:g} to the power {exponent:g}")
    return math.sqrt(base) if exponent == 0.5 else maths.exp(exponent * maths.log(base))


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise OverflowError
    return value


class _Parser:
    """Evaluates by recursive descent, with the usual precedence."""

    def __init__(self, text: str, value_of: Callable[[str], float], names: Iterable[str]) -> None:
        self._tokens = ["", *reversed(_TOKEN.findall(text.translate(_TYPOGRAPHY)))]
        self._value_of, self._names = value_of, list(names)

    def _take(self, *wanted: str) -> str:
        return self._tokens.pop() if self._tokens[-1] in wanted else ""

    def _unexpected(self) -> ValueError:
        token = self._tokens[-1]
        return ValueError(f"has an unexpected '{token}'. {_GRAMMAR}" if token else "ends too soon")

    def whole(self) -> float:
        value = self._sum()
        if self._tokens[-1]:
            raise self._unexpected()
        return value

    def _sum(self) -> float:
        value = self._product()
        while sign := self._take("+", "-"):
            value = _finite(value + self._product() if sign == "+" else value - self._product())
        return value

    def _product(self) -> float:
        value = self._signed()
        while sign := self._take("*", "/"):
            value = _finite(value * self._signed() if sign == "*" else value / self._signed())
        return value

    def _signed(self) -> float:
        if sign := self._take("+", "-"):
            return self._signed() if sign == "+" else -self._signed()
        value = _finite(self._atom())
        return _finite(_power(value, self._signed())) if self._take("**", "^") else value

    def _bracketed(self) -> float:
        value = self._sum()
        if not self._take(")"):
            raise self._unexpected() if self._tokens[-1] else ValueError("lacks a closing bracket")
        return value

    def _atom(self) -> float:
        if self._take("("):
            return self._bracketed()
        if _NUMBER.fullmatch(self._tokens[-1]):
            return float(self._tokens.pop())
        if not NAME.fullmatch(self._tokens[-1]):
            raise self._unexpected()
        name = self._tokens.pop()
        if self._take("("):
            return self._call(name)
        if name not in self._names and name not in CONSTANTS:
            raise ValueError(f"names '{name}', which is no parameter. {suggest(name, [*self._names, *CONSTANTS])}")
        return self._value_of(name) if name in self._names else CONSTANTS[name]

    def _call(self, name: str) -> float:
        if name not in _FUNCTIONS:
            raise ValueError(f"calls '{name}', which is no function here. {_GRAMMAR}")
        argument = self._bracketed()
        if (name == "sqrt" and argument < 0) or (name == "log" and argument <= 0):
            raise ValueError(f"takes {name} of {argument:g}")
        return _FUNCTIONS[name](argument)


def evaluate(text: str, value_of: Callable[[str], float], names: Iterable[str]) -> float:
    """Work out an expression.

    Args:
        text: The expression.
        value_of: Gives a parameter's value.
        names: The parameters. They hide any of `CONSTANTS` that have the same name.

    Raises:
        ValueError: Its message is the rest of a sentence that begins with the expression.
    """
    if len(text) > MAX_LENGTH:
        raise ValueError(f"has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. Name its parts as parameters")
    try:
        return _Parser(text, value_of, names).whole()
    except ZeroDivisionError:
        raise ValueError("divides by 0") from None
    except OverflowError:
        raise ValueError("is beyond the largest number") from None
    except RecursionError:
        raise ValueError("is nested too deeply") from None


def names_in(text: str) -> set[str]:
    """The names that an expression mentions."""
    return {token for token in _TOKEN.findall(text) if NAME.fullmatch(token)}
