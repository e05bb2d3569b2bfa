"""A model reduced to what kernels need: functions, constants and typed fields."""

import inspect
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import FunctionType
from typing import Any

import numpy as np

from gridfas.errors import InputError
from gridfas.rules import functions as code
from gridfas.rules.base import EventModel, Field, Model, StencilModel
from gridfas.rules.members import choose_hooks, members_of, names_reached, users_members

MAX_REACH = 8
STATE = "state"  # the field that holds a rule's `species`
IDLE_RATE = 1e-100  # stands for a mean max_rate of 0 in estimates, which divide by it
NEEDS_LATTICE = "{} needs a lattice, and this run is on a graph. Use node.neighbours, or a constant field."
NO_OFFSETS = "at() needs a square or cubic lattice. On a crystal, pick from node.neighbours by their displacement."
ASSIGNS_TO_MODEL = (
    "a rule cannot assign to self.{}, since every tile has its own copy of the model. Keep it in a field."
)
READS_TIME = "max_rate cannot read the time. Make it the highest rate of the whole run, and read the time in rate."
_DTYPES = ("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "float32", "float64")
_RESERVED_NAMES = frozenset(
    {"x", "y", "z", "node", "time", "phase", "events", "lst", "lst_phase", "lst_min", "lst_mean"}
    | {"lst_width2", "trace", "exchange", "driver", "graph", "at", "degree", "exponential", "integer", "ndim"}
    | {"neighbours", "normal", "outside", "position", "previous", "random", "random_neighbour", "weight"}
)


@dataclass(frozen=True)
class FieldSpec:
    """A `Field` with its type and values worked out for one model."""

    name: str
    dtype: np.dtype
    values: tuple[int, ...] | range | None
    initial: Any
    constant: bool
    has_limits: bool = False  # its values are one run that the parameters set, so kernels get the ends as numbers
    labels: tuple[str, ...] = ()  # the names of its values, from 0

    @property
    def ends(self) -> tuple[int, int]:
        """The least and the greatest of the declared values."""
        return _ends(self.values or ())


def _ends(values: Sequence[int]) -> tuple[int, int]:
    return (values[0], values[-1]) if isinstance(values, range) else (min(values), max(values))


@dataclass(frozen=True)
class Rule:
    """A model as plain data that any worker can compile, without the model's class or module."""

    fields: tuple[FieldSpec, ...]
    functions: dict[str, FunctionType]
    constants: dict[str, Any]
    observables: tuple[str, ...]
    reach: int
    write_reach: int
    moore: bool
    starts_at_zero: bool
    dt: float | None
    mean_max_rate: float  # attempts per node per unit of simulated time; an estimate where it differs by node
    hooks: dict[str, str]  # the function that plays each part, such as "rate"
    users_constants: frozenset[str]  # those that neither gridfas nor a parameter defines
    unusable: dict[str, str]  # the type of each attribute that the code names, and that it cannot hold
    rejection_free: bool
    rate_reads_time: bool  # or may do so
    span: int = 1  # the most cells that one step crosses, which only a crystal makes more than 1
    real_share: float = 1.0  # the share of attempts at max_rate that count as events; an estimate if rejection-free
    counters: tuple[str, ...] = ()  # the names under which events are counted; `event` returns the number of one

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the values of STATE, if it has any. Their coverages are measured."""
        return next((field.labels for field in self.fields if field.name == STATE), ())

    @property
    def is_stencil(self) -> bool:
        return self.dt is not None

    @property
    def rim(self) -> int:
        """The thickness of a frozen rim, in cells."""
        return self.conflict_reach * self.span

    @property
    def conflict_reach(self) -> int:
        """Clocks that are this many steps apart, or fewer, conflict."""
        return self.reach + self.write_reach

    @cached_property
    def changing(self) -> tuple[FieldSpec, ...]:
        return tuple(field for field in self.fields if not field.constant)

    @property
    def frame_bytes(self) -> int:
        """Of one node in a saved state."""
        return sum(field.dtype.itemsize for field in self.changing)


def _field_spec(model: Model, name: str, field: Field) -> FieldSpec:
    label = f"{type(model).__name__}.{name}"
    declared = field.values(model) if callable(field.values) else field.values
    is_run = isinstance(declared, range) and declared.step == 1  # which may be too long to list
    values: Any = declared if is_run or declared is None else tuple(declared)
    if values is not None and not (values and (is_run or all(isinstance(v, numbers.Integral) for v in values))):
        raise InputError(f"{label}: values must be one or more whole numbers, not {values!r}.")
    values = values if is_run or values is None else tuple(map(int, values))
    least, most = _ends(values or (0,))
    wanted = field.dtype(model) if isinstance(field.dtype, FunctionType) else field.dtype
    if wanted is None and values:  # the lowest number of the type stays free to mark missing data
        wanted = np.min_scalar_type(-max(abs(least), abs(most)) - 1)
    try:
        dtype = np.dtype(wanted)
    except TypeError:
        dtype = np.dtype(object)
    if dtype.name not in _DTYPES:
        raise InputError(f"{label}: dtype must be one of {', '.join(_DTYPES)}, not {wanted!r}.")
    if values and dtype.kind != "f" and not np.iinfo(dtype).min <= least <= most <= np.iinfo(dtype).max:
        raise InputError(f"{label}: its values do not fit in {dtype}. Leave dtype out.")
    initial = field.initial if field.initial is not None else "random" if values else 0
    has_limits = callable(field.values) and bool(is_run or (values and most - least + 1 == len(set(values))))
    return FieldSpec(name, dtype, values, initial, field.constant, has_limits)


def field_specs(model: Model) -> tuple[FieldSpec, ...]:
    """The model's fields, in order of definition."""
    fields = {name: value for name, value in members_of(model).items() if isinstance(value, Field)}
    with code.blaming_the_user():
        return tuple(_field_spec(model, name, field) for name, field in fields.items())


def as_constant(value: Any) -> Any:
    """`value` in a form that compiled code can hold, or None."""
    if isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, np.ndarray | list | tuple):
        try:
            array = np.array(value, order="C")
        except ValueError:
            return None
        return array if array.dtype.kind in "biuf" else None
    return None


def _check_declarations(model: Model, members: dict[str, Any], names: list[str]) -> None:
    title = type(model).__name__
    if not isinstance(model, EventModel | StencilModel):
        raise InputError(f"{title} must derive from gridfas.EventModel or gridfas.StencilModel.")
    main = "step(self, old, new)" if isinstance(model, StencilModel) else "event(self, node)"
    if not isinstance(members.get(main.partition("(")[0]), FunctionType):
        raise InputError(f"{title} has no rule. Define {main}.")
    if isinstance(model, StencilModel) and all(field.constant for field in field_specs(model)):
        raise InputError(f"{title} has nothing to step. Declare a field, as in u = gridfas.Field().")
    if taken := _RESERVED_NAMES.intersection(names):
        raise InputError(f"{title}: the name '{min(taken)}' is taken by gridfas. Choose another.")
    if not isinstance(model.reach, int) or not 1 <= model.reach <= MAX_REACH:
        raise InputError(f"{title}.reach must be a whole number from 1 to {MAX_REACH}, not {model.reach!r}.")
    if getattr(model, "write_reach", 0) not in range(model.reach + 1):
        raise InputError(f"{title}.write_reach must be a whole number from 0 to its reach, {model.reach}.")
    if model.neighbourhood not in ("nearest", "moore"):
        raise InputError(f"{title}.neighbourhood must be 'nearest' or 'moore', not {model.neighbourhood!r}.")
    if isinstance(model, EventModel) and not isinstance(members["wait"], FunctionType):
        raise InputError(f"{title}.wait must be a plain method, def wait(self, node).")
    rate = getattr(model, "max_rate", 1.0)
    if not inspect.ismethod(rate) and not (isinstance(rate, numbers.Real) and 0 <= float(rate) < math.inf):
        raise InputError(f"{title}.max_rate must be a finite number, 0 or more, not {rate!r}.")


def make_rule(model: Model, rejection_free: bool = False) -> Rule:
    """Check a model's declarations, and gather the functions and constants that its hooks reach."""
    with code.blaming_the_user():
        return _make_rule(model, rejection_free)


def _make_rule(model: Model, rejection_free: bool) -> Rule:
    members, fields = members_of(model), field_specs(model)
    observables = tuple(name for name, value in members.items() if hasattr(value, "is_observable"))
    _check_declarations(model, members, [*(field.name for field in fields), *observables])

    functions: dict[str, FunctionType] = {}
    constants: dict[str, Any] = {}
    unusable: dict[str, str] = {}
    hooks = choose_hooks(model, rejection_free)
    for name in names_reached(members, [*hooks.values(), *["max_rate"] * isinstance(model, EventModel), *observables]):
        if name not in members and name not in type(model).model_fields:
            continue
        if isinstance(members.get(name), FunctionType):
            functions[name] = code.detach(members[name])
        elif (constant := as_constant(value := getattr(model, name))) is not None:
            constants[name] = float(constant) if name == "max_rate" else constant
        elif not isinstance(value, Field):
            unusable[name] = type(members.get(name) if callable(value) else value).__name__

    return Rule(
        fields=fields,
        functions=functions,
        constants=constants,
        observables=observables,
        reach=model.reach,
        write_reach=model.write_reach if isinstance(model, EventModel) else 0,
        moore=model.neighbourhood == "moore",
        starts_at_zero=isinstance(model, EventModel) and model.starts_at_zero,
        dt=model.dt if isinstance(model, StencilModel) else None,
        mean_max_rate=1 / model.dt if isinstance(model, StencilModel) else constants.get("max_rate", 1.0) or IDLE_RATE,
        hooks=hooks,
        users_constants=frozenset(constants.keys() & users_members(model).keys()),
        unusable=unusable,
        rejection_free=rejection_free,
        rate_reads_time="time" in names_reached(members, [hooks.get("rate", "")]),
    )
