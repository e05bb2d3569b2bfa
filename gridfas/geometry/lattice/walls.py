"""The kinds of wall that can end an axis of a lattice.

A wall's class says how a workflow writes it, and what a rule finds beyond it. The workflow's reader, the trial in
Python and the kernels all ask the class, so a new kind is a subclass of `Wall` and a line in `_CLASSES`.

Places are counted from the wall, so that one answer serves both ends of an axis. The ghost at `depth` 1 is the first
cell beyond the wall, and node 0 is the last one before it.
"""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

from gridfas.common.settings import shown
from gridfas.errors import suggest

UNKNOWN_FIELDS = ("",)
"""Stands for the names of the fields while the model is not yet known."""


class GhostFormula(NamedTuple):
    """How a stencil's ghost follows two nodes: it holds weight × source + slope × (source - inner).

    Attributes:
        source: The first node, counted from the wall. It must be within the rule's reach of whatever reads the ghost.
        inner: The second node, likewise.
        weight: The factor of the source's value.
        slope: The factor of the difference between the two values.
    """

    source: int
    inner: int
    weight: int = 1
    slope: int = 0

    @property
    def is_copy(self) -> bool:
        """Whether the ghost has the very bits of its source, with no arithmetic."""
        return self.weight == 1 and self.slope == 0


@dataclass(frozen=True)
class Wall(ABC):
    """What lies beyond one end of an axis.

    Attributes:
        kind: The wall's name in `lattice.boundary`.
        takes_setting: Whether it may also be written as `{ kind = setting }`, which `from_setting` reads.
        is_reservoir: Whether the cells beyond it are nodes with the wall's `values`, which count among an event's
            `neighbours`. A stencil has neighbours beyond every wall.
        values: The value that a field has beyond the wall, where it follows no node. A field that is left out has 0.
        is_real: False where the wall only closes a periodic axis of one node, or the axis of sublattices.
    """

    kind: ClassVar[str]
    takes_setting: ClassVar[bool] = False
    is_reservoir: ClassVar[bool] = False

    values: tuple[tuple[str, float], ...] = ()
    is_real: bool = True

    @classmethod
    def from_setting(cls, setting: object, fields: Sequence[str]) -> Self:
        """Make the wall that is written as `{ kind = setting }`, for a model with these fields, or raise ValueError."""
        raise NotImplementedError(f"a wall of the kind '{cls.kind}' takes no setting")

    def value_of(self, field: str, default: float = 0) -> float:
        """Return the value that the wall gives a field."""
        return dict(self.values).get(field, default)

    @abstractmethod
    def image(self, depth: int, length: int) -> int | None:
        """Return the node that an event reads and writes in place of a ghost, on an axis of `length` nodes.

        If there is none, the event reads the wall's `values`, and what it writes there is lost.
        """

    @abstractmethod
    def ghost_formula(self, depth: int, length: int) -> GhostFormula | None:
        """Return how a stencil's ghost follows the nodes of an axis of `length`, or None if it keeps the `values`."""


class FixedWall(Wall):
    """A wall beyond which every field has a constant value."""

    kind = "fixed"
    takes_setting = True
    is_reservoir = True

    @classmethod
    def from_setting(cls, setting: object, fields: Sequence[str]) -> Self:
        """Make the wall from a table of values by field, or from one value for all fields."""
        given = setting if isinstance(setting, Mapping) else dict.fromkeys(fields, setting)
        knows_model = tuple(fields) != UNKNOWN_FIELDS
        values = []
        for name, value in given.items():
            if isinstance(value, str) and not knows_model:
                continue  # text may name one of the model's species
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise ValueError(f"a fixed value must be a finite number, not {shown(value)}")
            if knows_model and name and name not in fields:
                raise ValueError(f"the model has no field '{name}'. {suggest(name, fields)}")
            values.append((name, float(value)))
        return cls(tuple(values))

    def image(self, depth: int, length: int) -> None:
        """Return no node, since the wall's values never change."""

    def ghost_formula(self, depth: int, length: int) -> None:
        """Return no formula, since the wall's values never change."""


class NoFluxWall(Wall):
    """A wall that nothing crosses: a mirror on the outer face of the last node."""

    kind = "no-flux"

    def image(self, depth: int, length: int) -> int:
        """Return the ghost's mirror image. On a short axis that is mirrored again at the far end."""
        folded = (depth - 1) % (2 * length)
        return min(folded, 2 * length - 1 - folded)

    def ghost_formula(self, depth: int, length: int) -> GhostFormula:
        """Return the formula that copies the ghost's mirror image."""
        image = self.image(depth, length)
        return GhostFormula(source=image, inner=image)


class OpenWall(Wall):
    """A wall through which things leave. Beyond it a stencil's fields go on in a straight line."""

    kind = "open"

    def image(self, depth: int, length: int) -> None:
        """Return no node, since what an event writes beyond the wall has left the lattice."""

    def ghost_formula(self, depth: int, length: int) -> GhostFormula:
        """Return the formula for the straight line through the last two nodes."""
        return GhostFormula(source=0, inner=min(1, length - 1), slope=depth)


_CLASSES: tuple[type[Wall], ...] = (
    FixedWall,
    NoFluxWall,
    OpenWall,
)
WALL_KINDS = {wall_class.kind: wall_class for wall_class in _CLASSES}
"""The class of each kind of wall, by its name in `lattice.boundary`."""
