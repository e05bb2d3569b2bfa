"""Everything that a worker needs to know of a run. It is sent once to each."""

from dataclasses import dataclass, field

import numpy as np

from gridfas.geometry.graph.tiling import GraphSpace, GraphTiling
from gridfas.geometry.lattice.boxes import Grid
from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.geometry.tiling import Space
from gridfas.geometry.timeline import Timeline
from gridfas.inputs.initial.recipes import Recipe
from gridfas.kernels.base import Kernel
from gridfas.kernels.choice import graph_kernel, lattice_kernel
from gridfas.kernels.graph import GraphKernelSpace
from gridfas.kernels.lattice.space import LatticeKernelSpace
from gridfas.recording.recorders import Recorders
from gridfas.rules.rule import Rule
from gridfas.store.graph import node_name
from gridfas.store.layout import Layout


@dataclass(frozen=True)
class Job:
    """A run as its workers see it: the rule, the nodes and their tiles, the times to save, and the store.

    Attributes:
        rule: The model's methods and constants.
        space: The lattice or the graph.
        tiling: The tiles of every phase.
        timeline: The times at which the state is saved or measured.
        seed: The seed of every random draw.
        serial: Whether the run uses the serial reference kernel.
        window: The most events that a tile may fire in a phase.
        recipes: How to draw each field's initial state. A field without one starts from values staged in the store.
        location: The path or URL of the store.
        layout: The chunks of the store's dataset.
        recorders: The code behind the dataset's time series.
        near: The near stores, as `links.near_places` gives them.
        run_ids: The run's own id, and that of a run which it replaces.
        node_ids: The user's ids of a graph's nodes, if there is no store to read them from.
    """

    rule: Rule
    space: Space
    tiling: LatticeTiling | GraphTiling
    timeline: Timeline
    seed: int
    serial: bool
    window: int
    recipes: dict[str, Recipe]
    location: str
    layout: Layout
    recorders: Recorders
    near: dict[str, str] | None = field(default=None, kw_only=True)
    run_ids: tuple[str, ...] = field(default=("",), kw_only=True)
    node_ids: np.ndarray | None = None

    def kernel(self) -> Kernel:
        """Make the kernel that advances this job's tiles."""
        if isinstance(self.space, GraphSpace):
            graph = GraphKernelSpace(self.rule, self.space.weighted, self._user_id)
            return graph_kernel(graph, self.seed, self.timeline, serial=self.serial)
        assert isinstance(self.space, Grid)
        assert isinstance(self.tiling, LatticeTiling)
        lattice = LatticeKernelSpace(self.rule, self.space, has_seams=self.tiling.has_seams)
        return lattice_kernel(lattice, self.seed, self.timeline, serial=self.serial)

    def _user_id(self, node: int) -> object:
        """Return the id by which the user knows a graph's node."""
        if self.node_ids is None:
            return node_name(self.location, self.layout, node)
        return self.node_ids.tolist()[node]
