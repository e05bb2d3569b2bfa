"""Run a rule in plain Python on a few nodes, where a mistake has a line number."""

import math
import random
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType, MethodType
from typing import Any, NamedTuple

import numpy as np

from gridfas.errors import InputError, suggest
from gridfas.geometry.lattice.boxes import Wall, offsets
from gridfas.rules import functions as code
from gridfas.rules.base import Model
from gridfas.rules.rule import ASSIGNS_TO_MODEL, READS_TIME, FieldSpec, Rule
from gridfas.rules.trial_patch import Patch, Place

_EVENTS, _STEPS = 600, 2
_MOST_LINES = 300_000  # of a rule that has a while loop
State = dict[str, np.ndarray]


class Change(NamedTuple):
    """An assignment that gave a node's field another value."""

    field: str
    place: Place
    old: float
    new: float


class Mistake(Exception):
    """What a node raises when the rule asks for something that it may not."""


class _TooLong(BaseException):
    """A hook has run for so long that the trial gives up, and leaves the verdict to the compiled code."""


class _Evaluated:
    """A model whose properties are worked out once, as they are for compiled code."""

    def __init__(self, model: Model) -> None:
        vars(self)["_model"] = model

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._model)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._model, name)
        is_method = isinstance(value, MethodType) and value.__self__ is self._model
        return vars(self).setdefault(name, MethodType(value.__func__, self) if is_method else value)

    def __setattr__(self, name: str, value: Any) -> None:
        raise Mistake(ASSIGNS_TO_MODEL.format(name))


class TrialNode:
    """The compiled node's twin, on a small patch of the lattice."""

    weight = 1

    def __init__(
        self, trial: "Trial", centre: Place, offset: Place, hops: int, writes: State | None, step: Place = ()
    ) -> None:
        distance = hops + (max if trial.rule.moore else sum)(map(abs, offset))
        if distance > trial.rule.reach:
            raise Mistake(
                f"this reads a node {distance} steps away, but reach is {trial.rule.reach}. {trial.advice(offset)}"
            )
        spot = tuple(at + step for at, step in zip(centre, offset, strict=True))
        vars(self).update(_trial=trial, _centre=centre, _offset=offset, _hops=hops, _writes=writes, _distance=distance)
        vars(self).update(_spot=spot, ndim=len(spot))
        displacement = tuple(map(float, step or (0,) * len(spot)))
        vars(self)["_geometry"] = {"sublattice": 0, "shell": sum(map(abs, step)), "displacement": displacement}

    def __getattr__(self, name: str) -> Any:
        state = self._writes or self._trial.state
        if name not in state:  # a field may bear the name of a part of the geometry
            if name in self._geometry:
                return self._geometry[name]
            known = [*state, *self._geometry, *(n for n in dir(self) if n[0] != "_")]
            raise Mistake(f"a node has no '{name}'. {suggest(name, known)}")
        if (hook := self._trial.hook) in ("wait", "max_rate") and (name in self._trial.changing or self._distance):
            raise Mistake(f"{hook} may read only constant fields of its own node, and this '{name}' is not one.")
        return self._read(state, name)

    def _walls(self) -> list[Wall]:
        """List the walls that this node lies beyond."""
        return [wall for _, wall in self._trial.patch.crossed(self._spot)]

    def _read(self, state: State, name: str) -> float:
        if walls := self._walls():
            self._trial.read_beyond.add((walls[-1], name))
        return self._trial.patch.value(state, name, self._spot, self._trial.rule.is_stencil)

    def _home(self) -> Place | None:
        """Return the place that an assignment changes, or None if it is lost beyond a wall."""
        return self._trial.patch.home(self._spot)

    @property
    def position(self) -> Place:
        return self._trial.patch.position(self._spot)[: self.ndim]

    @property
    def outside(self) -> bool:
        return any(wall.is_real for wall in self._walls())

    @property
    def degree(self) -> int:
        return sum(self._trial.is_neighbour(spot) for spot in self._spots_around())

    def _spots_around(self) -> list[Place]:
        return [tuple(map(sum, zip(self._spot, step, strict=True))) for step in self._trial.steps]

    @property
    def time(self) -> float:
        if self._trial.hook == "max_rate":
            raise Mistake(READS_TIME)
        return self._trial.time

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._trial.changing or self._trial.hook in ("wait", "max_rate"):
            getattr(self, name)  # names an unknown field, or one that this hook may not touch
        field: FieldSpec | None = self._trial.changing.get(name)
        if field is None or self._writes is None:
            raise Mistake(
                f"'{name}' cannot be assigned here. Only event's node and step's new can, in a changing field."
            )
        if self._distance > self._trial.rule.write_reach:
            raise Mistake(f"this writes a node {self._distance} steps away. Declare write_reach = {self._distance}.")
        self._trial.has_assigned = True
        if (home := self._home()) is None:
            return
        if field.values and not (value % 1 == 0 and int(value) in field.values):
            raise Mistake(f"this sets {name} to {value!r}, which is not among its declared values.")
        if field.dtype.kind != "f" and isinstance(value, float | np.floating) and 0 < value % 1 < 1:
            self._trial.fractions.setdefault(name, float(value))
        before = self._writes[name][home].item()
        self._writes[name][home] = value
        if field.dtype == np.float32 and value != before:
            self._trial.float32_changes.append(Change(name, home, before, float(value)))

    def at(self, *offset: int) -> "TrialNode":
        if not 0 < len(offset) <= self.ndim:
            raise Mistake(f"at() takes a whole number for each axis, and the lattice has {self.ndim}.")
        steps = (*offset, *[0] * (self.ndim - len(offset)))
        return TrialNode(
            self._trial, self._centre, tuple(map(sum, zip(self._offset, steps, strict=True))), self._hops, self._writes
        )

    @property
    def neighbours(self) -> list["TrialNode"]:
        centres = {step: tuple(map(sum, zip(self._centre, step, strict=True))) for step in self._trial.steps}
        others = (
            TrialNode(self._trial, centre, self._offset, self._hops + 1, self._writes, step)
            for step, centre in centres.items()
        )
        return [other for other in others if self._trial.is_neighbour(other._spot)]

    @property
    def previous(self) -> "TrialNode":
        return self

    def random_neighbour(self) -> "TrialNode":
        neighbours = self.neighbours
        return neighbours[self.integer(len(neighbours))] if neighbours else self

    def random(self) -> float:
        return float(self._trial.dice.random())

    def integer(self, count: int) -> int:
        return int(self.random() * count)

    def exponential(self) -> float:
        return float(self._trial.dice.expovariate(1.0))

    def normal(self) -> float:
        return float(self._trial.dice.gauss())


class Trial:
    """A rule at work in plain Python. `state` is a corner of the initial state, and `shape` its shape.

    Attributes:
        patch: Where the corner lies. It is periodic, until a caller who knows the lattice replaces it.
        has_assigned: Whether the rule has assigned to any field.
        float32_changes: Each assignment of another value to a float32 field.
        read_beyond: Each wall with each field that the rule has read beyond it.
    """

    def __init__(self, model: Model, rule: Rule, shape: Place, state: dict[str, np.ndarray]) -> None:
        self.model: Any = _Evaluated(model)
        self.rule, self.shape, self.time = rule, shape, 0.0
        self.state = {name: np.array(values) for name, values in state.items()}
        self.hook = ""  # the one that is running
        self.fractions: dict[str, float] = {}  # the first that each integer field was given
        self.patch = Patch.periodic(shape)
        self.has_assigned = False
        self.float32_changes: list[Change] = []
        self.read_beyond: set[tuple[Wall, str]] = set()
        self._idle_waits = self._lines = 0
        self._may_loop = any(map(code.has_while_loop, rule.functions.values()))
        self.changing = {field.name: field for field in rule.changing}
        self.steps, self.dice = offsets(len(shape), 1, rule.moore), random.Random(0)

    def advice(self, offset: Place) -> str:
        diagonal = not self.rule.moore and sum(step != 0 for step in offset) > 1
        return "Declare a larger reach" + (', or neighbourhood = "moore".' if diagonal else ".")

    def is_neighbour(self, spot: Place) -> bool:
        """Tell whether a spot counts among `neighbours`. For events, only a fixed wall has nodes beyond it."""
        return self.rule.is_stencil or all(wall.is_reservoir for _, wall in self.patch.crossed(spot))

    def places(self) -> list[Place]:
        """The nodes that are tried."""
        return list(np.ndindex(self.shape))

    def _node(self, place: Place, writes: dict[str, np.ndarray] | None = None) -> TrialNode:
        return TrialNode(self, place, (0,) * len(place), 0, writes)

    @contextmanager
    def _blaming(self, method: str) -> Iterator[None]:
        self.hook, tracer = method, sys.gettrace()
        try:
            if self._may_loop:
                sys.settrace(self._count_line)
            with warnings.catch_warnings(action="ignore"):
                yield
        except (ArithmeticError, ValueError):
            pass  # compiled code gives NaN or infinity instead, which may never matter
        except Exception as error:
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename != __file__]
            frames = [frame for frame in frames if not code.is_library(frame.filename)] or frames[1:]
            place = code.place(self.rule.functions[method].__code__)
            place = f"{frames[-1].filename}, line {frames[-1].lineno}" if frames else place
            cause = str(error) if isinstance(error, Mistake) else f"{type(error).__name__}: {error}"
            raise InputError(f"{place}: {cause}") from None
        finally:
            sys.settrace(tracer)

    def _count_line(self, frame: FrameType, *_: object) -> Any:
        if code.is_library(frame.f_code.co_filename):
            return None
        self._lines += 1
        if self._lines > _MOST_LINES:
            raise _TooLong
        return self._count_line

    def _number(self, hook: str, place: Place) -> float:
        result = getattr(self.model, hook)(self._node(place))
        if result is None:
            raise Mistake(f"{hook} returned no number. Give every branch a return.")
        return float(result)

    def _max_rate(self, place: Place) -> float:
        if "max_rate" not in self.rule.functions:
            return float(self.model.max_rate)
        most = math.nan
        with self._blaming("max_rate"):
            most = self._number("max_rate", place)
            if not 0 <= most < math.inf:
                raise Mistake(f"max_rate gave {most:g}, but it must be finite and not negative.")
        return most

    def _typical_places(self) -> list[Place]:
        return self.places()

    def mean_max_rate(self) -> float:
        """The mean rate of attempts."""
        with suppress(_TooLong):
            rates = [self._max_rate(place) for place in self._typical_places()]
            return math.fsum(rate if rate >= 0 else 1.0 for rate in rates) / len(rates) or 1.0
        return 1.0

    def real_share(self) -> float:
        """The sum of the rates in the present state, over the sum of the max_rates."""
        rates, max_rates, hook = 0.0, 0.0, self.rule.hooks["rate"]
        with suppress(_TooLong):
            for place in self._typical_places():
                max_rates += self._max_rate(place)
                with self._blaming(hook):
                    rates += self._number(hook, place)
        return rates / max_rates if max_rates else 1.0

    def _fire(self, place: Place) -> None:
        if not self.rule.rejection_free:
            self._wait(place)
        self._attempt(place)

    def _wait(self, place: Place) -> None:
        with self._blaming("wait"):
            if not 0 <= (wait := self._number("wait", place)) < math.inf:
                raise Mistake(f"wait gave {wait:g}, but it must be finite and not negative.")
            self._idle_waits = 0 if wait else self._idle_waits + 1
            if self._idle_waits == _EVENTS:
                raise Mistake("wait is always 0, so time would never advance.")

    def _attempt(self, place: Place) -> None:
        most = rate = self._max_rate(place)
        if hook := self.rule.hooks.get("rate"):
            with self._blaming(hook):
                if not 0 <= (rate := self._number(hook, place)) < math.inf:
                    raise Mistake(f"{hook} gave {rate:g}, but a rate must be finite and not negative.")
                if rate > most * (1 + 1e-12):
                    raise Mistake(f"{hook} gave {rate:g}, which is above its max_rate of {most:g}. Raise max_rate.")
        if self.dice.random() * most < rate:
            with self._blaming(hook := self.rule.hooks["event"]):
                getattr(self.model, hook)(self._node(place, self.state))

    def stepped(self, places: list[Place]) -> State:
        """Return a copy of the state in which a stencil has stepped some nodes once."""
        following = {name: values.copy() for name, values in self.state.items()}
        with suppress(_TooLong):
            self._step_into(following, places)
        return following

    def _step_into(self, following: State, places: list[Place]) -> None:
        for place in places:
            with self._blaming("step"):
                self.model.step(self._node(place), self._node(place, following))

    def _step(self) -> None:
        following = {name: values.copy() for name, values in self.state.items()}
        self._step_into(following, self.places())
        self.state = following
        self.time += self.rule.dt or 0.0

    def _evolve(self) -> None:
        places = self.places()
        for _ in range(_STEPS if self.rule.is_stencil else _EVENTS):
            self._step() if self.rule.is_stencil else self._fire(self.dice.choice(places))
        for name in self.rule.observables:
            with self._blaming(name):
                self._number(name, places[0])

    def run(self, until: float) -> None:
        """Try the initial state, a random mix of the declared values, and then later times."""
        with suppress(_TooLong):
            self._evolve()
            for field in self.rule.changing:
                if field.values:
                    self.state[field.name].flat[:] = self.dice.choices(field.values, k=math.prod(self.shape))
            self._evolve()
            if any("time" in code.attribute_names(function) for function in self.rule.functions.values()):
                # Only for `fractions`: the run may never be in these states at these times.
                for self.time in (until * share for share in (0.13, 0.51, 0.97)):
                    with suppress(InputError):
                        self._evolve()
