"""Check the `[[model.process]]` tables, and turn them into *steps*: processes in one direction, with known rates."""

import inspect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import FunctionType
from typing import Annotated, NamedTuple

from pydantic import BeforeValidator, Field

from gridfas.common.settings import KeyedError, Settings, Whole, shown
from gridfas.models.reactions.changes import read_change
from gridfas.models.reactions.parameters import Parameters
from gridfas.rules.rule import MAX_REACH

_REVERSE = "_reverse"  # ends the name of the way back, where a process has only one name
_MOST_RATE = 1e200  # so that no sum of rates overflows


def _as_names(given: object) -> object:
    """Let one name stand for a list of one."""
    return (given,) if isinstance(given, str) else given


Names = Annotated[tuple[str, ...], BeforeValidator(_as_names)]


class Process(Settings):
    """One `[[model.process]]` table. `Reactions` describes its keys."""

    name: Names = ()
    change: str
    on: Names = ()
    rate: object
    max_rate: object = None
    reach: Annotated[Whole, Field(ge=0, lt=MAX_REACH)] = 1

    @property
    def title(self) -> str:
        """What messages call the process: its first name, or else its change."""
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


class _OneWay(NamedTuple):
    """The species of a process's nodes before and after it, as it runs one way."""

    before: tuple[int, ...]
    after: tuple[int, ...]


def mistake(place: int, process: Process, problem: object) -> KeyedError:
    """Make the error for a problem with a process, which is table number `place`."""
    sentence = str(problem)
    if not sentence.endswith((".", "?")):
        sentence += "."
    return KeyedError(f"process[{place}]", f"{process.title}: {sentence}")


def as_list(given: object) -> list[object]:
    """Return the values of a key that may hold one value or a list of them."""
    return list(given) if isinstance(given, list | tuple) else [given]


def _checked_rate(key: str, given: object, parameters: Parameters) -> float:
    """Work out a `rate` or a `max_rate` that is a number or arithmetic. Raises ValueError if no rate can be that."""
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


def _checked_function(given: object, nodes: int) -> FunctionType:
    """Return the Python function of a rate. Raises ValueError unless it takes the model and this many nodes."""
    function = getattr(given, "py_func", given)  # Numba may have wrapped it
    arguments = "model, node" if nodes == 1 else "model, first, second"
    if not isinstance(function, FunctionType):
        raise ValueError(f"its rate must be a plain function, def rate({arguments}), not {shown(given)}")
    try:
        inspect.signature(function).bind(*range(nodes + 1))
    except TypeError:
        raise ValueError(f"its rate function must take ({arguments})") from None
    return function


def _check_one_each_way(key: str, values: Sequence[object], ways: int) -> None:
    """Raise ValueError unless a key has one value for each of the ways that its process runs."""
    if len(values) == ways:
        return
    found = "1 value" if len(values) == 1 else f"{len(values)} values"
    if ways == 2:
        raise ValueError(f"its {key} has {found}, but <-> needs two, as in {key} = [forward, backward]")
    raise ValueError(f"its {key} has {found}, but -> needs one. For two, use <->")


def _check_sublattices(process: Process, nodes: int) -> None:
    """Raise ValueError unless a process names no sublattice, or one for each of its nodes."""
    if process.on and len(process.on) != nodes:
        wanted = "one sublattice, that of its node" if nodes == 1 else "two sublattices, one for each of its nodes"
        raise ValueError(f"`on` must name {wanted}, not {shown(list(process.on))}")


def _default_name(direction: _OneWay, species: Sequence[str]) -> str:
    """Write one direction of a process as a change, such as "O + CO -> * + *"."""
    before = " + ".join(species[number] for number in direction.before)
    after = " + ".join(species[number] for number in direction.after)
    return f"{before} -> {after}"


def _step_names(process: Process, species: Sequence[str], directions: Sequence[_OneWay]) -> Sequence[str]:
    """Return the name under which each direction of a process is counted."""
    if not process.name:
        return [_default_name(direction, species) for direction in directions]
    if not all(name.strip() and name.isprintable() for name in process.name):
        raise ValueError("its name must be one line of text")
    if len(process.name) == 1 and len(directions) == 2:
        (name,) = process.name
        return [name, name + _REVERSE]
    _check_one_each_way("name", process.name, len(directions))
    return process.name


def _rates_and_bounds(process: Process, ways: int) -> list[tuple[object, object]]:
    """Return the `rate` and the `max_rate` of each direction of a process, as the user wrote them."""
    rates = as_list(process.rate)
    _check_one_each_way("rate", rates, ways)
    if isinstance(process.max_rate, list | tuple):
        bounds = list(process.max_rate)
        _check_one_each_way("max_rate", bounds, ways)
    else:
        bounds = [process.max_rate] * ways
    has_function = any(map(callable, rates))
    if not has_function and (process.max_rate is not None or process.reach != 1):
        raise ValueError("max_rate and reach go only with a rate that is a function. Leave them out")
    return list(zip(rates, bounds, strict=True))


def _steps(place: int, process: Process, species: Sequence[str], parameters: Parameters) -> Iterator[Step]:
    """Yield a process's step, and then its reverse if it has one. `place` is the process's number in the model's list.

    Raises ValueError, with the reason, at a mistake.
    """
    change = read_change(process.change, species)
    nodes = len(change.before)
    directions = [_OneWay(change.before, change.after)]
    if change.is_reversible:
        directions.append(_OneWay(change.after, change.before))
    _check_sublattices(process, nodes)
    rates = _rates_and_bounds(process, len(directions))
    names = _step_names(process, species, directions)

    for name, direction, (rate, bound) in zip(names, directions, rates, strict=True):
        reach = nodes - 1  # to the other node of a pair
        if callable(rate):
            function = _checked_function(rate, nodes)
            if bound is None:
                raise ValueError("its rate is a function, so it needs max_rate, the most that the function can give")
            key = "max_rate"
            given = bound
            reach += process.reach
        else:
            function = None
            key = "rate"
            given = rate
        yield Step(
            place=place,
            name=name,
            before=direction.before,
            after=direction.after,
            on=process.on,
            rate=_checked_rate(key, given, parameters),
            given=given,
            function=function,
            reach=reach,
        )


def steps_of(processes: Sequence[Process], species: Sequence[str], parameters: Parameters) -> list[Step]:
    """List the steps of all processes, in order. Raises KeyedError, which names the process, at a mistake."""
    steps: list[Step] = []
    for place, process in enumerate(processes):
        try:
            steps += _steps(place, process, species, parameters)
        except ValueError as error:
            raise mistake(place, process, error) from None
    return steps
