"""From the `[[model.process]]` tables and the parameters to checked steps, each with a rate that is a number."""

import inspect
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import FunctionType
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from gridfas.common.settings import KeyedError, Settings, Whole, shown
from gridfas.models.reactions import expressions
from gridfas.models.reactions.changes import read_change
from gridfas.rules.rule import MAX_REACH

_REVERSE = "_reverse"
_MOST_RATE = 1e200  # so that no sum of rates overflows

Names = Annotated[tuple[str, ...], BeforeValidator(lambda given: (given,) if isinstance(given, str) else given)]


class Process(Settings):
    """One `[[model.process]]` table. `Reactions` describes its keys."""

    name: Names = ()
    change: str
    on: Names = ()
    rate: Any
    max_rate: Any = None
    reach: Annotated[Whole, Field(ge=0, lt=MAX_REACH)] = 1

    @property
    def title(self) -> str:
        """What messages call it."""
        return shown(self.name[0] if self.name else self.change)


@dataclass(frozen=True)
class Step:
    """A process in one direction.

    Attributes:
        place: The number of its table.
        name: What it is counted as.
        before: The species of its one or two nodes, by number.
        after: What they become.
        on: Their sublattices, or nothing for any.
        rate: Its rate, or the most that its function gives.
        given: That number or its arithmetic, as the user wrote it.
        function: Gives the rate from the surroundings.
        reach: How many steps from the node that it belongs to its rate may look.
    """

    place: int
    name: str
    before: tuple[int, ...]
    after: tuple[int, ...]
    on: tuple[str, ...]
    rate: float
    given: object
    function: FunctionType | None
    reach: int


def _is_finite(number: Any) -> bool:
    """Unlike `math.isfinite`, this takes a whole number of any size."""
    return bool(abs(number) < 2**1023)


def mistake(place: int, process: Process, problem: object) -> KeyedError:
    """An error that names a process."""
    sentence = str(problem)
    return KeyedError(f"process[{place}]", f"{process.title}: {sentence}{'' if sentence[-1] in '.?' else '.'}")


class Parameters:
    """The values of a model's parameters. One may be arithmetic on others.

    Raises:
        KeyedError: If a name or a value is not allowed.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given, self._pending = given, list[str]()
        self.values: dict[str, float] = {}
        for name in given:
            if not expressions.NAME.fullmatch(name):
                raise KeyedError(f"parameters.{name}", "a name is a letter, and then letters, digits or _")
            self._value_of(name)

    def _value_of(self, name: str) -> float:
        if name in self._pending:
            circle = " -> ".join([*self._pending[self._pending.index(name) :], name])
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
        """The value of a number or an expression. Raises ValueError, with the reason, if it has none."""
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
        texts = [part for part in parts if isinstance(part, str)]
        return [each for text in texts for each in expressions.exponents_in(text, self._value_of, self._given)]

    def advice_on_units(self, given: object) -> str:
        """Say which units the energies in some arithmetic must have."""
        if "kB" not in self.names_behind(given):
            return "Check its units; the built-in kB is in eV/K."
        if "kB" in self._given:
            return "Energies must be in the unit of your parameter kB; the built-in one is in eV/K."
        return "kB is in eV/K, so energies must be in eV: 1 eV is 96.485 kJ/mol, 23.061 kcal/mol or 1.602e-19 J."

    def hint_on_units(self, given: object) -> str:
        """Give that advice as the end of an error about a huge value, if kB has a part in it."""
        return f". {self.advice_on_units(given)}" if "kB" in self.names_behind(given) else ""


def _rate(key: str, given: object, parameters: Parameters) -> float:
    try:
        rate = parameters.number(given)
    except ValueError as error:
        raise ValueError(f"its {key} {error}") from None
    value = f"{shown(given)} comes to {rate:g}" if isinstance(given, str) else f"is {rate:g}"
    if rate < 0:
        raise ValueError(f"its {key} {value}, but a rate cannot be negative")
    if rate > _MOST_RATE:
        raise ValueError(f"its {key} {value}, but a rate cannot be above 1e200{parameters.hint_on_units(given)}")
    return math.fabs(rate)  # never -0


def _function(given: object, nodes: int) -> FunctionType:
    function, arguments = getattr(given, "py_func", given), ("model, node", "model, first, second")[nodes - 1]
    if not isinstance(function, FunctionType):
        raise ValueError(f"its rate must be a plain function, def rate({arguments}), not {shown(given)}")
    try:
        inspect.signature(function).bind(*range(nodes + 1))
    except TypeError:
        raise ValueError(f"its rate function must take ({arguments})") from None
    return function


def _each_way(key: str, given: object, ways: int) -> Sequence[Any]:
    values = given if isinstance(given, list | tuple) else [given]
    if len(values) != ways:
        wanted = f"<-> needs two, as in {key} = [forward, backward]" if ways == 2 else "-> needs one. For two, use <->"
        raise ValueError(f"its {key} has {len(values)} value{'s' * (len(values) != 1)}, but {wanted}")
    return values


def _names(process: Process, species: Sequence[str], sides: Sequence[Sequence[tuple[int, ...]]]) -> Sequence[str]:
    if not process.name:
        return [" -> ".join(" + ".join(species[each] for each in side) for side in way) for way in sides]
    if not all(name.strip() and name.isprintable() for name in process.name):
        raise ValueError("its name must be one line of text")
    if len(process.name) == 1:
        return [process.name[0], process.name[0] + _REVERSE][: len(sides)]
    return _each_way("name", process.name, len(sides))


def _steps(place: int, process: Process, species: Sequence[str], parameters: Parameters) -> Iterator[Step]:
    before, after, is_reversible = read_change(process.change, species)
    sides = [(before, after), (after, before)][: 1 + is_reversible]
    if process.on and len(process.on) != len(before):
        wanted = ("one sublattice, that of its node", "two sublattices, one for each of its nodes")[len(before) - 1]
        raise ValueError(f"`on` must name {wanted}, not {shown(list(process.on))}")
    rates, bounds = _each_way("rate", process.rate, len(sides)), process.max_rate
    bounds = _each_way("max_rate", bounds, len(sides)) if isinstance(bounds, list | tuple) else [bounds] * len(sides)
    if not any(map(callable, rates)) and (process.max_rate is not None or process.reach != 1):
        raise ValueError("max_rate and reach go only with a rate that is a function. Leave them out")
    for name, (start, end), rate, bound in zip(_names(process, species, sides), sides, rates, bounds, strict=True):
        function = _function(rate, len(start)) if callable(rate) else None
        if function and bound is None:
            raise ValueError("its rate is a function, so it needs max_rate, the most that the function can give")
        value = _rate("max_rate", bound, parameters) if function else _rate("rate", rate, parameters)
        reach = len(start) - 1 + (process.reach if function else 0)
        yield Step(place, name, start, end, process.on, value, bound if function else rate, function, reach)


def steps_of(processes: Sequence[Process], species: Sequence[str], parameters: Parameters) -> list[Step]:
    """The steps of all processes, in order. Raises KeyedError, which names the process, at a mistake."""
    steps: list[Step] = []
    for place, process in enumerate(processes):
        try:
            steps += _steps(place, process, species, parameters)
        except ValueError as error:
            raise mistake(place, process, error) from None
    return steps
