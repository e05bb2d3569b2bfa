"""Track where each parcel is, and plan the copies that bring it to where it is needed. This is pure logic.

A *place* is a store that can hold parcels: a site's near store, or the run's store. A copy is *urgent* if a task waits
for it. Other copies, such as a checkpoint's, go in the *background*, a few at a time.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

RUN_STORE = ""  # as a place; the others are the identities of near stores
_BATCH_BYTES = 4_000_000
_BATCH_PARCELS = 32

Parcel = tuple[int, int]
"""The pieces that one tile hands to one tile of the next phase, named by those two tiles as (source, target)."""


class ParcelBatch(NamedTuple):
    """The parcels that one task copies.

    Attributes:
        site: The site whose near store they are copied from or to.
        upward: Whether they go up from there to the run's store, and not down from the run's store.
        phase: The phase that made them.
        parcels: The parcels.
    """

    site: str
    upward: bool
    phase: int
    parcels: tuple[Parcel, ...]


class _ParcelRoute(NamedTuple):
    """What parcels must have in common to share a batch. The fields are those of `ParcelBatch`."""

    site: str
    upward: bool
    phase: int


_CopyQueue = dict[_ParcelRoute, dict[Parcel, None]]
"""The parcels that wait to be copied along each route. The inner dict serves as a set that keeps its order."""


@dataclass
class _Delivery:
    """A request for parcels at one place.

    Attributes:
        missing: How many of them have not arrived.
        then: Is called with the time at which the last one does.
    """

    missing: int
    then: Callable[[float], None]


@dataclass
class _ParcelState:
    """What is known of one parcel.

    Attributes:
        size: Its bytes.
        origin: The place at which it was made.
        places: The places that have it.
        awaited: The places that it is on its way to, each with the requests that wait for it there.
    """

    size: int
    origin: str
    places: set[str]
    awaited: dict[str, list[_Delivery]] = field(default_factory=dict)


class ParcelRouter:
    """Turns requests for parcels into batches to copy. From site to site, a parcel passes through the run's store.

    Args:
        usual_size: The size to assume of a checkpoint's parcels, which this driver has not seen made.
    """

    def __init__(self, usual_size: int) -> None:
        self._usual_size = usual_size
        self._phases: dict[int, dict[Parcel, _ParcelState]] = defaultdict(dict)
        self._urgent: _CopyQueue = defaultdict(dict)
        self._background: _CopyQueue = defaultdict(dict)
        self._running_in_background: set[ParcelBatch] = set()

    def add(self, phase: int, source: int, site: str, sizes: Mapping[int, int]) -> None:
        """Record that tile `source` has left its parcels in a site's near store. `sizes` are their bytes by target."""
        for target, size in sizes.items():
            self._phases[phase][source, target] = _ParcelState(size, origin=site, places={site})

    def sizes(self, phase: int) -> dict[Parcel, int]:
        """Return the bytes of each parcel of a phase."""
        states = self._phases.get(phase, {})
        return {parcel: state.size for parcel, state in states.items()}

    def size(self, batch: ParcelBatch) -> int:
        """Return the bytes of a batch."""
        return sum(self._phases[batch.phase][parcel].size for parcel in batch.parcels)

    def best_site(self, phase: int, parcels: Iterable[Parcel]) -> str:
        """Return the site that made the most bytes of some parcels."""
        made: Counter[str] = Counter()
        for parcel in parcels:
            state = self._phases[phase][parcel]
            made[state.origin] += state.size
        return max(made, key=lambda site: made[site])

    def request(
        self,
        phase: int,
        parcels: Iterable[Parcel],
        place: str,
        then: Callable[[float], None] = lambda now: None,
        urgent: bool = True,
    ) -> None:
        """Queue the copies that bring parcels to a place, and call `then` with the time at which the last arrives.

        If all are there already, `then` is called at once, with -inf. It is never called if the phase is forgotten
        first. Only uploads heed `urgent`, since a download is always urgent.
        """
        delivery = _Delivery(missing=0, then=then)
        states = self._phases[phase]
        for parcel in parcels:
            if parcel not in states:  # it is part of the checkpoint that the epoch began with
                states[parcel] = _ParcelState(self._usual_size, origin=RUN_STORE, places={RUN_STORE})
            state = states[parcel]
            if place in state.places:
                continue
            if RUN_STORE not in state.places:
                self._queue_upload(phase, parcel, urgent)
            elif place not in state.awaited:
                self._queue_download(phase, parcel, place)
            state.awaited.setdefault(place, []).append(delivery)
            delivery.missing += 1
        if not delivery.missing:
            then(-math.inf)

    def take(self, room: Callable[[str], int]) -> Iterator[ParcelBatch]:
        """Yield the batches to start: every urgent one, and as many in the background as each site has `room` for."""
        while self._urgent:
            route = next(iter(self._urgent))
            yield self._take_batch(self._urgent, route)
        for route in list(self._background):
            while route in self._background and self._background_count(route.site) < room(route.site):
                batch = self._take_batch(self._background, route)
                self._running_in_background.add(batch)
                yield batch

    def arrived(self, batch: ParcelBatch, now: float) -> None:
        """Record that a batch has been copied. Queue the downloads that waited for it, and answer complete requests."""
        self._running_in_background.discard(batch)
        if not self.is_needed(batch.phase):
            return
        place = RUN_STORE if batch.upward else batch.site
        complete = []
        for parcel in batch.parcels:
            state = self._phases[batch.phase][parcel]
            state.places.add(place)
            for delivery in state.awaited.pop(place, ()):
                delivery.missing -= 1
                if not delivery.missing:
                    complete.append(delivery)
            if batch.upward:
                for site in state.awaited:
                    self._queue_download(batch.phase, parcel, site)
        for delivery in complete:
            delivery.then(now)

    def is_needed(self, phase: int) -> bool:
        """Tell whether a phase is known, and has not been forgotten."""
        return phase in self._phases

    def phases(self) -> list[int]:
        """Return the phases that are known, and have not been forgotten."""
        return list(self._phases)

    def forget(self, phase: int) -> set[str]:
        """Give up a phase and its requests. Return the places that have, or are getting, any of its pieces."""
        for queue in (self._urgent, self._background):
            for route in list(queue):
                if route.phase == phase:
                    del queue[route]
        places: set[str] = set()
        for state in self._phases.pop(phase, {}).values():
            places.update(state.places, state.awaited)
        return places

    def _queue_upload(self, phase: int, parcel: Parcel, urgent: bool) -> None:
        """Queue a parcel's copy to the run's store, once. If it waits in the background, it can be made urgent."""
        state = self._phases[phase][parcel]
        route = _ParcelRoute(state.origin, upward=True, phase=phase)
        if RUN_STORE not in state.awaited:
            state.awaited[RUN_STORE] = []
            queue = self._urgent if urgent else self._background
            queue[route][parcel] = None
        elif urgent and parcel in self._background.get(route, ()):
            self._dequeue(self._background, route, parcel)
            self._urgent[route][parcel] = None

    def _queue_download(self, phase: int, parcel: Parcel, site: str) -> None:
        """Queue a parcel's copy from the run's store to a site. That is always urgent."""
        route = _ParcelRoute(site, upward=False, phase=phase)
        self._urgent[route][parcel] = None

    def _background_count(self, site: str) -> int:
        """Count the background batches that are under way at a site."""
        return len([batch for batch in self._running_in_background if batch.site == site])

    def _take_batch(self, queue: _CopyQueue, route: _ParcelRoute) -> ParcelBatch:
        """Take the first few parcels off a route: at least one, and no more than fit in a batch."""
        parcels: list[Parcel] = []
        size = 0
        for parcel in queue[route]:
            size += self._phases[route.phase][parcel].size
            is_full = size > _BATCH_BYTES or len(parcels) == _BATCH_PARCELS
            if parcels and is_full:
                break
            parcels.append(parcel)
        for parcel in parcels:
            self._dequeue(queue, route, parcel)
        return ParcelBatch(route.site, route.upward, route.phase, tuple(parcels))

    def _dequeue(self, queue: _CopyQueue, route: _ParcelRoute, parcel: Parcel) -> None:
        """Take a parcel off a route, and remove the route if that leaves it empty."""
        del queue[route][parcel]
        if not queue[route]:
            del queue[route]
