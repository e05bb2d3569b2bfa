"""What a kernel needs to know of its nodes, in the same form for a lattice and for a graph."""

from abc import ABC, abstractmethod
from typing import Generic

import numpy as np

from gridfas.geometry.tiling import RegionT
from gridfas.kernels.laid_out import LaidOut
from gridfas.kernels.relations import KeyRecipe, Relations
from gridfas.kernels.tile_data import State
from gridfas.rules.compiled.node_type import Topology
from gridfas.rules.rule import Rule


class KernelSpace(ABC, Generic[RegionT]):
    """A lattice or a graph, as the kernels of one rule see it.

    Attributes:
        rule: The rule. Its fields and its reach decide how a tile is laid out.
        topology: How compiled code gets from a node to its neighbours.
    """

    rule: Rule
    topology: Topology

    @abstractmethod
    def lay_out(self, region: RegionT, state: State) -> LaidOut:
        """Copy a region's fields into the flat arrays that compiled code reads."""

    @abstractmethod
    def node_keys(self, region: RegionT, seed: int) -> np.ndarray:
        """Return the key of each node of a region, which seeds its draws."""

    @abstractmethod
    def key_recipe(self, region: RegionT, seed: int) -> KeyRecipe:
        """Return what compiled code needs to work out the same keys."""

    @abstractmethod
    def relations(self, region: RegionT, seed: int) -> Relations:
        """Return the tables of the other nodes that each node's event concerns."""

    @abstractmethod
    def related_cells(self, region: RegionT) -> int:
        """Count the cells that a region's `relations` can lead to, its own nodes among them."""

    @abstractmethod
    def free_nodes(self, region: RegionT) -> np.ndarray:
        """Mark the nodes of a tile that are not frozen, and so have all their conflicts in it."""

    @abstractmethod
    def least_nearby(self, region: RegionT, values: np.ndarray) -> np.ndarray:
        """Return, for each free node, a value no greater than its own or that of any of its conflicts."""

    @abstractmethod
    def tiny_region(self) -> RegionT:
        """Return a region of a few nodes, on which a kernel can be compiled."""

    @abstractmethod
    def name_node(self, place: tuple[int, ...]) -> str:
        """Name a node in a message, from the place that compiled code gives for it."""
