"""What every kernel offers to a task."""

from abc import ABC, abstractmethod

import numpy as np

from gridfas.common.collector import collector_paused
from gridfas.geometry.tiling import Region, Where
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.tile_data import TileData
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.node_type import Topology
from gridfas.rules.rule import Rule

State = dict[str, np.ndarray]


class Kernel(ABC):
    def __init__(self, rule: Rule, topology: Topology, seed: int, timeline: Timeline) -> None:
        self.rule, self.seed, self.timeline = rule, seed, timeline
        self.compiler = Compiler(rule, topology)

    @abstractmethod
    def start(self, region: Region, state: State) -> TileData: ...

    @abstractmethod
    def advance(self, region: Region, data: TileData, budget: int) -> tuple[TileData, int]:
        """Run until the tile is frozen or `budget` is spent; return the new data and the events done."""

    @abstractmethod
    def observe(self, region: Region, part: Where, state: State, frames: State, times: np.ndarray) -> np.ndarray:
        """Each observable's sum over `part` of the region, for each frame. `state` gives the constant fields."""

    @abstractmethod
    def _few_nodes(self) -> Region: ...

    @collector_paused()
    def compile(self) -> None:
        """Call every compiled function once on a few nodes, with no event to do."""
        few = self._few_nodes()
        state = {field.name: np.full(few.shape, (field.values or (1,))[0], field.dtype) for field in self.rule.fields}
        self.advance(few, self.start(few, state), 0)
        if self.rule.observables:
            self.observe(few, (slice(0, 0),) * len(few.shape), state, {}, np.zeros(1))
