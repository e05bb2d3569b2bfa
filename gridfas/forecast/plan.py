"""Forecast a run's time, memory and disk."""

import math
from dataclasses import replace
from typing import Any

from dask.system import CPU_COUNT

from gridfas.common.files import is_remote, location_of
from gridfas.domains.costs import Workload, nominal_prices
from gridfas.domains.graph.costs import GraphWorkload
from gridfas.domains.lattice import sizing
from gridfas.domains.lattice.wording import describe_lattice
from gridfas.errors import InputError, byte_size, counted
from gridfas.forecast.graph_cuts import describe_cuts, judge_cuts
from gridfas.forecast.probe import Measured, measure, probe_link
from gridfas.forecast.virtual import Remembered, Timing, simulate
from gridfas.planning.delays import Conditions
from gridfas.planning.links import LINK_SHARE, WIDE_AREA, Links, local_worker_cores, nominal_links, surfaces_for_link
from gridfas.planning.real_share import suggest_rejection_free
from gridfas.planning.setup import Setup
from gridfas.workflow.quantities import bytes_per_second
from gridfas.workflow.quantities import seconds as seconds_of
from gridfas.workflow.workflow import Workflow

MAX_WORKERS = 100_000
HIDDEN = 1.10  # a delay counts as hidden while it costs less than this
_SIMULATED_TASKS = 40_000
_PROCESS_BYTES = 3e8  # Python with NumPy, Numba, Dask and Zarr
_STORE_SHARING = 2.0  # store work in a run, beside kernels and with cold caches, over the same in the probe
_CLOSING_ROUND_TRIPS = 7  # to publish the last state and to commit
_LIMITING = 1.15  # a hindrance is named if the run would be this much faster without it
_LIMITS = {
    "compute": "the cores",
    "driver": "the driver",
    "delay": "the injected delay",
    "bandwidth": "the link's bandwidth; fewer sites or fewer saved states would send less",
    "round trip": "the link's round trip; larger tiles would pay it less often",
}


class Forecast:
    """The time of a run, from the measured prices and a simulation of its schedule."""

    def __init__(
        self, setup: Setup, load: Workload, measured: Measured, workers: int, lst_bytes: float, links: Links | None
    ) -> None:
        self.load, self.conditions, self.workers, self.links = load, setup.conditions, workers, links
        self._dataset_bytes = lst_bytes + load.states_bytes
        nominal, given = nominal_prices(load.rule), setup.workflow.latency.slowdown
        # A cluster that fills this machine shares its cores with the driver.
        fixed = nominal.task + (nominal.driver if workers == CPU_COUNT else 0.0)
        published = (lst_bytes + load.nodes * len(load.timeline.saved_times) * load.rule.frame_bytes) / (
            load.nodes * load.phases
        )
        byte = _STORE_SHARING * measured.byte * (1 + published / load.node_bytes) + measured.node / load.node_bytes
        self.prices = replace(nominal, event=measured.event * load.rule.real_share, byte=byte, task=fixed)
        self.store_wait, self.tiling = measured.store_wait, Remembered(load.tiling)
        self.slowdowns = [*given[:workers], *[1.0] * (workers - len(given))]

    def _work(self, phase: int, phases: int) -> float:
        """The share of a full phase's events: the last phases run into `until` and have ever fewer."""
        full = self.load.events_per_node / self.load.gain - (self.load.phases - phases)
        fading = max(2 * (phases - full), 1.0)

        def done(by: float) -> float:
            late = min(max(by - (phases - fading), 0.0), fading)
            return min(by, phases - fading) + late - late * late / (2 * fading)

        return (done(phase + 1) - done(phase)) * full / (done(phases) - done(0))

    def play(self, conditions: Conditions, links: Links | None) -> tuple[float, float]:
        """Return the run's seconds, and the bytes that go up its link. As many come down as cross between sites.

        A long run is simulated in part, and its middle is filled in at the pace found there.
        """
        load, period = self.load, self.tiling.period
        phases = min(load.phases, max(_SIMULATED_TASKS // load.tiles, 3 * period + 1), 400)
        nodes, overhead, event = (
            load.nodes / load.tiles,
            load.task_overhead(self.prices),
            load.event_seconds(self.prices),
        )
        shares = [self._work(phase, phases) for phase in range(phases)]
        tiles = [self.tiling.tiles(phase) / load.tiles for phase in range(period)]
        timing = Timing(
            lambda phase, _: (
                overhead + shares[min(phase, phases - 1)] * load.gain * nodes / tiles[phase % period] * event
            ),
            self.store_wait,
            self.prices.driver,
            self.prices.round_trip,
            int(load.tile_nodes * load.node_bytes),
            links,
        )
        schedule = simulate(self.tiling, phases, timing, conditions, self.slowdowns)
        ends, first, last = schedule.phase_ends, period - 1, phases - period - 1
        seconds = ends[-1]
        if phases < load.phases:
            seconds += (load.phases - phases) * (ends[last] - ends[first]) / (last - first)
        if links is None:
            return seconds, 0.0
        crossing = sum(schedule.uploaded[phase] for phase in range(phases - 1)) * load.phases / phases
        # Earlier checkpoints go behind the computing, but the run must wait for the last.
        state, link = load.nodes * load.node_bytes, links.speed
        uploaded = crossing + self._dataset_bytes + state * (1 + LINK_SHARE * seconds * link.bandwidth // state)
        closing = state / link.bandwidth + _CLOSING_ROUND_TRIPS * link.round_trip
        return max(seconds + closing, uploaded / link.bandwidth), uploaded + crossing

    def seconds(self, conditions: Conditions) -> float:
        """Return the run's seconds under some conditions."""
        return self.play(conditions, self.links)[0]

    def limit(self, seconds: float) -> str:
        """Name what most limits a run that takes so many seconds, by taking each hindrance away in turn."""
        free, links, load = Conditions(lambda _: 0.0, (), self.conditions.barrier), self.links, self.load
        without = {"delay": self.seconds(free)}
        if links:
            for name, speed in (("bandwidth", {"bandwidth": 1e15}), ("round trip", {"round_trip": 0.0})):
                without[name] = self.play(self.conditions, replace(links, speed=replace(links.speed, **speed)))[0]
        if seconds > _LIMITING * without[worst := min(without, key=without.__getitem__)]:
            return worst
        return "driver" if load.phases * load.tiles * self.prices.driver > 0.8 * seconds else "compute"

    def _with_delay(self, delay: float) -> float:
        return self.seconds(Conditions(lambda _: delay, (), self.conditions.barrier))

    def hidden_delay(self) -> float:
        """Find the largest constant delay that costs less than a tenth."""
        if self.load.phases < 2:
            return 0.0
        allowed = HIDDEN * self._with_delay(0.0)
        low, high = 0.0, allowed / (self.load.phases - 1)
        for _ in range(7 if self.load.tiles < 2000 else 4):
            middle = (low + high) / 2
            low, high = (middle, high) if self._with_delay(middle) <= allowed else (low, middle)
        return low


def _links(
    setup: Setup, workers: int, sites: int | None, round_trip: str | None, bandwidth: str | None
) -> Links | None:
    """Describe the links of a run with near stores. What is not given is measured, if the store is in a bucket."""
    if setup.near is None and sites is None and not (round_trip or bandwidth):
        return None
    if sites is not None and not 1 <= sites <= workers:
        raise InputError(f"sites: must be from 1 to the number of workers, {workers:,}, not {sites}")
    given: dict[str, float] = {}
    for name, text, read in (("round_trip", round_trip, seconds_of), ("bandwidth", bandwidth, bytes_per_second)):
        try:
            given |= {name: read(text)} if text else {}
        except ValueError as error:
            raise InputError(f"--{name.replace('_', '-')}: {error}") from None
    store = setup.workflow.output.store or ""
    speed = probe_link(location_of(store)) if len(given) < 2 and is_remote(location_of(store)) else WIDE_AREA
    return Links(sites or min(len(setup.workflow.site_names) or 1, workers), replace(speed, **given))


def make_plan(
    workflow: Workflow,
    workers: int | None,
    sites: int | None = None,
    round_trip: str | None = None,
    bandwidth: str | None = None,
) -> dict[str, Any]:
    """Forecast a run, as `gridfas plan --json` prints it.

    Args:
        workflow: The run.
        workers: How many workers of one core it has. The default is this machine's cores.
        sites: How many sites they are spread over. The default is those that the workflow names.
        round_trip: That of the link from the sites to the store, such as "100ms".
        bandwidth: That of the same link, such as "100Mbit/s".

    Raises:
        InputError: The workflow could not run, or an argument is not allowed.
    """
    workers = CPU_COUNT if workers is None else workers
    if not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers: must be from 1 to {MAX_WORKERS:,}, not {workers}")
    setup = Setup(workflow)
    workers = 1 if setup.serial else workers
    setup.check_size()
    setup.check_start()
    links = _links(setup, workers, sites, round_trip, bandwidth)
    between = nominal_links(workflow, links.sites) if links else None  # as `run` would
    shared = 1 if links or workers > CPU_COUNT else local_worker_cores(workflow, workers)
    load = setup.workload(workers, links=between, worker_cores=shared)
    job = replace(setup.job(load, location_of(workflow.output.store or "run.zarr")), near={} if links else None)
    setup.check_compiles(job)
    every, most = sizing.lst_sampling(load, workflow.output.lst_every)
    every = surfaces_for_link(load, every, most, links.speed.bandwidth, workers) if links else every
    lst, measured = (
        sizing.lst_bytes(load, every, most),
        measure(setup, job, load, min(workers, CPU_COUNT, load.tiles * load.threads)),
    )
    forecast = Forecast(setup, load, measured, workers, lst, links)
    seconds, link_bytes = forecast.play(setup.conditions, links)
    plan: dict[str, Any] = {
        "workers": workers,
        "tile": list(load.tiling.tile_shape[: len(workflow.lattice.shape) if workflow.lattice else 1]),
        "tiles": load.tiles,
        "tiles_per_worker": load.tiles / workers,
        "phases": load.phases,
        "events": round(load.nodes * load.events_per_node * load.rule.real_share),
        "kernel_events_per_second": 1 / measured.event,
        "task_seconds": load.task_seconds(forecast.prices),
        "driver_seconds": load.phases * load.tiles * forecast.prices.driver,
        "memory_bytes": round(_PROCESS_BYTES + load.worker_bytes),
        "disk_bytes": round(load.states_bytes + lst + load.exchange_bytes),
        "seconds": seconds,
        "limit": forecast.limit(seconds),
        "hidden_delay": forecast.hidden_delay(),
    }
    if workflow.lattice:
        plan["lattice"] = describe_lattice(setup.space)
    if workflow.lattice and workflow.lattice.crystal:
        plan["neighbours"] = workflow.lattice.crystal.neighbour_counts
    if load.rule.rejection_free:
        plan["real_share"] = load.rule.real_share
    if workflow.lattice and (advice := sizing.one_tile_advice(load, workflow.schedule.tile is not None)):
        plan["advice"] = f"{advice.replace('That is', 'One tile is')}."
    suggest_rejection_free(workflow.model, setup.rule, setup.domain, setup.initial_state)
    if links:
        plan["link"] = {"sites": links.sites, **vars(links.speed), "bytes": round(link_bytes)}
    if isinstance(load, GraphWorkload):
        plan["graph"] = judge_cuts(setup, load, forecast.prices, workers)
        plan["seconds"] = max(plan["seconds"], load.seconds(forecast.prices, workers, 0.0))  # its tiles are uneven
    return plan


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60), ("s", 0.5)):
        if seconds >= 2 * size:
            return f"{seconds / math.ceil(size):.3g} {unit}"
    return f"{seconds * 1000:.0f} ms"


def describe_plan(plan: dict[str, Any]) -> str:
    """Word a plan for the terminal."""
    rate = plan["kernel_events_per_second"] / 1e6
    rows = {"lattice": plan["lattice"]} if "lattice" in plan else {}
    rows |= {
        "tile": f"{' × '.join(map(str, plan['tile']))}: {counted(plan['tiles'], 'tile')}, "
        f"{plan['tiles_per_worker']:.3g} for each of {counted(plan['workers'], 'worker')}",
        "work": f"{plan['events']:.3g} events in about {counted(plan['phases'], 'phase')}",
        "task": f"{_duration(plan['task_seconds'])}, with the kernel at {rate:,.{0 if rate >= 10 else 2}f} M events/s",
        "memory": f"{byte_size(plan['memory_bytes'])} a worker",
        "disk": f"{byte_size(plan['disk_bytes'])} at most",
        "time": f"{_duration(plan['seconds'])}, without start-up",
        "hides": f"a delay of up to {_duration(plan['hidden_delay'])} on every exchange, for under 10% more time",
    }
    if link := plan.get("link"):
        rows["link"] = (
            f"{byte_size(link['bytes'])} up and down, for {counted(link['sites'], 'site')} behind "
            f"{_duration(link['round_trip'])} and {byte_size(link['bandwidth'])}/s"
        )
    rows["limit"] = _LIMITS[plan["limit"]]
    if plan["driver_seconds"] > 0.8 * plan["seconds"]:
        rows["note"] = "The driver is the bottleneck: more workers will not help, and larger tiles may."
    elif plan["tiles_per_worker"] < 2:
        rows["note"] = "With fewer than two tiles a worker, every delay is paid in full."
    rows |= {"note": plan["advice"]} if "advice" in plan else {}
    rows |= describe_cuts(plan) if "graph" in plan else {}
    return "\n".join(f"{name:8}{text}" for name, text in rows.items())
