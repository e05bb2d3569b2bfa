"""Evaluate arithmetic on named parameters.

It is parsed here, never run as code, and gives the same bits on every machine.
"""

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
_END = ""  # the token that follows the last
_LARGEST_EXACT_POWER = 400
_GRAMMAR = "Use numbers, parameters, + - * / ^, brackets, exp, log and sqrt."


class Underflow(float):
    """A 0 that stands for a number too small to hold, unlike the 0 of a pressure that is switched off."""


class TooLarge(ValueError):
    """An expression, or a part of it, is beyond the largest number."""


def _marked(result: float, *factors: float) -> float:
    """Mark a result of 0 as an `Underflow`, unless one of its factors is exactly 0."""
    is_exact = any(factor == 0 and not isinstance(factor, Underflow) for factor in factors)
    if result == 0 and not is_exact:
        return Underflow(result)
    return result


def _marked_sum(result: float, *terms: float) -> float:
    """Mark a sum of 0 as an `Underflow`, if one of its terms is one."""
    if any(isinstance(term, Underflow) for term in terms):
        return _marked(result)
    return result


def _power(base: float, exponent: float) -> float:
    """Raise a number to a power, without the C library's `pow`, which differs between platforms."""
    if exponent % 1 == 0 and abs(exponent) <= _LARGEST_EXACT_POWER:
        return float(Fraction(base) ** int(exponent))
    if base < 0:
        raise ValueError(f"raises the negative number {base:g} to the power {exponent:g}")
    if exponent == 0.5:
        return math.sqrt(base)
    return maths.exp(exponent * maths.log(base))


def _finite(value: float) -> float:
    """Return a value, or raise OverflowError if it is infinite or NaN."""
    if not math.isfinite(value):
        raise OverflowError
    return value


class _Parser:
    """Evaluates one expression by recursive descent, with the usual precedence. Its arguments are those of `evaluate`.

    Attributes:
        exponents: The argument of each `exp` that it has worked out.
    """

    def __init__(self, text: str, value_of: Callable[[str], float], names: Iterable[str]) -> None:
        tokens = _TOKEN.findall(text.translate(_TYPOGRAPHY))
        self._tokens = [_END, *reversed(tokens)]  # a stack, with the next token on top
        self._value_of = value_of
        self._names = list(names)
        self.exponents: list[float] = []

    @property
    def _next(self) -> str:
        """The token that is to be read next."""
        return self._tokens[-1]

    def _take(self, *wanted: str) -> str | None:
        """Read the next token and return it, if it is one of those wanted."""
        if self._next in wanted:
            return self._tokens.pop()
        return None

    def _unexpected(self) -> ValueError:
        """Make the error for a next token that does not belong here."""
        if self._next == _END:
            return ValueError("ends too soon")
        return ValueError(f"has an unexpected '{self._next}'. {_GRAMMAR}")

    def whole(self) -> float:
        """Read the whole expression, and return its value."""
        value = self._sum()
        if self._next != _END:
            raise self._unexpected()
        return value

    def _sum(self) -> float:
        """Read terms that are joined by + and -."""
        value = self._product()
        while sign := self._take("+", "-"):
            term = self._product()
            total = value + term if sign == "+" else value - term
            value = _marked_sum(_finite(total), value, term)
        return value

    def _product(self) -> float:
        """Read factors that are joined by * and /."""
        value = self._signed()
        while sign := self._take("*", "/"):
            factor = self._signed()
            product = value * factor if sign == "*" else value / factor
            value = _marked(_finite(product), value, factor)
        return value

    def _signed(self) -> float:
        """Read an atom with any signs before it and any power after it. The power binds more tightly."""
        if self._take("+"):
            return self._signed()
        if self._take("-"):
            value = self._signed()
            return _marked(-value, value)
        value = _finite(self._atom())
        if self._take("**", "^"):
            power = _power(value, self._signed())
            return _marked(_finite(power), value)
        return value

    def _bracketed(self) -> float:
        """Read what follows an opening bracket, up to and with the closing one."""
        value = self._sum()
        if self._next == _END:
            raise ValueError("lacks a closing bracket")
        if not self._take(")"):
            raise self._unexpected()
        return value

    def _atom(self) -> float:
        """Read a number, a name, a call of a function, or an expression in brackets."""
        if self._take("("):
            return self._bracketed()
        if _NUMBER.fullmatch(self._next):
            return float(self._tokens.pop())
        if not NAME.fullmatch(self._next):
            raise self._unexpected()
        name = self._tokens.pop()
        if self._take("("):
            return self._call(name)
        if name in self._names:
            return self._value_of(name)
        if name in CONSTANTS:
            return CONSTANTS[name]
        raise ValueError(f"names '{name}', which is no parameter. {suggest(name, [*self._names, *CONSTANTS])}")

    def _call(self, name: str) -> float:
        """Read the argument of the function `name`, after its opening bracket, and apply the function."""
        if name not in _FUNCTIONS:
            raise ValueError(f"calls '{name}', which is no function here. {_GRAMMAR}")
        argument = self._bracketed()
        if (name == "sqrt" and argument < 0) or (name == "log" and argument <= 0):
            raise ValueError(f"takes {name} of {argument:g}")
        result = _FUNCTIONS[name](argument)
        if name == "exp":
            self.exponents.append(argument)
            return _marked(result)
        if name == "sqrt":
            return _marked(result, argument)
        return result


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
    """Return the names that an expression mentions."""
    return {token for token in _TOKEN.findall(text) if NAME.fullmatch(token)}
