"""What every kernel offers to a task."""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

import numpy as np

from gridfas.common.collector import collector_paused
from gridfas.geometry.tiling import Region, Where
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.laid_out import LaidOut
from gridfas.kernels.measuring.observe import ordered_sums
from gridfas.kernels.measuring.tally import Runs, can_tally, exact_sums
from gridfas.kernels.tile_data import TileData
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.faults import NodeNamer
from gridfas.rules.compiled.node_type import Topology
from gridfas.rules.rule import Rule

State = dict[str, np.ndarray]
RegionT = TypeVar("RegionT", bound=Region)


class Kernel(ABC, Generic[RegionT]):
    """A rule, compiled for one topology and one way of advancing. `name_node` names a node in a message."""

    threads = 1  # that share a tile, as many as `tile_threads` allows

    def __init__(
        self, rule: Rule, topology: Topology, seed: int, timeline: Timeline, name_node: NodeNamer = str
    ) -> None:
        self.rule, self.seed, self.timeline = rule, seed, timeline
        self.compiler = Compiler(rule, topology, name_node)

    @abstractmethod
    def start(self, region: RegionT, state: State) -> TileData:
        """The tile at time 0, from its initial state."""

    def _rehearse(self, region: RegionT, state: State) -> TileData:
        """As `start`, for a made-up state on which the rule must not be run."""
        return self.start(region, state)

    @abstractmethod
    def advance(self, region: RegionT, data: TileData, budget: int) -> tuple[TileData, int]:
        """Run until the tile is frozen or `budget` is spent; return the new data and the events done."""

    def is_at_rest(self, data: TileData, owned: Where) -> bool:
        """Whether it is known that none of the `owned` nodes will fire before `until`, unless another node wakes it."""
        return False

    def coast(self, data: TileData) -> TileData:
        """In place of `advance`, once every tile of a phase has been at rest: move the clocks on, with no event."""
        raise NotImplementedError("only a kernel that can be at rest is asked to coast")

    @abstractmethod
    def node_keys(self, region: RegionT) -> np.ndarray:
        """The key of each node, which seeds its draws."""

    @abstractmethod
    def key_recipe(self, region: RegionT) -> tuple[Any, ...]:
        """What compiled code needs to work out the same keys."""

    @abstractmethod
    def lay_out(self, region: RegionT, state: State) -> LaidOut:
        """A copy of the region's fields, as compiled code reads them."""

    @abstractmethod
    def free_nodes(self, region: RegionT) -> np.ndarray:
        """Which of a tile's nodes are not frozen, and so have all their conflicts in it."""

    @abstractmethod
    def least_nearby(self, region: RegionT, values: np.ndarray) -> np.ndarray:
        """For each free node, a value no greater than its own or that of any of its conflicts."""

    @abstractmethod
    def _few_nodes(self) -> RegionT: ...

    @collector_paused()
    def compile(self) -> None:
        """Call every compiled function once on a few nodes, with no event to do."""
        few = self._few_nodes()
        state = {field.name: np.full(few.shape, (field.values or (1,))[0], field.dtype) for field in self.rule.fields}
        self.advance(few, self._rehearse(few, state), 0)
        if self.rule.observables:
            laid, none = self.lay_out(few, state), np.zeros(few.shape, np.int32)
            frame = ({name: values[None] for name, values in state.items()}, np.zeros(1, np.int64), np.zeros(1))
            if can_tally(self.rule, self.timeline):
                exact_sums(self.compiler, laid, Runs.of(laid, none, none), *frame, 1)
            else:
                ordered_sums(self.compiler, laid, (slice(0, 0),), *frame)
