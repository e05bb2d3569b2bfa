"""What the values in an unnamed column suggest that it is: ids, times or weights.

Nothing here chooses a reading. It only finds grounds to doubt the plain one, so that the user is asked.
"""

import itertools
import math
import re
from functools import cached_property

from gridfas.inputs.cells import whole_number
from gridfas.inputs.tables import Table

_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4}|\d\d?/\d\d?/\d\d\b|\d\d?:\d\d(:\d\d|$| ?[ap]m)", re.I)
_UNIX_SECONDS = (3e8, 4.2e9)  # from 1979 to 2103
_MOST_COLUMNS = 8


class Sample:
    """One column of rows from all over a table."""

    def __init__(self, table: Table, column: int) -> None:
        self.cells = [row.cell(column) for row in table.survey]
        numbers = [table.number(cell) for cell in self.cells]
        self.numbers = [each for each in numbers if each is not None and math.isfinite(each)]
        self.distinct = set(self.cells) - {""}

    @cached_property
    def kind(self) -> str:
        """One of "whole", "fraction", "date" and "text", going by most of the cells."""
        half = len(self.cells) / 2
        if len(self.numbers) > half:
            whole = sum(whole_number(cell) is not None or cell.isdigit() for cell in self.cells)
            return "whole" if whole > half else "fraction"
        return "date" if sum(bool(_DATE.match(cell)) for cell in self.cells) > half else "text"

    @cached_property
    def range(self) -> tuple[float, float]:
        return min(self.numbers, default=0.0), max(self.numbers, default=0.0)

    @cached_property
    def step(self) -> int:
        """The greatest common divisor of the differences between whole numbers."""
        return math.gcd(*(int(each) - int(self.numbers[0]) for each in self.numbers))

    @property
    def ascends(self) -> bool:
        return self.numbers == sorted(self.numbers) and len(set(self.numbers)) > 2

    @property
    def is_calendar_time(self) -> bool:
        """Whether these are dates, or Unix times in seconds or a finer unit."""
        low, high = self.range
        if self.kind == "whole" and 19000101 <= low <= high <= 21001231:
            return all(1 <= each // 100 % 100 <= 12 and 1 <= each % 100 <= 31 for each in self.numbers)
        unix = any(_UNIX_SECONDS[0] <= low / unit <= high / unit <= _UNIX_SECONDS[1] for unit in (1, 1e3, 1e6, 1e9))
        return self.kind == "date" or (unix and self.kind != "text")

    @property
    def may_be_time(self) -> bool:
        """Whether these are calendar times, years, or the rising readings of a clock."""
        low, high = self.range
        if self.kind != "whole" or self.is_calendar_time:
            return self.is_calendar_time
        years = 1900 <= low < high <= 2100 and len(self.numbers) > 2
        long_run = len(self.numbers) >= 5 and high >= max(1000, 10 * len(self.numbers))
        return years or (self.ascends and (long_run or 10_000 <= low < high < 2 * low))


def _shared(one: Sample, other: Sample) -> float:
    """Return the share of their values that two columns have in common."""
    return len(one.distinct & other.distinct) / max(len(one.distinct | other.distinct), 1)


def _overlap(one: Sample, other: Sample) -> float:
    """Return the share of their joint range that two columns of numbers both cover."""
    lows, highs = zip(one.range, other.range, strict=True)
    return max(min(highs) - max(lows), 0) / (max(highs) - min(lows) or 1)


def _may_be_ends(one: Sample, other: Sample) -> bool:
    """Tell whether two columns hold ids of one kind. Unlike a weight, an end hardly ever equals the other end."""
    loops = sum(a == b for a, b in zip(one.cells, other.cells, strict=True))
    signed = one.range[0] < 0 or other.range[0] < 0
    return one.kind == other.kind and one.kind in ("whole", "text") and not signed and loops <= len(one.cells) // 20


def _are_alike(one: Sample, other: Sample) -> bool:
    wide = one.kind == "whole" and max(len(one.distinct), len(other.distinct)) >= 20
    return _shared(one, other) >= 0.4 or _overlap(one, other) > 0.7 if wide else _shared(one, other) >= 0.15


def _is_foreign(stranger: Sample, one: Sample, other: Sample) -> bool:
    """Tell whether a column is unlike two others that may be the ends."""
    if stranger.kind != one.kind:
        return stranger.kind in ("date", "fraction") or _are_alike(one, other) or one.kind == "text"
    if one.kind == "text":
        return _are_alike(one, other) and not stranger.distinct & (one.distinct | other.distinct)
    if stranger.is_calendar_time and not one.is_calendar_time:
        return _are_alike(one, other) or stranger.ascends or _overlap(one, other) > 0 or len(one.cells) < 5
    low, high = min(one.range[0], other.range[0]), max(one.range[1], other.range[1])
    outside = sum(not low - 1 <= each <= high + 1 for each in stranger.numbers) / len(stranger.numbers)
    ticks = stranger.ascends and stranger.step >= 5 and all(each.step % stranger.step for each in (one, other))
    if not _are_alike(one, other):
        late = stranger.numbers == sorted(stranger.numbers) and stranger.range[0] >= max(10_000, 5 * high)
        peers = high < 4 * min(one.range[1], other.range[1]) and len(one.cells) > 2  # of one order of magnitude
        return peers and (late or (ticks and outside == 1))
    if ticks or (outside > 0.5 and _shared(stranger, one) < _shared(one, other)):
        return True
    many = min(len(one.distinct), len(other.distinct)) >= 20 and len(stranger.distinct) > 2
    return many and stranger.ascends and 2 * _overlap(stranger, one) < _overlap(one, other)


def look_like_ends(table: Table, source: int, target: int) -> bool:
    """Tell whether two columns hold ids of one kind, many of which are in both."""
    one, other = Sample(table, source), Sample(table, target)
    return one.kind == other.kind != "fraction" and _are_alike(one, other)


def rival_ends(table: Table, ends: tuple[int, int], unnamed: list[int]) -> tuple[int, int] | None:
    """Find two columns that look more like an edge's ends than `ends` do, or return None.

    Args:
        table: An edge list.
        ends: The columns that the plain reading takes.
        unnamed: The other columns that are not known to be something else.
    """
    samples = {at: Sample(table, at) for at in sorted([*ends, *unnamed[:_MOST_COLUMNS]])}
    first, second = (samples[at] for at in ends)
    related = first.kind == second.kind and (first.kind == "text" or not first.is_calendar_time)
    if related and first.kind in ("whole", "text") and _shared(first, second) > 0.6:
        return None
    for pair in sorted(itertools.combinations(samples, 2), key=lambda pair: pair[1] - pair[0]):
        one, other = (samples[at] for at in pair)
        if pair == ends or not _may_be_ends(one, other):
            continue
        strangers = [samples[at] for at in ends if at not in pair]
        if len(strangers) == 2 and related and _are_alike(first, second):
            continue  # two more columns that describe the ends, such as their classes
        if all(_is_foreign(stranger, one, other) for stranger in strangers):
            return pair
    return None
