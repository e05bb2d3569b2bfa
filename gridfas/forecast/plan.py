"""Forecast a run's time, memory and disk, and word that for the terminal."""

from collections.abc import Callable
from dataclasses import replace

from dask.system import CPU_COUNT

from gridfas.common.files import is_remote, location_of
from gridfas.common.json_types import JsonTable
from gridfas.domains import surfaces
from gridfas.domains.costs import Workload
from gridfas.domains.graph.cut_quality import describe_cuts
from gridfas.errors import InputError, byte_size, counted
from gridfas.forecast.probe import Measured, measure, probe_link
from gridfas.forecast.timing import DRIVER_BOUND, Bottleneck, Forecast
from gridfas.planning.links import WIDE_AREA, Links, local_worker_cores, nominal_links, surfaces_for_link
from gridfas.planning.real_share import suggest_rejection_free
from gridfas.planning.setup import Setup
from gridfas.workflow import quantities
from gridfas.workflow.workflow import Workflow

MAX_WORKERS = 100_000
_PROCESS_BYTES = 3e8  # Python with NumPy, Numba, Dask and Zarr
_BOTTLENECKS = {
    Bottleneck.COMPUTE: "the cores",
    Bottleneck.DRIVER: "the driver",
    Bottleneck.DELAY: "the injected delay",
    Bottleneck.BANDWIDTH: "the link's bandwidth; fewer sites or fewer saved states would send less",
    Bottleneck.ROUND_TRIP: "the link's round trip; larger tiles would pay it less often",
}


def _read_option(option: str, text: str, read: Callable[[str], float]) -> float:
    """Read the text of a command-line option as a number, and name the option if it is wrong."""
    try:
        return read(text)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def _links(
    setup: Setup, *, workers: int, sites: int | None, round_trip: str | None, bandwidth: str | None
) -> Links | None:
    """Return the links of a run, or None if it has no near stores and no argument asks for a link.

    `make_plan` describes the arguments. A speed that is not given is measured if the store is in a bucket, and is
    otherwise that of `WIDE_AREA`.
    """
    if setup.near is None and sites is None and not (round_trip or bandwidth):
        return None
    if sites is None:
        named = len(setup.workflow.site_names)
        sites = min(named or 1, workers)
    elif not 1 <= sites <= workers:
        raise InputError(f"sites: must be from 1 to the number of workers, {workers:,}, not {sites}")
    given = {}
    if round_trip:
        given["round_trip"] = _read_option("--round-trip", round_trip, quantities.seconds)
    if bandwidth:
        given["bandwidth"] = _read_option("--bandwidth", bandwidth, quantities.bytes_per_second)
    speed = WIDE_AREA
    if not (round_trip and bandwidth):
        location = location_of(setup.workflow.output.store or "")
        if is_remote(location):
            speed = probe_link(location)
    return Links(sites, replace(speed, **given))


def _choose_tiles(setup: Setup, workers: int, links: Links | None) -> Workload:
    """Choose the tiles that `gridfas run` would, which goes by fixed speeds and not by the given or measured ones."""
    if links:
        return setup.workload(workers, links=nominal_links(setup.workflow, links.sites))
    if workers > CPU_COUNT:  # so they are not on this machine
        return setup.workload(workers)
    return setup.workload(workers, worker_cores=local_worker_cores(setup.workflow, workers))


def _probe(setup: Setup, load: Workload, workers: int, links: Links | None) -> Measured:
    """Compile the run's kernel, and time it and the store, with as many cores busy as the run would have here."""
    job = setup.job(load, location_of(setup.workflow.output.store or "run.zarr"))
    job = replace(job, near={} if links else None)
    setup.check_compiles(job)
    busy_cores = min(workers, CPU_COUNT, load.tiles * load.threads)
    return measure(setup, job, load, busy_cores)


def _lst_bytes(setup: Setup, load: Workload, workers: int, links: Links | None) -> float:
    """Return the size of the LST history that the run would keep."""
    every, limit = surfaces.lst_sampling(load, setup.workflow.output.lst_every)
    if links:
        every = surfaces_for_link(load, every, limit, links.speed.bandwidth, workers)
    return surfaces.lst_bytes(load, every, limit)


def _forecast(setup: Setup, workers: int, links: Links | None) -> JsonTable:
    """Choose the tiles of a checked workflow, time them, and return the forecast."""
    load = _choose_tiles(setup, workers, links)
    measured = _probe(setup, load, workers, links)
    lst_bytes = _lst_bytes(setup, load, workers, links)
    forecast = Forecast(setup, load, measured, workers=workers, lst_bytes=lst_bytes, links=links)
    prices = forecast.prices
    cost = forecast.play(setup.conditions, links)
    plan: JsonTable = {
        "workers": workers,
        "tile": list(load.tiling.tile_shape[: setup.domain.axes]),
        "tiles": load.tiles,
        "tiles_per_worker": load.tiles / workers,
        "phases": load.phases,
        "events": round(load.nodes * load.events_per_node * load.rule.real_share),
        "kernel_events_per_second": 1 / measured.event,
        "task_seconds": load.task_seconds(prices),
        "driver_seconds": load.driver_seconds(prices),
        "memory_bytes": round(_PROCESS_BYTES + load.worker_bytes),
        "disk_bytes": round(load.states_bytes + lst_bytes + load.exchange_bytes),
        # The simulation takes all tiles to be equal.
        "seconds": max(cost.seconds, load.uneven_seconds(prices, workers)),
        "limit": forecast.limit(cost.seconds).value,
        "hidden_delay": forecast.hidden_delay(),
    }
    if load.rule.rejection_free:
        plan["real_share"] = load.rule.real_share
    if links:
        plan["link"] = {"sites": links.sites, **vars(links.speed), "bytes": round(cost.link_bytes)}
    return plan | setup.domain.forecast_entries(load, prices, workers, setup.policy.typical)


def make_plan(
    workflow: Workflow,
    workers: int | None,
    sites: int | None = None,
    round_trip: str | None = None,
    bandwidth: str | None = None,
) -> JsonTable:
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
    if workers is None:
        workers = CPU_COUNT
    if not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers: must be from 1 to {MAX_WORKERS:,}, not {workers}")
    setup = Setup(workflow)
    if setup.serial:
        workers = 1
    setup.check_size()
    setup.check_start()
    links = _links(setup, workers=workers, sites=sites, round_trip=round_trip, bandwidth=bandwidth)
    plan = _forecast(setup, workers, links)
    suggest_rejection_free(workflow.model, setup.rule, setup.domain, setup.initial_state)
    return plan


def _duration(seconds: float) -> str:
    """Word a time in the largest unit that suits it."""
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    if seconds >= 1:
        return f"{seconds:.3g} s"
    return f"{seconds * 1000:.0f} ms"


def _rate(events_per_second: float) -> str:
    """Word the speed of a kernel."""
    millions = events_per_second / 1e6
    decimals = 0 if millions >= 10 else 2
    return f"{millions:,.{decimals}f} M events/s"


def _note(plan: JsonTable) -> str:
    """Return the most useful remark on a forecast, or empty text if there is none."""
    if "advice" in plan:
        return plan["advice"]
    if plan["driver_seconds"] > DRIVER_BOUND * plan["seconds"]:
        return "The driver is the bottleneck: more workers will not help, and larger tiles may."
    if plan["tiles_per_worker"] < 2:
        return "With fewer than two tiles a worker, every delay is paid in full."
    return ""


def describe_plan(plan: JsonTable) -> str:
    """Word what `make_plan` returned, as labelled rows for the terminal."""
    rows = {}
    if "lattice" in plan:
        rows["lattice"] = plan["lattice"]
    tile = " × ".join(map(str, plan["tile"]))
    tiles = counted(plan["tiles"], "tile")
    workers = counted(plan["workers"], "worker")
    rows["tile"] = f"{tile}: {tiles}, {plan['tiles_per_worker']:.3g} for each of {workers}"
    rows["work"] = f"{plan['events']:.3g} events in about {counted(plan['phases'], 'phase')}"
    rows["task"] = f"{_duration(plan['task_seconds'])}, with the kernel at {_rate(plan['kernel_events_per_second'])}"
    rows["memory"] = f"{byte_size(plan['memory_bytes'])} a worker"
    rows["disk"] = f"{byte_size(plan['disk_bytes'])} at most"
    rows["time"] = f"{_duration(plan['seconds'])}, without start-up"
    rows["hides"] = f"a delay of up to {_duration(plan['hidden_delay'])} on every exchange, for under 10% more time"
    if link := plan.get("link"):
        rows["link"] = (
            f"{byte_size(link['bytes'])} up and down, for {counted(link['sites'], 'site')} behind "
            f"{_duration(link['round_trip'])} and {byte_size(link['bandwidth'])}/s"
        )
    rows["limit"] = _BOTTLENECKS[Bottleneck(plan["limit"])]
    if note := _note(plan):
        rows["note"] = note
    if "graph" in plan:
        rows |= describe_cuts(plan["graph"], is_tiled=plan["tiles"] > 1)
    return "\n".join(f"{label:8}{text}" for label, text in rows.items())
