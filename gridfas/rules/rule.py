"""Check a model's declarations, and reduce it to what kernels need: functions, constants and typed fields."""

import inspect
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import FunctionType
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gridfas.errors import InputError
from gridfas.rules.base import EventModel, Field, Model, StencilModel
from gridfas.rules.functions import blaming_the_user, detach
from gridfas.rules.members import choose_hooks, members_of, names_reached, users_members

MAX_REACH = 8
STATE = "state"  # the field that holds a rule's `species`
IDLE_RATE = 1e-100  # stands for a mean max_rate of 0 in estimates, which divide by it

# Messages that the trial and the compiler share.
NEEDS_LATTICE = "{} needs a lattice, and this run is on a graph. Use node.neighbours, or a constant field."
NO_OFFSETS = "at() needs a square or cubic lattice. On a crystal, pick from node.neighbours by their displacement."
ASSIGNS_TO_MODEL = (
    "a rule cannot assign to self.{}, since every tile has its own copy of the model. Keep it in a field."
)
READS_TIME = "max_rate cannot read the time. Make it the highest rate of the whole run, and read the time in rate."

_DTYPES = ("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "float32", "float64")
# No field or observable may have these names, which the store and the node use.
_RESERVED_NAMES = frozenset(
    {"x", "y", "z", "node", "time", "phase", "events", "lst", "lst_phase", "lst_min", "lst_mean"}
    | {"lst_width2", "trace", "exchange", "driver", "graph", "at", "degree", "exponential", "integer", "ndim"}
    | {"neighbours", "normal", "outside", "position", "previous", "random", "random_neighbour", "weight"}
)

Constant = str | bool | int | float | NDArray[np.generic]
"""An attribute of a model, in a form that compiled code can hold."""

DeclaredValues = tuple[int, ...] | range
"""The whole numbers that a field may hold."""


@dataclass(frozen=True)
class FieldSpec:
    """A `Field` with its type and values worked out for one model.

    Attributes:
        name: The name of the model's attribute.
        dtype: The type in which it is stored.
        values: The whole numbers that it may hold, or None for any number of its type.
        initial: Its initial state where the workflow gives none, written as an entry of `[initial]`.
        constant: Whether it is fixed data, which no rule assigns.
        has_limits: Whether its values are consecutive and depend on the parameters. Kernels then get their ends as
            numbers, and need not be compiled again for other parameters.
        labels: The names of its values, from 0, if they have any.
    """

    name: str
    dtype: np.dtype
    values: DeclaredValues | None
    initial: object
    constant: bool
    has_limits: bool = False
    labels: tuple[str, ...] = ()

    @property
    def ends(self) -> tuple[int, int]:
        """The least and the greatest of the declared values."""
        return _ends(self.values or ())


def _ends(values: DeclaredValues) -> tuple[int, int]:
    """Return the least and the greatest of some values, without going through a range."""
    if isinstance(values, range):
        return values[0], values[-1]
    return min(values), max(values)


@dataclass(frozen=True)
class Rule:
    """A model as plain data that any worker can compile, without the model's class or module.

    Attributes:
        fields: The model's fields, in order of definition.
        functions: The hooks, the observables and the methods that they call, detached from the model.
        constants: The parameters and other attributes that those functions read.
        observables: The names of the functions that are observables.
        reach: How many steps away the rule reads.
        write_reach: How many steps away it writes.
        moore: Whether a diagonal on a lattice is one step.
        starts_at_zero: Whether every clock starts at 0, and not after a first wait.
        dt: A stencil's step in time, or None for an event model.
        mean_max_rate: Attempts per node per unit of simulated time. It is an estimate where it differs by node.
        hooks: For each hook, such as "rate", the name of the function that serves as it.
        users_constants: The names of the constants that neither gridfas nor a parameter defines.
        unusable: The type of each attribute that the code names, and that compiled code cannot hold.
        rejection_free: Whether the hooks are those of the rejection-free method.
        rate_reads_time: Whether the rate may read the time.
        span: The most cells that one step crosses. Only a crystal makes it more than 1.
        real_share: The share of attempts at max_rate that count as events. It is an estimate if rejection-free.
        counters: The names under which events are counted. `event` returns the number of one.
    """

    fields: tuple[FieldSpec, ...]
    functions: dict[str, FunctionType]
    constants: dict[str, Constant]
    observables: tuple[str, ...]
    reach: int
    write_reach: int
    moore: bool
    starts_at_zero: bool
    dt: float | None
    mean_max_rate: float
    hooks: dict[str, str]
    users_constants: frozenset[str]
    unusable: dict[str, str]
    rejection_free: bool
    rate_reads_time: bool
    span: int = 1
    real_share: float = 1.0
    counters: tuple[str, ...] = ()

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the values of the field `state`, if it has any. Their coverages are measured."""
        for field in self.fields:
            if field.name == STATE:
                return field.labels
        return ()

    @property
    def is_stencil(self) -> bool:
        """Whether all nodes step by `dt`, in place of firing events."""
        return self.dt is not None

    @property
    def rim(self) -> int:
        """The thickness of a frozen rim, in cells."""
        return self.conflict_reach * self.span

    @property
    def conflict_reach(self) -> int:
        """The most steps that can lie between two nodes that conflict."""
        return self.reach + self.write_reach

    @cached_property
    def changing(self) -> tuple[FieldSpec, ...]:
        """The fields that are not constant."""
        return tuple(field for field in self.fields if not field.constant)

    @property
    def frame_bytes(self) -> int:
        """The bytes that one node takes in a saved state."""
        return sum(field.dtype.itemsize for field in self.changing)


def _declared_values(model: Model, field: Field, label: str) -> DeclaredValues | None:
    """Work out and check the values that a field may hold. `label` names the field in an error."""
    declared = field.values(model) if callable(field.values) else field.values
    if declared is None:
        return None
    if isinstance(declared, range) and declared.step == 1:  # it may be too long to list
        if not declared:
            raise InputError(f"{label}: values must be one or more whole numbers, not {declared!r}.")
        return declared
    values = tuple(declared)
    if not values or not all(isinstance(value, numbers.Integral) for value in values):
        raise InputError(f"{label}: values must be one or more whole numbers, not {values!r}.")
    return tuple(map(int, values))


def _field_dtype(model: Model, field: Field, values: DeclaredValues | None, label: str) -> np.dtype:
    """Work out and check the type in which a field is stored. `label` names the field in an error."""
    least, most = _ends(values or (0,))
    wanted = field.dtype(model) if isinstance(field.dtype, FunctionType) else field.dtype
    if wanted is None and values:
        # The lowest number of the type stays free to mark missing data.
        magnitude = max(abs(least), abs(most))
        wanted = np.min_scalar_type(-magnitude - 1)
    try:
        dtype: np.dtype = np.dtype(cast(DTypeLike, wanted))
    except TypeError:
        dtype = np.dtype(object)
    if dtype.name not in _DTYPES:
        raise InputError(f"{label}: dtype must be one of {', '.join(_DTYPES)}, not {wanted!r}.")
    if values and dtype.kind != "f":
        limits = np.iinfo(dtype)
        if least < limits.min or most > limits.max:
            raise InputError(f"{label}: its values do not fit in {dtype}. Leave dtype out.")
    return dtype


def _are_consecutive(values: DeclaredValues | None) -> bool:
    """Tell whether there are values, and every whole number between their ends is among them."""
    if values is None:
        return False
    if isinstance(values, range):
        return True
    least, most = _ends(values)
    return len(set(values)) == most - least + 1


def _field_spec(model: Model, name: str, field: Field) -> FieldSpec:
    """Work out a field's values, type and initial state for one model."""
    label = f"{type(model).__name__}.{name}"
    values = _declared_values(model, field, label)
    initial = field.initial
    if initial is None:
        initial = "random" if values else 0
    return FieldSpec(
        name=name,
        dtype=_field_dtype(model, field, values, label),
        values=values,
        initial=initial,
        constant=field.constant,
        has_limits=callable(field.values) and _are_consecutive(values),
    )


def field_specs(model: Model) -> tuple[FieldSpec, ...]:
    """Return the model's fields, checked and in order of definition."""
    fields = {name: value for name, value in members_of(model).items() if isinstance(value, Field)}
    with blaming_the_user():
        return tuple(_field_spec(model, name, field) for name, field in fields.items())


def as_constant(value: object) -> Constant | None:
    """Return `value` in a form that compiled code can hold, or None if it has no such form."""
    if isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, np.ndarray | list | tuple):
        try:
            array = np.array(value, order="C")
        except ValueError:  # its rows differ in length
            return None
        if array.dtype.kind in "biuf":
            return array
    return None


def _check_has_rule(model: Model, members: Mapping[str, object], fields: tuple[FieldSpec, ...]) -> None:
    """Refuse a model that is neither an event model with an `event`, nor a stencil with a `step` and a field."""
    title = type(model).__name__
    if isinstance(model, StencilModel):
        if not isinstance(members.get("step"), FunctionType):
            raise InputError(f"{title} has no rule. Define step(self, old, new).")
        if all(field.constant for field in fields):
            raise InputError(f"{title} has nothing to step. Declare a field, as in u = gridfas.Field().")
    elif isinstance(model, EventModel):
        if not isinstance(members.get("event"), FunctionType):
            raise InputError(f"{title} has no rule. Define event(self, node).")
    else:
        raise InputError(f"{title} must derive from gridfas.EventModel or gridfas.StencilModel.")


def _check_names(model: Model, names: Iterable[str]) -> None:
    """Refuse a field or an observable whose name gridfas uses itself."""
    taken = _RESERVED_NAMES.intersection(names)
    if taken:
        raise InputError(f"{type(model).__name__}: the name '{min(taken)}' is taken by gridfas. Choose another.")


def _check_reach(model: Model) -> None:
    """Refuse a `reach`, `write_reach` or `neighbourhood` that is not allowed."""
    title = type(model).__name__
    if not isinstance(model.reach, int) or not 1 <= model.reach <= MAX_REACH:
        raise InputError(f"{title}.reach must be a whole number from 1 to {MAX_REACH}, not {model.reach!r}.")
    if getattr(model, "write_reach", 0) not in range(model.reach + 1):
        raise InputError(f"{title}.write_reach must be a whole number from 0 to its reach, {model.reach}.")
    if model.neighbourhood not in ("nearest", "moore"):
        raise InputError(f"{title}.neighbourhood must be 'nearest' or 'moore', not {model.neighbourhood!r}.")


def _check_timing(model: Model, members: Mapping[str, object]) -> None:
    """Refuse a `wait` or a `max_rate` that cannot time a node's attempts."""
    title = type(model).__name__
    if isinstance(model, EventModel) and not isinstance(members["wait"], FunctionType):
        raise InputError(f"{title}.wait must be a plain method, def wait(self, node).")
    rate = getattr(model, "max_rate", 1.0)
    if inspect.ismethod(rate):
        if isinstance(model, EventModel) and not isinstance(members.get("max_rate"), FunctionType):
            raise InputError(f"{title}.max_rate must be a number, or a plain method, def max_rate(self, node).")
        return
    if not (isinstance(rate, numbers.Real) and 0 <= float(rate) < math.inf):
        raise InputError(f"{title}.max_rate must be a finite number, 0 or more, not {rate!r}.")


class _Gathered(NamedTuple):
    """The attributes of a model that its rule names, sorted by kind as `Rule` holds them."""

    functions: dict[str, FunctionType]
    constants: dict[str, Constant]
    unusable: dict[str, str]


def _gather(model: Model, members: Mapping[str, object], starts: Iterable[str]) -> _Gathered:
    """Collect the attributes named `starts`, and all those that they name in turn."""
    gathered = _Gathered(functions={}, constants={}, unusable={})
    for name in names_reached(members, starts):
        if name not in members and name not in type(model).model_fields:
            continue  # a global, or an attribute of something else, such as the node
        member = members.get(name)
        if isinstance(member, FunctionType):
            gathered.functions[name] = detach(member)
            continue
        value = getattr(model, name)
        constant = as_constant(value)
        if constant is not None:
            gathered.constants[name] = float(constant) if name == "max_rate" else constant
        elif callable(value):
            gathered.unusable[name] = type(member).__name__  # such as "staticmethod"
        elif not isinstance(value, Field):
            gathered.unusable[name] = type(value).__name__
    return gathered


def make_rule(model: Model, rejection_free: bool = False) -> Rule:
    """Check a model's declarations, and gather the functions and constants that its hooks reach."""
    with blaming_the_user():
        return _make_rule(model, rejection_free)


def _make_rule(model: Model, rejection_free: bool) -> Rule:
    """Check a model's declarations, choose its hooks, and build its `Rule`. No hook is called.

    The model's properties do run, and may raise anything, which `make_rule` reports by the user's line.
    """
    members = members_of(model)
    fields = field_specs(model)
    observables = tuple(name for name, value in members.items() if hasattr(value, "is_observable"))
    _check_has_rule(model, members, fields)
    _check_names(model, [*(field.name for field in fields), *observables])
    _check_reach(model)
    _check_timing(model, members)

    hooks = choose_hooks(model, rejection_free)
    starts = list(hooks.values())
    if isinstance(model, EventModel):
        starts.append("max_rate")  # kernels need it even where it is a number
    functions, constants, unusable = _gather(model, members, [*starts, *observables])

    if isinstance(model, StencilModel):
        dt = model.dt
        mean_max_rate = 1 / model.dt
    else:
        dt = None
        mean_max_rate = float(constants.get("max_rate", 1.0)) or IDLE_RATE

    return Rule(
        fields=fields,
        functions=functions,
        constants=constants,
        observables=observables,
        reach=model.reach,
        write_reach=model.write_reach if isinstance(model, EventModel) else 0,
        moore=model.neighbourhood == "moore",
        starts_at_zero=isinstance(model, EventModel) and model.starts_at_zero,
        dt=dt,
        mean_max_rate=mean_max_rate,
        hooks=hooks,
        users_constants=frozenset(constants.keys() & users_members(model).keys()),
        unusable=unusable,
        rejection_free=rejection_free,
        rate_reads_time="rate" in hooks and "time" in names_reached(members, [hooks["rate"]]),
    )
