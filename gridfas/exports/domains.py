"""Export what differs between a lattice, a crystal and a graph, with a class for each."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import xarray

from gridfas.errors import InputError
from gridfas.exports.reading import Block, blocks
from gridfas.exports.vtk_shapes import VtkImage, VtkPoints, VtkShape
from gridfas.report.domain_kind import DomainKind, domain_kind
from gridfas.report.graph_map import map_of_all
from gridfas.store.layout import GRAPH, position_name
from gridfas.store.positions import places
from gridfas.store.reader import open_dataset

PART_NODES = 2**24  # a larger lattice or crystal is written for ParaView in several parts
MAX_EDGES = 50_000_000  # of a graph that is written for ParaView


class DomainExport(ABC):
    """Describes the nodes of one run to the writers of each format.

    Attributes:
        store: The location of the run's store.
        dataset: The run's dataset.
    """

    def __init__(self, store: str, dataset: xarray.Dataset) -> None:
        self.store = store
        self.dataset = dataset

    def extra_groups(self) -> dict[str, xarray.Dataset]:
        """Return, by name, the other groups of the store that a whole copy of the dataset needs."""
        return {}

    def blocks(self) -> Iterator[Block]:
        """Cut the nodes into the blocks that ParaView gets as separate files."""
        clocks = self.dataset.lst  # every run has these, and their axes after the first are those of the nodes
        return blocks(clocks.shape[1:], clocks.encoding["chunks"][1:], PART_NODES)

    @abstractmethod
    def vtk_shape(self, block: Block) -> VtkShape:
        """Lay out the nodes of one of `blocks` in space."""


class LatticeExport(DomainExport):
    """Exports a line, a square or a cubic lattice, which ParaView shows as an image with a cell for each node."""

    def vtk_shape(self, block: Block) -> VtkShape:
        """Return a block of the lattice as an image."""
        return VtkImage(block, self._spacing())

    def _spacing(self) -> float:
        """Return the distance between neighbours, which is 1 unless the dataset gives the nodes' positions."""
        for axis in self.dataset.lst.dims[1:]:
            positions = self.dataset.coords.get(position_name(str(axis)))
            if positions is not None and len(positions) > 1:
                return float(positions[1])
        return 1.0


class CrystalExport(DomainExport):
    """Exports a crystal, which ParaView shows as a point at each node's position."""

    def vtk_shape(self, block: Block) -> VtkShape:
        """Return a block of the crystal as points."""
        return VtkPoints(places(self.dataset, block))


class GraphExport(DomainExport):
    """Exports a graph with its edges. ParaView shows it as points on a map, joined by lines."""

    def __init__(self, store: str, dataset: xarray.Dataset) -> None:
        super().__init__(store, dataset)
        self._graph = open_dataset(store, GRAPH)

    def extra_groups(self) -> dict[str, xarray.Dataset]:
        """Return the group that holds the edges."""
        return {GRAPH: self._graph}

    def blocks(self) -> Iterator[Block]:
        """Yield all nodes as one block, since lines cannot join points of different files."""
        yield (slice(None),)

    def vtk_shape(self, block: Block) -> VtkShape:
        """Return the whole graph, with the ids of its nodes and any weights of its edges."""
        edges = self._graph.sizes["edge"]
        if edges > MAX_EDGES:
            raise InputError(f"The graph has {edges:,} edges, and the limit is {MAX_EDGES:,}. Export to .nc.")
        sources = self._graph.source.values
        targets = self._graph.target.values
        points = VtkPoints(map_of_all(self.dataset.sizes["node"], sources, targets))
        points.join(sources, targets)
        points.set_values("node", self.dataset.node.values)
        if "weight" in self._graph:
            points.set_line_values("weight", self._graph.weight.values)
        return points


_EXPORTS: dict[DomainKind, type[DomainExport]] = {
    DomainKind.LATTICE: LatticeExport,
    DomainKind.CRYSTAL: CrystalExport,
    DomainKind.GRAPH: GraphExport,
}


def domain_export(store: str, dataset: xarray.Dataset) -> DomainExport:
    """Return the exporter for the kind of domain that a run's dataset has."""
    return _EXPORTS[domain_kind(dataset)](store, dataset)
