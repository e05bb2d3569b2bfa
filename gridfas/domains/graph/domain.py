"""The `Domain` of a run on a graph. It loads the graph, and chooses and stores its partitions."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridfas.common.json_types import JsonTable
from gridfas.domains import limits
from gridfas.domains.costs import Prices, Workload, real_events_window, window_for_frames
from gridfas.domains.graph import checks
from gridfas.domains.graph.costs import MAX_TILES, GraphWorkload, default_window, graph_prices, promising_count
from gridfas.domains.graph.cut_quality import GOOD_RIM_SHARE, judge_cuts
from gridfas.domains.graph.partitioning import Partitioner
from gridfas.domains.graph.sharing import load_shared
from gridfas.domains.protocol import Coordinate, Delay, JobGeometry, Pilot, ResumeState, SampleTile, Start, TileRequest
from gridfas.errors import InputError
from gridfas.geometry.graph.cutting import Cutter, Partitions
from gridfas.geometry.graph.network import Network, Subgraph
from gridfas.geometry.graph.tiling import GraphSpace, Part
from gridfas.geometry.lattice.boxes import Box
from gridfas.geometry.timeline import Timeline
from gridfas.inputs.graphs.names import Names
from gridfas.inputs.initial.by_id import source_on_graph
from gridfas.inputs.initial.sources import Source
from gridfas.kernels.graph import GraphKernelSpace
from gridfas.kernels.rejection_free.kernel import RejectionFreeKernel
from gridfas.kernels.tile_data import State
from gridfas.models.reactions.tables import Surroundings
from gridfas.rules.graph_trial import GraphTrial
from gridfas.rules.rule import FieldSpec, Rule
from gridfas.rules.trial import Trial
from gridfas.rules.trial_patch import Place
from gridfas.store import graph as stored_graph
from gridfas.store import graph_parts
from gridfas.store.backend import Backend
from gridfas.store.layout import Layout
from gridfas.store.manifest import Manifest
from gridfas.workflow.workflow import Workflow

log = logging.getLogger("gridfas")

MAX_PIECES = 250_000  # in one phase


class _Partitioned(NamedTuple):
    """A graph that has been partitioned."""

    cutter: Cutter
    gain: float  # the events that a node fires in a phase, on average


def _on_graph(load: Workload) -> GraphWorkload:
    """Return a workload that a graph has made, with its full type."""
    assert isinstance(load, GraphWorkload)
    return load


class GraphDomain:
    """A graph, as planning sees it. `Domain` describes its attributes.

    The graph is loaded on first use, so that cheaper checks come first.
    """

    table_name = "graph"
    axes = 1
    span = 1
    longest_side = None
    sublattices = ()
    wall_kinds: frozenset[str] = frozenset()

    def __init__(self, workflow: Workflow, rule: Rule) -> None:
        assert workflow.graph is not None
        checks.refuse_lattice_models(workflow.model, rule)
        self.workflow = workflow
        self.fixed_values: list[tuple[str, float]] = []
        self._graph = workflow.graph
        self._rule = rule
        self._has_halo = workflow.schedule.scheme == "conservative"
        self._by_count: dict[int, _Partitioned] = {}  # by the number of tiles that was asked for

    @staticmethod
    def surroundings(workflow: Workflow) -> Surroundings:
        """Return surroundings with no sublattices and no fixed number of neighbours."""
        return Surroundings((), None)

    @cached_property
    def _names(self) -> Names:
        """The loaded graph, with the means to find a node by the user's id."""
        names = load_shared(self._graph)
        checks.refuse_negative_weights(self.workflow.model, names.network)
        return names

    @cached_property
    def network(self) -> Network:
        """The loaded graph, with the conflicts that the rule has on it."""
        network = self._names.network
        steps = self._rule.conflict_reach
        if steps == 1:
            return network
        checks.check_distant_conflicts(self.workflow.model, network, steps)
        return replace(network, conflict_reach=steps)

    @cached_property
    def space(self) -> GraphSpace:
        """The graph as one axis of nodes. Its parts are those of a run with one tile."""
        weighted = self.network.weights is not None
        return GraphSpace(self.network.size, weighted, fetch=self._part_of_one_tile)

    def _part_of_one_tile(self, part: Part) -> dict[str, np.ndarray]:
        """Cut out a part of the graph, as it is when the whole graph is one tile."""
        return self._partitioned(1).cutter.part(part)

    @property
    def degree(self) -> float:
        """The largest sum of absolute weights that a node has."""
        return max(float(self.network.strengths.max()), 1e-30)  # without an edge, any step is stable

    @property
    def input_files(self) -> dict[str, str]:
        """The graph's file, if it has one."""
        return {"graph.file": self._graph.file} if self._graph.file else {}

    def thins_in_order(self, rule: Rule) -> bool:
        """Return False, since only lattices have that kernel."""
        return False

    def source(self, field: FieldSpec, given: object) -> Source:
        """Open the file, table or function that gives a field's initial values by node."""
        return source_on_graph(field, given, self._names)

    def node_at(self, place: object) -> int:
        """Return the number of the node with a user's id. Raises ValueError, with the reason, if there is none."""
        names = self._names  # a fault in the graph itself stays an InputError
        try:
            return names.place(place)
        except InputError as error:  # the caller names the key
            raise ValueError(str(error)) from None

    def _whole_state(self, start: Start) -> State:
        """Return the initial state of every node."""
        return start(Box((0,), (self.network.size,)))

    def _state_of(self, tile: Subgraph, start: Start) -> State:
        """Return the initial state of a tile's nodes, in the tile's order."""
        nodes = tile.nodes[: tile.size]
        return {name: values[nodes] for name, values in self._whole_state(start).items()}

    def trial(self, rule: Rule, start: Start) -> Trial:
        """Make a trial on the whole graph, of which it visits a few nodes."""
        return GraphTrial(self.workflow.model, rule, self.network, self._whole_state(start))

    def trial_with_walls(self, rule: Rule, start: Start) -> Trial:
        """Make the same trial as `trial` does, since a graph has no walls."""
        return self.trial(rule, start)

    def trials_at_far_walls(self, rule: Rule, start: Start) -> Iterator[Trial]:
        """Yield none, since a graph has no walls."""
        return iter(())

    def trials_at(self, rule: Rule, start: Start, box: Box, places: set[Place]) -> Iterator[tuple[Trial, list[Place]]]:
        """Yield one trial of the whole graph, with the nodes at `places` in a box and those that any trial visits."""
        trial = self.trial(rule, start)
        nodes: list[Place] = [(box.start[0] + at,) for (at,) in sorted(places)]
        yield trial, nodes + trial.places()

    def pilot(self, rule: Rule, timeline: Timeline, start: Start) -> Pilot:
        """Set up a short rejection-free run on the whole graph, since no part of one is typical."""
        region = self._partitioned(1).cutter.tiling().region(0, 0)
        state = self._state_of(region, start)
        kernel = RejectionFreeKernel(GraphKernelSpace(rule, self.space.weighted), self.workflow.seed, timeline)
        return Pilot(kernel, region, state)

    @cached_property
    def wished_counts(self) -> tuple[int, ...] | None:
        """The number of tiles that the schedule asks for, or None if it leaves the choice to us."""
        schedule = self.workflow.schedule
        if schedule.scheme == "serial":
            return (1,)
        if schedule.tile is None:
            return None
        count = max(round(self.network.size / schedule.tile[0]), 1)
        if count > MAX_TILES:
            least = math.ceil(self.network.size / MAX_TILES)
            raise InputError(
                f"schedule.tile: gives {count:,} tiles, and the limit on a graph is {MAX_TILES:,}. "
                f"It counts the nodes in a tile; use {least:,} or more."
            )
        return (count,)

    @cached_property
    def _partitioner(self) -> Partitioner:
        """The partitioner of the graph, which keeps its own copy between calls."""
        return Partitioner(self.network)

    def _checked_cutter(self, partitions: Partitions) -> Cutter:
        """Make the cutter of some partitions, and refuse them if they would leave a node frozen for good."""
        layout = Layout.of(self._rule, (self.network.size,), GraphSpace.dims)
        cutter = Cutter(
            self.network,
            partitions,
            halo=1 if self._has_halo else 0,
            chunk_nodes=layout.chunk_nodes,
            observed=bool(self._rule.observables),
        )
        node = cutter.always_frozen()
        if node is not None:
            raise InputError(
                f"Node {self.network.name(node)!r} would be frozen in every partition. Start a new run with another "
                "schedule.tile, and report this as a bug."
            )
        return cutter

    def _gain(self, cutter: Cutter) -> float:
        """Estimate the events that a node fires in a phase, with a cutter's partitions."""
        if not (self._has_halo and cutter.rims.any()):
            return self._partitioner.gain(cutter.rims, self._rule.is_stencil)
        # A node on a cut fires about once before it needs its conflicts.
        if self._rule.is_stencil:
            return 1.0
        return min(0.5, 2 * self.network.size / len(self.network.conflicts.entries))

    def _partitioned(self, count: int) -> _Partitioned:
        """Partition the graph into about `count` tiles, unless that has been done before."""
        if count not in self._by_count:
            partitions = self._partitioner.partitions(count, not self._has_halo)
            cutter = self._checked_cutter(partitions)
            self._by_count[count] = _Partitioned(cutter, self._gain(cutter))
        return self._by_count[count]

    def _workload_of(self, rule: Rule, timeline: Timeline, count: int) -> GraphWorkload:
        """Return the workload of the graph in about `count` tiles."""
        schedule = self.workflow.schedule
        cutter, gain = self._partitioned(count)
        # The window depends on the size of the tiles, so it is filled in afterwards.
        load = GraphWorkload(rule, cutter.tiling(), timeline, window=1, cutter=cutter, pilot_gain=gain)
        if schedule.window:
            return replace(load, window=schedule.window)
        if rule.rejection_free:
            window = real_events_window(load.nodes)
        else:
            window = default_window(load.nodes, load.tile_nodes, gain, serial=schedule.scheme == "serial")
        return replace(load, window=window_for_frames(window, rule, load.tile_nodes, timeline))

    def _fastest(self, request: TileRequest) -> GraphWorkload:
        """Partition the graph into a promising number of tiles, and return that or one tile, whichever is faster.

        The tiles are kept, even if they are slower, where one tile would need too much memory.
        """
        rule = request.rule
        cores = request.cores
        whole = self._workload_of(rule, request.timeline, 1)
        delay = request.delay(whole.nodes * whole.node_bytes / (8 * cores))
        tiled = self._workload_of(rule, request.timeline, promising_count(whole, cores, delay))
        prices = graph_prices(rule, self.network)
        is_no_faster = tiled.seconds(prices, cores, delay) >= whole.seconds(prices, cores=1, delay=0.0)
        whole_fits = whole.task_bytes <= max(limits.MAX_TASK_BYTES / 2, tiled.task_bytes)
        if tiled.tiles > 1 and is_no_faster and whole_fits:
            log.info("The graph has no good cuts, so it runs as one tile.")
            return whole
        return tiled

    def check_size(self, request: TileRequest) -> None:
        """Check nothing, since loading has limits of its own and the rest depends on the partitions."""

    def workload(self, request: TileRequest) -> GraphWorkload:
        """Partition the graph as a resumed run did, or as the schedule asks, or else in the fastest way."""
        counts = request.resumed.counts if request.resumed else self.wished_counts
        load = self._workload_of(request.rule, request.timeline, counts[0]) if counts else self._fastest(request)
        if load.pieces > MAX_PIECES:
            raise InputError(
                f"schedule.tile: these tiles would exchange {load.pieces:,} pieces a phase, and the limit is "
                f"{MAX_PIECES:,}. Use larger tiles."
            )
        limits.check_limits(load, serial=self.workflow.schedule.scheme == "serial")
        return load

    def describe(self, load: Workload) -> str:
        """Word the graph's tiles, with no full stop at the end."""
        if load.tiles == 1:
            return "One tile"
        tiling = load.tiling
        return f"{tiling.tiles(0):,} tiles of about {tiling.tile_shape[0]:,} nodes; {tiling.period} partitions"

    def sample_tile(self, load: Workload, start: Start) -> SampleTile:
        """Return the first tile, or the whole graph if much of that tile is rim."""
        region = _on_graph(load).tiling.region(0, 0)
        if region.frozen.mean() > GOOD_RIM_SHARE:
            region = self._partitioned(1).cutter.tiling().region(0, 0)
        return SampleTile(self.space, region, self._state_of(region, start))

    def forecast_entries(self, load: Workload, prices: Prices, workers: int, delay: Delay) -> JsonTable:
        """Judge the run's own partitions or, if it has one tile, those with two tiles a worker."""
        whole = self._workload_of(load.rule, load.timeline, 1)
        tiled = _on_graph(load)
        if tiled.tiles == 1:
            tiled = self._workload_of(load.rule, load.timeline, min(2 * workers, MAX_TILES))
        return {"graph": judge_cuts(tiled, whole, prices, workers=workers, delay=delay(tiled.transfer_bytes))}

    def coordinates(self, rule: Rule) -> dict[str, Coordinate]:
        """Return none, since the ids of the nodes are written along with the graph."""
        return {}

    def job_geometry(self, load: Workload, layout: Layout, location: str) -> JobGeometry:
        """Return a space and a tiling that fetch their parts from the store, and a layout with the graph's arrays."""
        tiling = _on_graph(load).tiling
        space = replace(tiling.space, fetch=graph_parts.StoredParts(location))
        if "node" not in layout.arrays:  # the layout of a resumed run has them already
            layout = stored_graph.with_graph(layout, self.network, tiling.period)
        return JobGeometry(space, replace(tiling, space=space), layout)

    def geometry_in_memory(self, load: Workload, layout: Layout) -> JobGeometry:
        """Return a space and a tiling that hold all their parts, and the ids of the nodes."""
        on_graph = _on_graph(load)
        parts = dict(on_graph.cutter.parts())
        space = replace(on_graph.tiling.space, fetch=parts.__getitem__)
        return JobGeometry(space, replace(on_graph.tiling, space=space), layout, self.network.ids)

    def facts(self, load: Workload) -> JsonTable:
        """Return the graph's size and digest, and the gain of its partitions, which a resumed run takes over."""
        network = self.network
        gain = _on_graph(load).pilot_gain
        return {
            "nodes": network.size,
            "edges": network.edges,
            "directed": network.directed,
            "digest": network.digest,
            "gain": gain if gain < math.inf else None,
        }

    def add_to_manifest(self, load: Workload, manifest: Manifest) -> None:
        """Record the graph's facts."""
        manifest.graph = self.facts(load)

    def write(self, load: Workload, backend: Backend, layout: Layout, fresh: bool) -> None:
        """Write the parts that tasks fetch and, into a new store, the graph itself with its partitions."""
        cutter = _on_graph(load).cutter
        if fresh:
            stored_graph.write_graph(backend, layout, self.network, cutter.partitions)
        graph_parts.write_parts(backend, load.tiling.period, load.nodes, cutter.parts())

    def respelled(self, stored: JsonTable, given: JsonTable) -> JsonTable:
        """Return the given `[graph]` table, since `check_unchanged` compares a graph by its content."""
        return given

    def check_unchanged(self, manifest: Manifest, location: str) -> None:
        """Refuse to resume if the graph has other nodes, edges or weights than it had."""
        checks.check_same_graph(manifest.graph or {}, self.network, location)

    def resume(self, manifest: Manifest, backend: Backend) -> ResumeState | None:
        """Take over the partitions of a stored run. Return None if they may not have been written whole."""
        if not manifest.graph or not (manifest.checkpoints or manifest.staged):
            return None
        partitions = stored_graph.read_partitions(backend, manifest.layout)
        gain = manifest.graph["gain"] or math.inf
        self._by_count[manifest.tiles[0]] = _Partitioned(self._checked_cutter(partitions), gain)
        return ResumeState.of(manifest)
