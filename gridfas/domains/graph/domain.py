"""Setting up a run on a graph: load it, check the model against it, and choose and store its partitions."""

import logging
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

from gridfas import models
from gridfas.domains import limits
from gridfas.domains.costs import Workload, real_events_window, window_for_frames
from gridfas.domains.graph import costs as graph_costs
from gridfas.domains.graph.costs import GraphWorkload
from gridfas.domains.graph.partitioning import Partitioner
from gridfas.domains.graph.sharing import load_shared
from gridfas.domains.protocol import Delay, ResumeState, Start
from gridfas.errors import InputError
from gridfas.geometry.graph.cutting import Cutter, Partitions
from gridfas.geometry.graph.network import Network
from gridfas.geometry.graph.tiling import GraphSpace
from gridfas.geometry.lattice.boxes import Box
from gridfas.geometry.tiling import Region
from gridfas.geometry.timeline import Timeline
from gridfas.inputs.graphs.names import Names
from gridfas.inputs.initial.by_id import source_on_graph
from gridfas.inputs.initial.sources import Source
from gridfas.kernels.base import Kernel, State
from gridfas.kernels.graph import GraphKernelSpace
from gridfas.kernels.rejection_free.kernel import RejectionFreeKernel
from gridfas.rules import functions as code
from gridfas.rules.graph_trial import GraphTrial
from gridfas.rules.rule import FieldSpec, Rule
from gridfas.store import graph as stored_graph
from gridfas.store import graph_parts
from gridfas.store.backend import Backend
from gridfas.store.layout import Layout
from gridfas.store.manifest import Manifest
from gridfas.workflow.graph import Graph
from gridfas.workflow.model import is_built_in, name_of
from gridfas.workflow.workflow import Workflow

log = logging.getLogger("gridfas")

MAX_WALKS = 200_000_000
MAX_PIECES = 250_000  # in one phase
_UNSIGNED_MODELS = (models.SIS, models.SIR, models.Reactions, models.Heat, models.Wave, models.GrayScott)


def _refuse_lattice_models(workflow: Workflow, rule: Rule) -> None:
    """A user's rule that asks for at() or position is refused later, by its line."""
    names = {name for function in rule.functions.values() for name in code.attribute_names(function)}
    reasons = {
        f"it changes nodes {rule.write_reach} steps away": rule.write_reach > 1,
        f"it reads nodes {rule.reach} steps away": rule.reach > (1 if rule.is_stencil else 2),
        'it has neighbourhood = "moore"': rule.moore,
        "it needs a lattice's directions": "at" in names and is_built_in(workflow.model),
    }
    if reason := next((reason for reason, applies in reasons.items() if applies), None):
        raise InputError(
            f"model: {name_of(workflow.model)} cannot run on a graph, since {reason}. On a graph, a stencil "
            "reads one step away; an event reads two steps away at most, and changes one. "
            "Use a [lattice], or another model."
        )


def _refuse_negative_weights(workflow: Workflow, network: Network) -> None:
    if isinstance(workflow.model, _UNSIGNED_MODELS) and network.weights is not None and network.weights.min() < 0:
        arc = int(network.weights.argmin())
        source, target = (
            network.name(int(ends[arc])) for ends in (network.neighbours.entries, network.neighbours.owners())
        )
        raise InputError(
            f"graph: the edge from {source!r} to {target!r} has weight {network.weights[arc]:g}, but "
            f"{name_of(workflow.model)} needs weights of 0 or more. Mend it, or set graph.weight = false."
        )


class GraphDomain:
    """The graph is loaded on first use, so that cheaper checks come first."""

    fixed_values: list[tuple[str, float]] = []  # noqa: RUF012

    def __init__(self, workflow: Workflow, graph: Graph, rule: Rule) -> None:
        _refuse_lattice_models(workflow, rule)
        self.workflow, self._graph, self._rule = workflow, graph, rule
        self._halo = int(workflow.schedule.scheme == "conservative")
        self._cuts: dict[int, tuple[Cutter, float]] = {}  # with the pilot's gain, by the number of tiles asked for

    @cached_property
    def _names(self) -> Names:
        names = load_shared(self._graph)
        _refuse_negative_weights(self.workflow, names.network)
        return names

    @cached_property
    def network(self) -> Network:
        network, steps, name = self._names.network, self._rule.conflict_reach, name_of(self.workflow.model)
        if steps == 1:
            return network
        if network.directed:
            raise InputError(
                f"graph: {name} changes a neighbour or reads beyond one, so its edges must go both ways. "
                "Set graph.directed = false."
            )
        if (walks := network.walks(steps)) > MAX_WALKS:
            raise InputError(
                f"graph: the events of {name} conflict within {steps} steps, and this graph has {walks:.2g} walks of "
                f"that length; the limit is {MAX_WALKS:.0e}. Use a graph with smaller hubs, or a rule that changes "
                "only its own node."
            )
        return replace(network, conflict_reach=steps)

    @cached_property
    def _partitioner(self) -> Partitioner:
        return Partitioner(self.network)

    @cached_property
    def space(self) -> GraphSpace:
        return GraphSpace(self.network.size, self.network.weights is not None, lambda part: self._cut(1)[0].part(part))

    @cached_property
    def wished_counts(self) -> tuple[int, ...] | None:
        schedule = self.workflow.schedule
        if schedule.scheme == "serial" or schedule.tile is None:
            return (1,) if schedule.scheme == "serial" else None
        if (count := max(round(self.network.size / schedule.tile[0]), 1)) > graph_costs.MAX_TILES:
            least = math.ceil(self.network.size / graph_costs.MAX_TILES)
            raise InputError(
                f"schedule.tile: gives {count:,} tiles, and the limit on a graph is {graph_costs.MAX_TILES:,}. "
                f"It counts the nodes in a tile; use {least:,} or more."
            )
        return (count,)

    @property
    def degree(self) -> float:
        return max(float(self.network.strengths.max()), 1e-30)  # without an edge, any step is stable

    def source(self, field: FieldSpec, given: Any) -> Source:
        return source_on_graph(field, given, self._names)

    def node_at(self, place: Any) -> int:
        names = self._names
        try:
            return names.place(place)
        except InputError as error:  # the caller names the key, unless the graph itself is at fault
            raise ValueError(str(error)) from None

    def trial(self, rule: Rule, start: Start) -> GraphTrial:
        return GraphTrial(self.workflow.model, rule, self.network, start(Box((0,), (self.network.size,))))

    def pilot(self, rule: Rule, timeline: Timeline, start: Start) -> tuple[Kernel, Region, State]:
        """The whole graph: no part of one is typical."""
        region, state = self._cut(1)[0].tiling().region(0, 0), start(Box((0,), (self.network.size,)))
        kernel = RejectionFreeKernel(GraphKernelSpace(rule, self.space.weighted), self.workflow.seed, timeline)
        return kernel, region, {name: values[region.nodes] for name, values in state.items()}

    def _cutter(self, partitions: Partitions) -> Cutter:
        chunk_nodes = Layout.of(self._rule, (self.network.size,), GraphSpace.dims).chunk_nodes
        cutter = Cutter(self.network, partitions, self._halo, chunk_nodes, bool(self._rule.observables))
        if (node := cutter.always_frozen()) is not None:
            raise InputError(
                f"Node {self.network.name(node)!r} would be frozen in every partition. Start a new run with another "
                "schedule.tile, and report this as a bug."
            )
        return cutter

    def _cut(self, count: int) -> tuple[Cutter, float]:
        if count not in self._cuts:
            cutter, steps = self._cutter(self._partitioner.partitions(count, not self._halo)), self._rule.is_stencil
            if self._halo and cutter.rims.any():  # a node on a cut fires about once before it needs its conflicts
                gain = 1.0 if steps else min(0.5, 2 * self.network.size / len(self.network.conflicts.entries))
            else:
                gain = self._partitioner.gain(cutter.rims, steps)
            self._cuts[count] = cutter, gain
        return self._cuts[count]

    def check_unchanged(self, manifest: Manifest, location: str) -> None:
        before, network = manifest.graph or {}, self.network
        if before.get("digest") != network.digest:
            sizes = [
                f"{n:,} nodes and {m:,} edges"
                for n, m in ((before["nodes"], before["edges"]), (network.size, network.edges))
            ]
            change = (
                f"had {sizes[0]}, and now has {sizes[1]}"
                if sizes[0] != sizes[1]
                else "has other ids, edges or weights now"
            )
            raise InputError(
                f"Cannot resume {location}: the graph {change}. Put that back, or start a new run with another store "
                "or --overwrite. If the file is as it was, an earlier gridfas read it in another way: give the [graph] "
                "keys that spell out that reading (see docs/files.md)."
            )

    def resume(self, manifest: Manifest, backend: Backend) -> ResumeState | None:
        if not (manifest.checkpoints or manifest.staged) or not manifest.graph:
            return None
        cutter = self._cutter(stored_graph.read_partitions(backend, manifest.layout))
        self._cuts[manifest.tiles[0]] = cutter, manifest.graph["gain"] or math.inf
        return ResumeState(tuple(manifest.stops), tuple(manifest.tiles), manifest.layout)

    def check_size(self, rule: Rule, timeline: Timeline, delay: Delay, resumed: ResumeState | None) -> None:
        """Loading has limits of its own, and the rest depends on the partitions."""

    def workload_of(self, rule: Rule, timeline: Timeline, count: int) -> GraphWorkload:
        (cutter, gain), schedule = self._cut(count), self.workflow.schedule
        load = GraphWorkload(rule, cutter.tiling(), timeline, 1, cutter, gain)
        window = graph_costs.default_window(load.nodes, load.tile_nodes, gain, schedule.scheme == "serial")
        window = real_events_window(load.nodes) if rule.rejection_free else window
        return replace(load, window=schedule.window or window_for_frames(window, rule, load.tile_nodes, timeline))

    def _fastest(self, rule: Rule, timeline: Timeline, cores: int, delay: Delay) -> GraphWorkload:
        whole = self.workload_of(rule, timeline, 1)
        typical = delay(whole.nodes * whole.node_bytes / (8 * cores))
        tiled = self.workload_of(rule, timeline, graph_costs.promising_count(whole, cores, typical))
        prices = graph_costs.graph_prices(rule, self.network)
        no_faster = tiled.seconds(prices, cores, typical) >= whole.seconds(prices, 1, 0.0)
        if tiled.tiles > 1 and no_faster and whole.task_bytes <= max(limits.MAX_TASK_BYTES / 2, tiled.task_bytes):
            log.info("The graph has no good cuts, so it runs as one tile.")
            return whole
        return tiled

    def workload(
        self,
        rule: Rule,
        timeline: Timeline,
        cores: int,
        delay: Delay,
        resumed: ResumeState | None,
        worker_cores: int = 1,
    ) -> GraphWorkload:
        counts = resumed.counts if resumed else self.wished_counts
        load = self.workload_of(rule, timeline, counts[0]) if counts else self._fastest(rule, timeline, cores, delay)
        if load.pieces > MAX_PIECES:
            raise InputError(
                f"schedule.tile: these tiles would exchange {load.pieces:,} pieces a phase, and the limit is "
                f"{MAX_PIECES:,}. Use larger tiles."
            )
        limits.check_limits(load, self.workflow.schedule.scheme == "serial")
        return load

    def stored(self, load: Any, layout: Layout, location: str) -> tuple[Any, Any, Layout]:
        space = replace(load.tiling.space, fetch=graph_parts.StoredParts(location))
        if "node" not in layout.arrays:
            layout = stored_graph.with_graph(layout, self.network, load.tiling.period)
        return space, replace(load.tiling, space=space), layout

    def describe(self, load: Workload) -> str:
        tiling = load.tiling
        cut = f"{tiling.tiles(0):,} tiles of about {tiling.tile_shape[0]:,} nodes; {tiling.period} partitions"
        return cut if load.tiles > 1 else "One tile"

    def facts(self, load: Any) -> dict[str, Any]:
        network, gain = self.network, load.pilot_gain
        return {
            "nodes": network.size,
            "edges": network.edges,
            "directed": network.directed,
            "digest": network.digest,
            "gain": gain if gain < math.inf else None,
        }

    def write(self, load: Any, backend: Backend, layout: Layout, fresh: bool) -> None:
        if fresh:
            stored_graph.write_graph(backend, layout, self.network, load.cutter.partitions)
        graph_parts.write_parts(backend, load.tiling.period, load.nodes, load.cutter.parts())
