"""Forecast how long a run takes, from the prices that were measured and a simulation of its schedule."""

from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

from dask.system import CPU_COUNT

from gridfas.domains.costs import Prices, Workload, nominal_prices
from gridfas.forecast.probe import Measured
from gridfas.forecast.virtual import Playback, Remembered, Timing, simulate
from gridfas.planning.delays import Conditions
from gridfas.planning.links import LINK_SHARE, Links
from gridfas.planning.setup import Setup
from gridfas.store.link import LinkSpeed

HIDDEN = 1.10  # a delay counts as hidden while it makes the run take less than this many times as long
DRIVER_BOUND = 0.8  # the driver is the limit if it is busy for more than this share of the run
_LIMITING = 1.15  # a hindrance is named if the run would be this much faster without it
_MOST_SIMULATED_TASKS = 40_000
_MOST_SIMULATED_PHASES = 400
_STORE_SHARING = 2.0  # store work in a run, beside kernels and with cold caches, over the same in the probe
_CLOSING_ROUND_TRIPS = 7  # to publish the last state and to commit


class Bottleneck(StrEnum):
    """What most limits the speed of a run."""

    COMPUTE = "compute"
    DRIVER = "driver"
    DELAY = "delay"
    BANDWIDTH = "bandwidth"
    ROUND_TRIP = "round trip"


class RunCost(NamedTuple):
    """What a whole run is expected to take."""

    seconds: float
    link_bytes: float  # up and down together


def _measured_prices(load: Workload, measured: Measured, workers: int, lst_bytes: float) -> Prices:
    """Return a run's prices, with those of events and bytes as the probe found them."""
    nominal = nominal_prices(load.rule)
    task = nominal.task
    if workers == CPU_COUNT:  # a cluster that fills this machine shares its cores with the driver
        task += nominal.driver
    # Publishing, and laying a tile out, are charged to the bytes that travel with each node.
    states_bytes = load.nodes * len(load.timeline.saved_times) * load.rule.frame_bytes
    published = (lst_bytes + states_bytes) / (load.nodes * load.phases)
    store = _STORE_SHARING * measured.byte * (1 + published / load.node_bytes)
    layout = measured.node / load.node_bytes
    return replace(nominal, event=measured.event * load.rule.real_share, byte=store + layout, task=task)


class Forecast:
    """The time that a run takes, under its own conditions or others.

    Args:
        setup: The checked workflow.
        load: Its tiles.
        measured: What the probe found.
        workers: The number of workers, of one core each.
        lst_bytes: The size of the LST history.
        links: The links between its sites, if it has near stores.
    """

    def __init__(
        self, setup: Setup, load: Workload, measured: Measured, *, workers: int, lst_bytes: float, links: Links | None
    ) -> None:
        self.load = load
        self.conditions = setup.conditions
        self.links = links
        self.prices = _measured_prices(load, measured, workers, lst_bytes)
        self._dataset_bytes = lst_bytes + load.states_bytes
        self._store_wait = measured.store_wait
        self._tiling = Remembered(load.tiling)
        self._slowdowns = list(setup.workflow.latency.slowdown[:workers])
        self._slowdowns += [1.0] * (workers - len(self._slowdowns))

    def _shares_of_work(self, phases: int) -> list[float]:
        """Return the work of each of a run's last `phases`, as a share of a full phase's events.

        The last few run into `until`, and their work fades linearly to nothing.
        """
        load = self.load
        skipped = load.phases - phases
        # The work that is left for these phases, counted in full ones.
        full_phases = load.events_per_node / load.gain - skipped
        # A fading phase does half the work on average, so twice as many must fade as there are too many.
        fading = max(2 * (phases - full_phases), 1.0)
        fade_begins = phases - fading

        def done_by(phase: int) -> float:
            """Return the work that is done before a phase begins, up to a constant factor."""
            faded = min(max(phase - fade_begins, 0.0), fading)
            return min(phase, fade_begins) + faded - faded * faded / (2 * fading)

        total = done_by(phases) - done_by(0)
        return [(done_by(phase + 1) - done_by(phase)) * full_phases / total for phase in range(phases)]

    def _timing(self, phases: int, links: Links | None) -> Timing:
        """Return how long the tasks of a simulation of so many phases take."""
        load = self.load
        overhead = load.task_overhead(self.prices)
        event = load.event_seconds(self.prices)
        seconds_by_phase = []
        for phase, share in enumerate(self._shares_of_work(phases)):
            tile_nodes = load.nodes / self._tiling.tiles(phase)
            seconds_by_phase.append(overhead + share * load.gain * tile_nodes * event)
        return Timing(
            compute=lambda phase, tile: seconds_by_phase[phase],
            io=self._store_wait,
            driver=self.prices.driver,
            round_trip=self.prices.round_trip,
            tile_bytes=int(load.tile_nodes * load.node_bytes),
            links=links,
        )

    def _whole_seconds(self, playback: Playback, phases: int) -> float:
        """Return the time of the whole run. Phases that were not played go at the pace of the middle ones."""
        ends = playback.phase_ends
        skipped = self.load.phases - phases
        if not skipped:
            return ends[-1]
        first = self._tiling.period - 1
        last = phases - self._tiling.period - 1
        return ends[-1] + skipped * (ends[last] - ends[first]) / (last - first)

    def _cost_across(self, link: LinkSpeed, seconds: float, crossing_bytes: float) -> RunCost:
        """Add the dataset and the checkpoints, which must go up a link, to a run whose tiles take so many seconds.

        `crossing_bytes` pass between sites, so they go up and come down again.
        """
        checkpoint_bytes = self.load.nodes * self.load.node_bytes
        checkpoints = 1 + LINK_SHARE * seconds * link.bandwidth // checkpoint_bytes
        uploaded = crossing_bytes + self._dataset_bytes + checkpoint_bytes * checkpoints
        # Earlier checkpoints go behind the computing, but the run must wait for the last.
        closing = checkpoint_bytes / link.bandwidth + _CLOSING_ROUND_TRIPS * link.round_trip
        return RunCost(
            seconds=max(seconds + closing, uploaded / link.bandwidth),
            link_bytes=uploaded + crossing_bytes,
        )

    def play(self, conditions: Conditions, links: Links | None) -> RunCost:
        """Simulate the run under some conditions and links, and return its seconds and the bytes on its link.

        Of a long run only some phases are simulated, and the rest is extrapolated from them.
        """
        load = self.load
        affordable = max(_MOST_SIMULATED_TASKS // load.tiles, 3 * self._tiling.period + 1)
        phases = min(load.phases, affordable, _MOST_SIMULATED_PHASES)
        playback = simulate(self._tiling, phases, self._timing(phases, links), conditions, self._slowdowns)
        seconds = self._whole_seconds(playback, phases)
        if links is None:
            return RunCost(seconds, link_bytes=0.0)
        played_bytes = sum(playback.uploaded[phase] for phase in range(phases - 1))
        return self._cost_across(links.speed, seconds, crossing_bytes=played_bytes * load.phases / phases)

    def _seconds_with_delay(self, delay: float) -> float:
        """Return the run's seconds if every exchange had this delay, in place of those that the workflow injects."""
        conditions = Conditions(lambda transfer: delay, sites=(), barrier=self.conditions.barrier)
        return self.play(conditions, self.links).seconds

    def _seconds_without_hindrances(self) -> dict[Bottleneck, float]:
        """Return the run's seconds with each hindrance taken away in turn."""
        seconds = {Bottleneck.DELAY: self._seconds_with_delay(0.0)}
        if self.links:
            ideal_speeds = {
                Bottleneck.BANDWIDTH: replace(self.links.speed, bandwidth=1e15),
                Bottleneck.ROUND_TRIP: replace(self.links.speed, round_trip=0.0),
            }
            for hindrance, speed in ideal_speeds.items():
                seconds[hindrance] = self.play(self.conditions, replace(self.links, speed=speed)).seconds
        return seconds

    def limit(self, seconds: float) -> Bottleneck:
        """Return what most limits the run, which takes so many seconds."""
        without = self._seconds_without_hindrances()
        worst = min(without, key=lambda hindrance: without[hindrance])
        if seconds > _LIMITING * without[worst]:
            return worst
        if self.load.driver_seconds(self.prices) > DRIVER_BOUND * seconds:
            return Bottleneck.DRIVER
        return Bottleneck.COMPUTE

    def hidden_delay(self) -> float:
        """Find, by bisection, the largest constant delay that makes the run take less than a tenth longer."""
        if self.load.phases < 2:
            return 0.0
        allowed = HIDDEN * self._seconds_with_delay(0.0)
        low = 0.0
        high = allowed / (self.load.phases - 1)
        halvings = 7 if self.load.tiles < 2000 else 4
        for _ in range(halvings):
            middle = (low + high) / 2
            if self._seconds_with_delay(middle) <= allowed:
                low = middle
            else:
                high = middle
        return low
