"""Where each piece is, and the copies that bring it to where it is needed. This is pure logic, with no clock."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

RUN_STORE = ""  # as a place; the others are the identities of near stores
_BATCH_BYTES, _BATCH_PARCELS = 4_000_000, 32

Parcel = tuple[int, int]
"""The pieces that one tile hands to one tile of the next phase, named by those two tiles."""


class Batch(NamedTuple):
    """Parcels that one task copies, up from a site's near store to the run's store, or down from that."""

    site: str
    upward: bool
    phase: int
    parcels: tuple[Parcel, ...]


@dataclass
class _Request:
    missing: int
    then: Callable[[float], None]


@dataclass
class _Whereabouts:
    """What is known of one parcel."""

    size: int
    origin: str
    places: set[str]
    awaited: dict[str, list[_Request]] = field(default_factory=dict)  # by the place that it is on its way to


class Transfers:
    """Moves parcels on request. One that goes from site to site passes through the run's store.

    Args:
        usual_size: The size to assume of a checkpoint's parcels, which this driver has not seen made.
    """

    def __init__(self, usual_size: int) -> None:
        self._usual_size = usual_size
        self._phases: dict[int, dict[Parcel, _Whereabouts]] = defaultdict(dict)
        self._urgent: dict[tuple[str, bool, int], dict[Parcel, None]] = defaultdict(dict)
        self._background: dict[tuple[str, bool, int], dict[Parcel, None]] = defaultdict(dict)
        self._behind: set[Batch] = set()  # background batches that are under way

    def add(self, phase: int, source: int, site: str, sizes: Mapping[int, int]) -> None:
        """Note that a tile has left its parcels, of these sizes by target, in a site's near store."""
        for target, size in sizes.items():
            self._phases[phase][source, target] = _Whereabouts(size, site, {site})

    def sizes(self, phase: int) -> dict[Parcel, int]:
        """Return the size of each parcel of a phase."""
        return {parcel: found.size for parcel, found in self._phases.get(phase, {}).items()}

    def size(self, batch: Batch) -> int:
        """Return the bytes of a batch."""
        return sum(self._phases[batch.phase][parcel].size for parcel in batch.parcels)

    def best_site(self, phase: int, parcels: Iterable[Parcel]) -> str:
        """Return the site that made the most bytes of some parcels."""
        made: Counter[str] = Counter()
        for found in map(self._phases[phase].__getitem__, parcels):
            made[found.origin] += found.size
        return max(made, key=made.__getitem__)

    def request(
        self,
        phase: int,
        parcels: Iterable[Parcel],
        place: str,
        then: Callable[[float], None] = lambda now: None,
        urgent: bool = True,
    ) -> None:
        """Bring parcels to a place, and call `then` with the time of the last arrival: -inf if all are there."""
        request, known = _Request(0, then), self._phases[phase]
        for parcel in parcels:
            found = known.get(parcel) or known.setdefault(
                parcel, _Whereabouts(self._usual_size, RUN_STORE, {RUN_STORE})
            )
            if place in found.places:
                continue
            if RUN_STORE not in found.places:
                self._send_up(phase, parcel, found, urgent)
            elif place not in found.awaited:
                self._urgent[place, False, phase][parcel] = None
            found.awaited.setdefault(place, []).append(request)
            request.missing += 1
        if not request.missing:
            then(-math.inf)

    def take(self, room: Callable[[str], int]) -> Iterator[Batch]:
        """Yield the copies to start: every urgent one, and as many in the background as a site has `room` for."""
        while self._urgent:
            yield from self._batch(self._urgent, next(iter(self._urgent)))
        for route in list(self._background):
            while route in self._background and sum(each.site == route[0] for each in self._behind) < room(route[0]):
                for batch in self._batch(self._background, route):
                    self._behind.add(batch)
                    yield batch

    def arrived(self, batch: Batch, now: float) -> None:
        """Note that a copy is done, and start or release whatever has waited for it."""
        self._behind.discard(batch)
        place, fulfilled = RUN_STORE if batch.upward else batch.site, []
        for parcel in batch.parcels if batch.phase in self._phases else ():
            found = self._phases[batch.phase][parcel]
            found.places.add(place)
            for request in found.awaited.pop(place, ()):
                request.missing -= 1
                fulfilled += [] if request.missing else [request]
            for site in found.awaited if batch.upward else ():
                self._urgent[site, False, batch.phase][parcel] = None
        for request in fulfilled:
            request.then(now)

    def is_needed(self, phase: int) -> bool:
        """Tell whether a phase has not been forgotten."""
        return phase in self._phases

    def forget(self, phase: int) -> set[str]:
        """Give up a phase and its requests. Returns the places that have, or are getting, any of its pieces."""
        for queue in (self._urgent, self._background):
            for route in [route for route in queue if route[2] == phase]:
                del queue[route]
        return {place for found in self._phases.pop(phase, {}).values() for place in (*found.places, *found.awaited)}

    def phases(self) -> list[int]:
        """Return the phases that have not been forgotten."""
        return list(self._phases)

    def _send_up(self, phase: int, parcel: Parcel, found: _Whereabouts, urgent: bool) -> None:
        route = (found.origin, True, phase)
        if RUN_STORE not in found.awaited:
            found.awaited[RUN_STORE] = []
            (self._urgent if urgent else self._background)[route][parcel] = None
        elif urgent and parcel in self._background.get(route, ()):
            del self._background[route][parcel]
            self._urgent[route][parcel] = None

    def _batch(
        self, queue: dict[tuple[str, bool, int], dict[Parcel, None]], route: tuple[str, bool, int]
    ) -> Iterator[Batch]:
        """Take the first few parcels off a route, if it has any."""
        waiting, parcels, size = queue[route], list[Parcel](), 0
        for parcel in waiting:
            size += self._phases[route[2]][parcel].size
            if parcels and (size > _BATCH_BYTES or len(parcels) == _BATCH_PARCELS):
                break
            parcels.append(parcel)
        for parcel in parcels:
            del waiting[parcel]
        if not waiting:
            del queue[route]
        if parcels:
            yield Batch(*route, tuple(parcels))
