"""Run a rule in plain Python on a few nodes, where a mistake has a line number. That is a *trial*.

The rule's `node` is in `trial_node`, and its `self` in `trial_model`. `crystal_trial` and `graph_trial` adapt the
trial to other domains than a plain lattice.
"""

import math
import random
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from gridfas.errors import InputError
from gridfas.geometry.lattice.boxes import Wall, offsets
from gridfas.rules import usage
from gridfas.rules.base import Model
from gridfas.rules.functions import has_while_loop
from gridfas.rules.rule import Rule
from gridfas.rules.trial_errors import LineLimit, Mistake, TooLong, as_input_error
from gridfas.rules.trial_model import TrialModel
from gridfas.rules.trial_node import Assignment, LatticeTrialNode, State, TrialNode
from gridfas.rules.trial_patch import Patch, Place

_EVENTS = 600  # attempts in one round of an event model
_STEPS = 2  # steps in one round of a stencil
_LATER_TIMES = (0.13, 0.51, 0.97)  # as shares of the run, for a rule that reads the time
_RATE_TOLERANCE = 1 + 1e-12  # rounding may take a rate this far above its max_rate


class Trial:
    """Runs a rule in plain Python, and notes what it does. `state` is a corner of the initial state, of `shape`.

    Attributes:
        state: The trial's own copy of that corner, which the rule changes.
        time: The time that nodes show.
        patch: Where the corner lies. It is periodic, until a caller who knows the lattice replaces it.
        changing: The fields that are not constant, by name.
        steps: The offsets from a node of a lattice to its neighbours.
        dice: The source of the trial's random numbers, which are not those of the run.
        hook: The name of the method that is running.
        has_assigned: Whether the rule has assigned to any field.
        fractions: The first fraction that each integer field was given.
        float32_changes: Each assignment of another value to a float32 field.
        read_beyond: Each wall with each field that the rule has read beyond it.
    """

    def __init__(self, model: Model, rule: Rule, shape: Place, state: State) -> None:
        self.model = TrialModel(model)
        self.rule = rule
        self.shape = shape
        self.state = {name: np.array(values) for name, values in state.items()}
        self.time = 0.0
        self.patch = Patch.periodic(shape)
        self.changing = {field.name: field for field in rule.changing}
        self.steps = offsets(len(shape), 1, rule.moore)
        self.dice = random.Random(0)
        self.hook = ""

        self.has_assigned = False
        self.fractions: dict[str, float] = {}
        self.float32_changes: list[Assignment] = []
        self.read_beyond: set[tuple[Wall, str]] = set()

        self._zero_waits_in_a_row = 0
        self._may_loop = any(map(has_while_loop, rule.functions.values()))
        self._line_limit = LineLimit()

    def run(self, until: float) -> None:
        """Try the rule on the initial state, on a random mix of the declared values, and then at later times.

        Raises:
            InputError: At the first mistake in the rule. The message names its line.
        """
        with suppress(TooLong):
            self._run_round()
            self._randomise_state()
            self._run_round()
            if "time" in usage.names_used(self.rule):
                for share in _LATER_TIMES:
                    self.time = until * share
                    # This is only to fill `fractions`: the run may never be in these states at these times.
                    with suppress(InputError):
                        self._run_round()

    def stepped(self, places: list[Place]) -> State:
        """Return a copy of the state in which a stencil has stepped some nodes once."""
        following = self._copy_of_state()
        with suppress(TooLong):
            self._step_into(following, places)
        return following

    def mean_max_rate(self) -> float:
        """Estimate the mean rate of a node's attempts. Where the trial finds no rate, or only 0, it takes 1."""
        try:
            rates = [self._max_rate(place) for place in self._typical_places()]
        except TooLong:
            return 1.0
        rates = [1.0 if math.isnan(rate) else rate for rate in rates]
        mean = math.fsum(rates) / len(rates)
        return mean or 1.0

    def real_share(self) -> float:
        """Estimate the share of attempts that succeed in the present state: the sum of rates over that of max_rates."""
        hook = self.rule.hooks["rate"]
        rates = 0.0
        max_rates = 0.0
        with suppress(TooLong):
            for place in self._typical_places():
                max_rates += self._max_rate(place)
                with self._running(hook):
                    rates += self._call_for_number(hook, place)
        return rates / max_rates if max_rates else 1.0

    def is_neighbour(self, spot: Place) -> bool:
        """Tell whether a spot counts among `neighbours`. For events, only a fixed wall has nodes beyond it."""
        return self.rule.is_stencil or all(wall.is_reservoir for _, wall in self.patch.crossed(spot))

    def places(self) -> list[Place]:
        """List the nodes on which the rule is tried."""
        return list(np.ndindex(self.shape))

    def _typical_places(self) -> list[Place]:
        """List the nodes from which means are estimated."""
        return self.places()

    def _node(self, place: Place, writes: State | None = None) -> TrialNode:
        """Make the node that a hook is given. Its assignments go to `writes`; without that, it allows none."""
        return LatticeTrialNode(self, place, writes)

    @contextmanager
    def _running(self, hook: str) -> Iterator[None]:
        """Run a block that calls a hook, and turn an exception in it into an InputError that names the user's line.

        An ArithmeticError, or a ValueError such as `math.sqrt(-1)` raises, only ends the block. Compiled code gives NaN
        or infinity there, which may never matter.
        """
        self.hook = hook
        earlier_tracer = sys.gettrace()
        try:
            if self._may_loop:
                sys.settrace(self._line_limit)
            with warnings.catch_warnings(action="ignore"):
                yield
        except (ArithmeticError, ValueError):
            pass
        except Exception as error:
            raise as_input_error(error, self.rule.functions[hook]) from None
        finally:
            sys.settrace(earlier_tracer)

    def _call(self, hook: str, *nodes: TrialNode) -> float | None:
        """Call the model's method of this name."""
        return getattr(self.model, hook)(*nodes)

    def _call_for_number(self, hook: str, place: Place) -> float:
        """Call a method that must return a number, such as a rate or an observable, on one node."""
        result = self._call(hook, self._node(place))
        if result is None:
            raise Mistake(f"{hook} returned no number. Give every branch a return.")
        return float(result)

    def _run_round(self) -> None:
        """Advance the state a little, and then call each observable once."""
        places = self.places()
        if self.rule.is_stencil:
            for _ in range(_STEPS):
                self._step(places)
        else:
            for _ in range(_EVENTS):
                place = self.dice.choice(places)
                if not self.rule.rejection_free:
                    self._check_wait(place)
                self._attempt(place)
        for name in self.rule.observables:
            with self._running(name):
                self._call_for_number(name, places[0])

    def _randomise_state(self) -> None:
        """Fill each changing field that has declared values with a random mix of them."""
        size = math.prod(self.shape)
        for field in self.rule.changing:
            if field.values:
                self.state[field.name].flat[:] = self.dice.choices(field.values, k=size)

    def _max_rate(self, place: Place) -> float:
        """Return a node's max_rate, checked; or NaN if its arithmetic fails."""
        if "max_rate" not in self.rule.functions:
            return float(self.rule.constants["max_rate"])
        max_rate = math.nan
        with self._running("max_rate"):
            max_rate = self._call_for_number("max_rate", place)
            if not 0 <= max_rate < math.inf:
                raise Mistake(f"max_rate gave {max_rate:g}, but it must be finite and not negative.")
        return max_rate

    def _check_wait(self, place: Place) -> None:
        """Call `wait` on a node, and check that a clock could advance by it."""
        with self._running("wait"):
            wait = self._call_for_number("wait", place)
            if not 0 <= wait < math.inf:
                raise Mistake(f"wait gave {wait:g}, but it must be finite and not negative.")
            if wait == 0:
                self._zero_waits_in_a_row += 1
            else:
                self._zero_waits_in_a_row = 0
            if self._zero_waits_in_a_row == _EVENTS:
                raise Mistake("wait is always 0, so time would never advance.")

    def _rate(self, place: Place, max_rate: float) -> float:
        """Return a node's rate, checked; or `max_rate` if the rule has no rate, or its arithmetic fails."""
        rate = max_rate
        hook = self.rule.hooks.get("rate")
        if hook:
            with self._running(hook):
                rate = self._call_for_number(hook, place)
                if not 0 <= rate < math.inf:
                    raise Mistake(f"{hook} gave {rate:g}, but a rate must be finite and not negative.")
                if rate > max_rate * _RATE_TOLERANCE:
                    raise Mistake(f"{hook} gave {rate:g}, which is above its max_rate of {max_rate:g}. Raise max_rate.")
        return rate

    def _attempt(self, place: Place) -> None:
        """Fire a node's event with the chance rate / max_rate."""
        max_rate = self._max_rate(place)
        rate = self._rate(place, max_rate)
        if self.dice.random() * max_rate < rate:
            hook = self.rule.hooks["event"]
            with self._running(hook):
                self._call(hook, self._node(place, self.state))

    def _copy_of_state(self) -> State:
        """Return a copy of the trial's state that shares no array with it."""
        return {name: values.copy() for name, values in self.state.items()}

    def _step_into(self, following: State, places: list[Place]) -> None:
        """Call a stencil's `step` on some nodes. It reads the trial's state, and writes to `following`."""
        for place in places:
            with self._running("step"):
                old = self._node(place)
                new = self._node(place, following)
                self._call("step", old, new)

    def _step(self, places: list[Place]) -> None:
        """Advance a stencil's state and time by one step."""
        following = self._copy_of_state()
        self._step_into(following, places)
        self.state = following
        self.time += self.rule.dt or 0.0
