"""Tell whether a run's dataset is of a lattice, a crystal or a graph.

Reports and exports ask this once, and leave all that differs to a class for that kind.
"""

from enum import Enum, auto
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from xarray import Dataset


class DomainKind(Enum):
    """The ways in which a run's nodes can be laid out."""

    LATTICE = auto()  # a line, a square or a cubic grid
    CRYSTAL = auto()  # unit cells with vectors and a basis of their own
    GRAPH = auto()


def domain_kind(dataset: "Dataset") -> DomainKind:
    """Return the kind of domain on which the run of a dataset took place."""
    if "node" in dataset.dims:
        return DomainKind.GRAPH
    if "crystal" in dataset.attrs:
        return DomainKind.CRYSTAL
    return DomainKind.LATTICE
