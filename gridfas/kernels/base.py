"""What every kernel offers to a task."""

from abc import ABC, abstractmethod
from typing import Generic

import numpy as np

from gridfas.common.collector import collector_paused
from gridfas.geometry.tiling import RegionT, Where
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.laid_out import LaidOut
from gridfas.kernels.measuring.observe import ordered_sums
from gridfas.kernels.measuring.tally import Runs, can_tally, exact_sums
from gridfas.kernels.space import KernelSpace
from gridfas.kernels.tile_data import State, TileData
from gridfas.rules.compiled.compiler import Compiler


class Kernel(ABC, Generic[RegionT]):
    """One way to advance the tiles of a space, compiled for one rule.

    Attributes:
        space: The lattice or the graph.
        rule: The rule that the space was made for.
        seed: The seed of every random draw.
        timeline: The times of the frames that the kernel fills.
        compiler: Compiles the rule for the space.
        threads: How many threads share a tile, which is at most what `tile_threads` allows.
    """

    threads = 1

    def __init__(self, space: KernelSpace[RegionT], seed: int, timeline: Timeline) -> None:
        self.space = space
        self.rule = space.rule
        self.seed = seed
        self.timeline = timeline
        self.compiler = Compiler(space.rule, space.topology, space.name_node)

    @abstractmethod
    def start(self, region: RegionT, state: State) -> TileData:
        """Make a tile's data at time 0, from its initial state."""

    @abstractmethod
    def advance(self, region: RegionT, data: TileData, budget: int) -> tuple[TileData, int]:
        """Run a tile until it is frozen or has done `budget` events. Return its new data and the events done."""

    def is_at_rest(self, data: TileData, owned: Where) -> bool:
        """Tell whether it is known that no `owned` node will fire before `until`, unless another node wakes it."""
        return False

    def coast(self, data: TileData) -> TileData:
        """Move a tile's clocks on with no event. This replaces `advance` once every tile of a phase is at rest."""
        raise NotImplementedError("only a kernel that can be at rest is asked to coast")

    def lay_out(self, region: RegionT, state: State) -> LaidOut:
        """Copy a region's fields into the flat arrays that compiled code reads."""
        return self.space.lay_out(region, state)

    def free_nodes(self, region: RegionT) -> np.ndarray:
        """Mark the nodes of a tile that are not frozen, and so have all their conflicts in it."""
        return self.space.free_nodes(region)

    def least_nearby(self, region: RegionT, values: np.ndarray) -> np.ndarray:
        """Return, for each free node, a value no greater than its own or that of any of its conflicts."""
        return self.space.least_nearby(region, values)

    @collector_paused()
    def compile(self) -> None:
        """Compile everything now, by calling each compiled function once on a few nodes, with no event to do."""
        region = self.space.tiny_region()
        state = {}
        for field in self.rule.fields:
            value = field.values[0] if field.values else 1
            state[field.name] = np.full(region.shape, value, field.dtype)
        self.advance(region, self._start_without_rule(region, state), 0)
        if self.rule.observables:
            self._compile_observables(region, state)

    def _start_without_rule(self, region: RegionT, state: State) -> TileData:
        """Do as `start` does, for a made-up state on which the rule must not be run."""
        return self.start(region, state)

    def _compile_observables(self, region: RegionT, state: State) -> None:
        """Compile the sums of the observables, by summing none of the nodes in one frame."""
        laid = self.lay_out(region, state)
        frames = {name: values[None] for name, values in state.items()}
        wanted = np.zeros(1, np.int64)
        times = np.zeros(1)
        if can_tally(self.rule, self.timeline):
            none = np.zeros(region.shape, np.int32)
            exact_sums(self.compiler, laid, Runs.of(laid, none, none), frames, wanted, times, 1)
        else:
            ordered_sums(self.compiler, laid, (slice(0, 0),), frames, wanted, times)
