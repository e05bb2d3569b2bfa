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


class Underflow(float):
    """A 0 that stands for a number too small to hold, unlike the 0 of a pressure that is switched off."""


class TooLarge(ValueError):
    """An expression, or a part of it, is beyond the largest number."""


def _marked(result: float, *factors: float) -> float:
    """Mark a result of 0 as an `Underflow`, unless one of its factors is exactly 0."""
    is_exact = any(factor == 0 and not isinstance(factor, Underflow) for factor in factors)
    return Underflow(result) if result == 0 and not is_exact else result


def _marked_sum(result: float, *terms: float) -> float:
    """Mark a sum of 0 as an `Underflow`, if one of its terms is one."""
    return _marked(result) if any(isinstance(term, Underflow) for term in terms) else result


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
        self.exponents: list[float] = []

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
            term = self._product()
            total = value + term if sign == "+" else value - term
            value = _marked_sum(_finite(total), value, term)
        return value

    def _product(self) -> float:
        value = self._signed()
        while sign := self._take("*", "/"):
            factor = self._signed()
            product = value * factor if sign == "*" else value / factor
            value = _marked(_finite(product), value, factor)
        return value

    def _signed(self) -> float:
        if sign := self._take("+", "-"):
            value = self._signed()
            return value if sign == "+" else _marked(-value, value)
        value = _finite(self._atom())
        if self._take("**", "^"):
            return _marked(_finite(_power(value, self._signed())), value)
        return value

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
        result = _FUNCTIONS[name](argument)
        if name == "exp":
            self.exponents.append(argument)
            return _marked(result)
        return _marked(result, argument) if name == "sqrt" else result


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
        raise TooLarge("is beyond the largest number") from None
    except RecursionError:
        raise ValueError("is nested too deeply") from None


def exponents_in(text: str, value_of: Callable[[str], float], names: Iterable[str]) -> list[float]:
    """List the argument of each `exp` in an expression that `evaluate` has accepted."""
    parser = _Parser(text, value_of, names)
    parser.whole()
    return parser.exponents


def names_in(text: str) -> set[str]:
    """The names that an expression mentions."""
    return {token for token in _TOKEN.findall(text) if NAME.fullmatch(token)}
