"""Forecast a run's time, memory and disk."""

import math
from dataclasses import replace
from typing import Any

from dask.system import CPU_COUNT

from gridfas.common.files import location_of
from gridfas.errors import InputError, byte_size, counted
from gridfas.forecast.graph_cuts import describe_cuts, judge_cuts
from gridfas.forecast.probe import Measured, measure
from gridfas.forecast.virtual import Remembered, Timing, simulate
from gridfas.planning.costs import Workload, nominal_prices
from gridfas.planning.delays import Conditions
from gridfas.planning.graph.costs import GraphWorkload
from gridfas.planning.lattice import sizing
from gridfas.planning.setup import Setup
from gridfas.workflow.workflow import Workflow

MAX_WORKERS = 100_000
HIDDEN = 1.10  # a delay counts as hidden while it costs less than this
_SIMULATED_TASKS = 40_000
_PROCESS_BYTES = 3e8  # Python with NumPy, Numba, Dask and Zarr
_STORE_SHARING = 2.0  # store work in a run, beside kernels and with cold caches, over the same in the probe


class Forecast:
    def __init__(self, setup: Setup, load: Workload, measured: Measured, workers: int, lst_bytes: float) -> None:
        self.load, self.conditions, self.workers = load, setup.conditions, workers
        nominal, given = nominal_prices(load.rule), setup.workflow.latency.slowdown
        # A cluster that fills this machine shares its cores with the driver.
        fixed = nominal.task + (nominal.driver if workers == CPU_COUNT else 0.0)
        published = (lst_bytes + load.nodes * len(load.timeline.saved_times) * load.rule.frame_bytes) / (
            load.nodes * load.phases
        )
        byte = _STORE_SHARING * measured.byte * (1 + published / load.node_bytes) + measured.node / load.node_bytes
        self.prices = replace(nominal, event=measured.event, byte=byte, task=fixed)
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

    def seconds(self, conditions: Conditions) -> float:
        """A long run is simulated in part, and its middle filled in at the pace found there."""
        load, period = self.load, self.tiling.period
        phases = min(load.phases, max(_SIMULATED_TASKS // load.tiles, 3 * period + 1), 400)
        nodes, overhead = load.nodes / load.tiles, load.task_overhead(self.prices)
        shares = [self._work(phase, phases) for phase in range(phases)]
        tiles = [self.tiling.tiles(phase) / load.tiles for phase in range(period)]
        timing = Timing(
            lambda phase, _: (
                overhead
                + shares[min(phase, phases - 1)] * load.gain * nodes / tiles[phase % period] * self.prices.event
            ),
            self.store_wait,
            self.prices.driver,
            self.prices.round_trip,
            int(load.tile_nodes * load.node_bytes),
        )
        ends = simulate(self.tiling, phases, timing, conditions, self.slowdowns).phase_ends
        if phases == load.phases:
            return ends[-1]
        first, last = period - 1, phases - period - 1
        return ends[-1] + (load.phases - phases) * (ends[last] - ends[first]) / (last - first)

    def _with_delay(self, delay: float) -> float:
        return self.seconds(Conditions(lambda _: delay, (), self.conditions.barrier))

    def hidden_delay(self) -> float:
        """The largest constant delay that costs less than a tenth."""
        if self.load.phases < 2:
            return 0.0
        allowed = HIDDEN * self._with_delay(0.0)
        low, high = 0.0, allowed / (self.load.phases - 1)
        for _ in range(7 if self.load.tiles < 2000 else 4):
            middle = (low + high) / 2
            low, high = (middle, high) if self._with_delay(middle) <= allowed else (low, middle)
        return low


def make_plan(workflow: Workflow, workers: int | None) -> dict[str, Any]:
    workers = CPU_COUNT if workers is None else workers
    if not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers: must be from 1 to {MAX_WORKERS:,}, not {workers}")
    setup = Setup(workflow)
    workers = 1 if setup.serial else workers
    setup.check_size()
    setup.check_start()
    load = setup.workload(workers)
    job = setup.job(load, location_of(workflow.output.store or "run.zarr"))
    setup.check_compiles(job)
    lst = sizing.lst_bytes(load, *sizing.lst_sampling(load, workflow.output.lst_every))
    forecast = Forecast(setup, load, measure(setup, job, load, min(workers, CPU_COUNT, load.tiles)), workers, lst)
    plan: dict[str, Any] = {
        "workers": workers,
        "tile": list(load.tiling.tile_shape),
        "tiles": load.tiles,
        "tiles_per_worker": load.tiles / workers,
        "phases": load.phases,
        "events": round(load.nodes * load.events_per_node),
        "kernel_events_per_second": 1 / forecast.prices.event,
        "task_seconds": load.task_seconds(forecast.prices),
        "driver_seconds": load.phases * load.tiles * forecast.prices.driver,
        "memory_bytes": round(_PROCESS_BYTES + load.worker_bytes),
        "disk_bytes": round(load.states_bytes + lst + load.exchange_bytes),
        "seconds": forecast.seconds(setup.conditions),
        "hidden_delay": forecast.hidden_delay(),
    }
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
    rate = plan["kernel_events_per_second"] / 1e6
    rows = {
        "tile": f"{' × '.join(map(str, plan['tile']))}: {counted(plan['tiles'], 'tile')}, "
        f"{plan['tiles_per_worker']:.3g} for each of {counted(plan['workers'], 'worker')}",
        "work": f"{plan['events']:.3g} events in about {counted(plan['phases'], 'phase')}",
        "task": f"{_duration(plan['task_seconds'])}, with the kernel at {rate:,.0f} M events/s",
        "memory": f"{byte_size(plan['memory_bytes'])} a worker",
        "disk": f"{byte_size(plan['disk_bytes'])} at most",
        "time": f"{_duration(plan['seconds'])}, without start-up",
        "hides": f"a delay of up to {_duration(plan['hidden_delay'])} on every exchange, for under 10% more time",
    }
    if plan["driver_seconds"] > 0.8 * plan["seconds"]:
        rows["note"] = "The driver is the bottleneck: more workers will not help, and larger tiles may."
    elif plan["tiles_per_worker"] < 2:
        rows["note"] = "With fewer than two tiles a worker, every delay is paid in full."
    rows |= describe_cuts(plan) if "graph" in plan else {}
    return "\n".join(f"{name:8}{text}" for name, text in rows.items())
