"""The `node` that a rule receives, as editors and type checkers see it."""

from collections.abc import Iterator
from typing import Any, Protocol


class Node(Protocol):
    """One node of the lattice or graph, at the moment of an event or a step.

    The model's fields are its other attributes: `node.spin` reads one, and `node.spin = 1` assigns it. A node exists
    only inside a rule, so this class is for annotations alone.

    Example:
        ```python
        def event(self, node: gridfas.Node) -> None:
            node.opinion = node.random_neighbour().opinion
        ```
    """

    # Only the model knows whether a field holds whole numbers, so no narrower type would suit every user's rule.
    def __getattr__(self, field: str) -> Any: ...

    def __setattr__(self, field: str, value: float) -> None: ...

    @property
    def neighbours(self) -> Iterator["Node"]:
        """The nodes one step away."""
        ...

    @property
    def degree(self) -> int:
        """The number of neighbours."""
        ...

    @property
    def weight(self) -> float:
        """The weight of the edge that led to this neighbour. It is 1 on a lattice."""
        ...

    @property
    def outside(self) -> bool:
        """Whether the node lies beyond a wall."""
        ...

    @property
    def time(self) -> float:
        """The time of the event, or the time at the start of the step."""
        ...

    @property
    def position(self) -> tuple[int, ...]:
        """The node's coordinates on a lattice; on a crystal, those of its cell.

        They wrap around a periodic axis. Beyond a wall of any kind they run on, to -1 or to the axis's size.
        """
        ...

    @property
    def ndim(self) -> int:
        """The lattice's number of axes, or 0 on a graph."""
        ...

    @property
    def sublattice(self) -> int:
        """The node's place in the basis of a crystal, from 0. It is 0 on any other lattice and on a graph."""
        ...

    @property
    def shell(self) -> int:
        """On a lattice, which shell this neighbour is in, from 1. It is 0 for the rule's own node."""
        ...

    @property
    def displacement(self) -> tuple[float, ...]:
        """On a lattice, the Cartesian vector to this neighbour from the node whose neighbour it is."""
        ...

    @property
    def previous(self) -> "Node":
        """In a stencil, the same node one step before `old`."""
        ...

    def at(self, *offset: int) -> "Node":
        """Return the node at an offset on a lattice. Axes that are left out are 0."""
        ...

    def random(self) -> float:
        """Draw a uniform number between 0 and 1, which is never either."""
        ...

    def integer(self, count: int) -> int:
        """Draw a whole number from 0 to `count - 1`, each as likely as any other. `count` must be 1 or more."""
        ...

    def exponential(self) -> float:
        """Draw an exponential number of mean 1."""
        ...

    def normal(self) -> float:
        """Draw a normal number of mean 0 and variance 1."""
        ...

    def random_neighbour(self) -> "Node":
        """Draw one of the neighbours, each as likely as any other. A node that has none gives itself."""
        ...
