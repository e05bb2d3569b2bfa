"""The `node` that a rule receives in a trial: the compiled node's twin in plain Python.

A *spot* is where a node lies, counted from the first node that the trial holds. Unlike a *place*, which is an index
into the trial's state, it may lie beyond the nodes that are held.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from gridfas.errors import suggest
from gridfas.geometry.lattice.boxes import Wall
from gridfas.rules.rule import READS_TIME, FieldSpec
from gridfas.rules.trial_errors import Mistake
from gridfas.rules.trial_patch import Place

if TYPE_CHECKING:
    from gridfas.rules.trial import Trial

State = dict[str, np.ndarray]
"""The values of each field, by its name."""

_TIMING_HOOKS = ("wait", "max_rate")  # these may read only the constant fields of their own node


class Assignment(NamedTuple):
    """An assignment that gave a node's field another value."""

    field: str
    place: Place
    old: float
    new: float


class NodeGeometry(NamedTuple):
    """A node's sublattice, and the shell and the displacement of the bond that led to it, as `Node` describes them."""

    sublattice: int = 0
    shell: int = 0
    displacement: tuple[float, ...] = ()


def _added(first: Place, second: Place) -> Place:
    """Add two vectors of whole numbers."""
    return tuple(a + b for a, b in zip(first, second, strict=True))


class TrialNode(ABC):
    """A node that reads and writes a trial's state, and raises a Mistake at whatever a rule may not do.

    It has the attributes that `Node` describes. A subclass says how to get to other nodes. Any further public name
    would hide a user's field, so the rest are private; and since assignment sets a field, they are set through `vars`.
    """

    weight: float = 1
    ndim: int
    _geometry_names: ClassVar[tuple[str, ...]] = NodeGeometry._fields  # those that a rule may read

    _trial: "Trial"
    _spot: Place
    _distance: int  # the steps from the node that the hook was given
    _writes: State | None  # where assignments go; None if the hook may not assign
    _geometry: NodeGeometry

    def __init__(
        self, trial: "Trial", spot: Place, *, ndim: int, distance: int, writes: State | None, geometry: NodeGeometry
    ) -> None:
        vars(self).update(
            ndim=ndim,
            _trial=trial,
            _spot=spot,
            _distance=distance,
            _writes=writes,
            _geometry=geometry,
        )

    @abstractmethod
    def at(self, *offset: int) -> "TrialNode":
        """Return the node at an offset."""

    @property
    @abstractmethod
    def neighbours(self) -> list["TrialNode"]:
        """The nodes one step away."""

    @property
    @abstractmethod
    def degree(self) -> int:
        """The number of neighbours. Asking for it is no step towards the rule's reach."""

    def __getattr__(self, name: str) -> object:
        """Read a field or a part of the geometry. A field goes first, since it may bear the name of such a part."""
        state = self._writes or self._trial.state
        if name in state:
            return self._read(state, name)
        if name in self._geometry_names:
            return getattr(self._geometry, name)
        public_names = [each for each in dir(self) if not each.startswith("_")]
        known = [*state, *self._geometry_names, *public_names]
        raise Mistake(f"a node has no '{name}'. {suggest(name, known)}")

    def _read(self, state: State, name: str) -> float:
        """Return a field's value, and tell the trial if it was read beyond a wall."""
        trial = self._trial
        if trial.hook in _TIMING_HOOKS and (name in trial.changing or self._distance):
            raise Mistake(f"{trial.hook} may read only constant fields of its own node, and this '{name}' is not one.")
        walls = self._walls()
        if walls:
            trial.read_beyond.add((walls[-1], name))
        return trial.patch.value(state, name, self._spot, trial.rule.is_stencil)

    def __setattr__(self, name: str, value: float) -> None:
        """Assign to a field, if this hook may do so at this node."""
        trial = self._trial
        if name not in trial.changing or trial.hook in _TIMING_HOOKS:
            getattr(self, name)  # names an unknown field, or one that this hook may not touch
        field = trial.changing.get(name)
        if field is None or self._writes is None:
            raise Mistake(
                f"'{name}' cannot be assigned here. Only event's node and step's new can, in a changing field."
            )
        if self._distance > trial.rule.write_reach:
            raise Mistake(f"this writes a node {self._distance} steps away. Declare write_reach = {self._distance}.")
        trial.has_assigned = True
        home = trial.patch.home(self._spot)
        if home is not None:  # otherwise the value is lost beyond a wall
            self._write(self._writes, field, home, value)

    def _write(self, state: State, field: FieldSpec, place: Place, value: float) -> None:
        """Store a value that the field allows, and tell the trial if the field's type may have rounded it."""
        if field.values and not (value % 1 == 0 and int(value) in field.values):
            raise Mistake(f"this sets {field.name} to {value!r}, which is not among its declared values.")
        is_fraction = isinstance(value, float | np.floating) and 0 < value % 1 < 1
        if is_fraction and field.dtype.kind != "f":
            self._trial.fractions.setdefault(field.name, float(value))
        values = state[field.name]
        before = values[place].item()
        values[place] = value
        if field.dtype == np.float32 and value != before:
            self._trial.float32_changes.append(Assignment(field.name, place, before, float(value)))

    def _walls(self) -> list[Wall]:
        """List the walls that this node lies beyond."""
        return [wall for _, wall in self._trial.patch.crossed(self._spot)]

    @property
    def position(self) -> Place:
        """The node's coordinates in the whole lattice; on a crystal, those of its cell."""
        return self._trial.patch.position(self._spot)[: self.ndim]

    @property
    def outside(self) -> bool:
        """Whether the node lies beyond a wall."""
        return any(wall.is_real for wall in self._walls())

    @property
    def time(self) -> float:
        """The trial's time. Reading it in `max_rate` is a Mistake."""
        if self._trial.hook == "max_rate":
            raise Mistake(READS_TIME)
        return self._trial.time

    @property
    def previous(self) -> "TrialNode":
        """This same node, since a trial keeps no earlier step."""
        return self

    def random_neighbour(self) -> "TrialNode":
        """Draw one of the neighbours, each as likely as any other. A node that has none gives itself."""
        neighbours = self.neighbours
        if not neighbours:
            return self
        return neighbours[self.integer(len(neighbours))]

    def random(self) -> float:
        """Draw a uniform number between 0 and 1, from the trial's own generator."""
        return self._trial.dice.random()

    def integer(self, count: int) -> int:
        """Draw a whole number from 0 to `count - 1`. Only compiled code checks that `count` is allowed."""
        return int(self.random() * count)

    def exponential(self) -> float:
        """Draw an exponential number of mean 1."""
        return self._trial.dice.expovariate(1.0)

    def normal(self) -> float:
        """Draw a normal number of mean 0 and variance 1."""
        return self._trial.dice.gauss()


def with_reversed_bond(node: TrialNode, other: TrialNode) -> TrialNode:
    """Copy a node, and give the copy the bond that led to `other`, turned round."""
    bond = other._geometry
    displacement = tuple(0.0 - part for part in bond.displacement)  # never -0
    geometry = NodeGeometry(node._geometry.sublattice, bond.shell, displacement)
    twin = object.__new__(type(node))
    vars(twin).update(vars(node), _geometry=geometry, weight=other.weight)
    return twin


class LatticeTrialNode(TrialNode):
    """A node of a trial on a chain, a square or a cubic lattice.

    Args:
        trial: The trial that it belongs to.
        centre: The spot that steps through `neighbours` have led to.
        writes: Where assignments go, or None if the hook may not assign.
        hops: The number of those steps.
        last_step: The last of them, if this node came straight from `neighbours`.
        offset: The sum of the offsets that were given to `at` on the way. The node lies this far from `centre`.
    """

    _centre: Place
    _offset: Place
    _hops: int

    def __init__(
        self,
        trial: "Trial",
        centre: Place,
        writes: State | None,
        *,
        hops: int = 0,
        last_step: Place = (),
        offset: Place = (),
    ) -> None:
        zero = (0,) * len(centre)
        offset = offset or zero
        last_step = last_step or zero
        distance = hops + _length(offset, trial.rule.moore)
        if distance > trial.rule.reach:
            advice = _advice_on_reach(offset, trial.rule.moore)
            raise Mistake(f"this reads a node {distance} steps away, but reach is {trial.rule.reach}. {advice}")
        geometry = NodeGeometry(shell=sum(map(abs, last_step)), displacement=tuple(map(float, last_step)))
        spot = _added(centre, offset)
        super().__init__(trial, spot, ndim=len(spot), distance=distance, writes=writes, geometry=geometry)
        vars(self).update(_centre=centre, _offset=offset, _hops=hops)

    def at(self, *offset: int) -> TrialNode:
        """Return the node at an offset from this one. Axes that are left out are 0."""
        if not 0 < len(offset) <= self.ndim:
            raise Mistake(f"at() takes a whole number for each axis, and the lattice has {self.ndim}.")
        left_out = (0,) * (self.ndim - len(offset))
        total = _added(self._offset, offset + left_out)
        return LatticeTrialNode(self._trial, self._centre, self._writes, hops=self._hops, offset=total)

    @property
    def neighbours(self) -> list[TrialNode]:
        """The nodes one step away, without those that a wall leaves out."""
        found: list[TrialNode] = []
        for step in self._trial.steps:
            other = LatticeTrialNode(
                self._trial,
                _added(self._centre, step),
                self._writes,
                hops=self._hops + 1,
                last_step=step,
                offset=self._offset,
            )
            if self._trial.is_neighbour(other._spot):
                found.append(other)
        return found

    @property
    def degree(self) -> int:
        """The number of neighbours, counted without making them, so that it is no step towards the rule's reach."""
        spots = [_added(self._spot, step) for step in self._trial.steps]
        return sum(1 for spot in spots if self._trial.is_neighbour(spot))


def _length(offset: Place, moore: bool) -> int:
    """Return how many steps an offset takes. With `moore`, a diagonal is one step."""
    sizes = [abs(part) for part in offset]
    return max(sizes) if moore else sum(sizes)


def _advice_on_reach(offset: Place, moore: bool) -> str:
    """Say what a model must declare to read a node at an offset."""
    is_diagonal = np.count_nonzero(offset) > 1
    if is_diagonal and not moore:
        return 'Declare a larger reach, or neighbourhood = "moore".'
    return "Declare a larger reach."
