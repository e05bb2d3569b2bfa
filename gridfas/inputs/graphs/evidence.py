"""Judge from its values whether an unnamed column of an edge list holds ids, times or weights.

Nothing here chooses a reading. It only finds grounds to doubt the plain one, which takes the first two columns as each
edge's ends, so that the user is asked.

Where three columns are compared, `one` and `other` are a rival pair of ends, and `stranger` is a column that the plain
reading takes and that pair leaves out. A *clock* here is a column that says when each edge occurred.
"""

import itertools
import math
import re
from functools import cached_property
from typing import Literal

from gridfas.inputs.cells import whole_number
from gridfas.inputs.tables import Table

_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4}|\d\d?/\d\d?/\d\d\b|\d\d?:\d\d(:\d\d|$| ?[ap]m)", re.I)
_FIRST_UNIX_SECOND = 3e8  # in 1979
_LAST_UNIX_SECOND = 4.2e9  # in 2103
_TICKS_PER_SECOND = (1, 1e3, 1e6, 1e9)
_MOST_COLUMNS = 8  # that are tried as ends, besides the plain two
_MANY_IDS = 20
_ID_KINDS = ("whole", "text")


def _is_day(number: float) -> bool:
    """Tell whether a number ends in a month and a day, as 20240131 does."""
    month = number // 100 % 100
    day = number % 100
    return 1 <= month <= 12 and 1 <= day <= 31


class ColumnSample:
    """The cells of one column, in rows from all over a table.

    Attributes:
        cells: The cells, in the table's order.
        numbers: The finite numbers among them.
        distinct: The different cells that are not empty.
        low: The least of the numbers, or 0.
        high: The greatest of the numbers, or 0.
    """

    def __init__(self, table: Table, column: int) -> None:
        self.cells = [row.cell(column) for row in table.survey]
        numbers = map(table.number, self.cells)
        self.numbers = [number for number in numbers if number is not None and math.isfinite(number)]
        self.distinct = set(self.cells) - {""}
        self.low = min(self.numbers, default=0.0)
        self.high = max(self.numbers, default=0.0)

    @cached_property
    def kind(self) -> Literal["whole", "fraction", "date", "text"]:
        """What most of the cells are."""
        half = len(self.cells) / 2
        if len(self.numbers) > half:
            wholes = [cell for cell in self.cells if whole_number(cell) is not None or cell.isdigit()]
            return "whole" if len(wholes) > half else "fraction"
        dates = [cell for cell in self.cells if _DATE.match(cell)]
        return "date" if len(dates) > half else "text"

    @cached_property
    def step(self) -> int:
        """The greatest common divisor of the differences between whole numbers."""
        differences = [int(number) - int(self.numbers[0]) for number in self.numbers]
        return math.gcd(*differences)

    @property
    def is_sorted(self) -> bool:
        """Whether the numbers never fall."""
        return self.numbers == sorted(self.numbers)

    @property
    def ascends(self) -> bool:
        """Whether the numbers never fall, and rise at least twice."""
        return self.is_sorted and len(set(self.numbers)) > 2

    @property
    def is_calendar_time(self) -> bool:
        """Whether these are dates, or Unix times in seconds or a finer unit."""
        if self.kind == "date":
            return True
        if self.kind == "text":
            return False
        if self.kind == "whole" and 19000101 <= self.low <= self.high <= 21001231:
            return all(map(_is_day, self.numbers))
        return any(
            _FIRST_UNIX_SECOND <= self.low / ticks <= self.high / ticks <= _LAST_UNIX_SECOND
            for ticks in _TICKS_PER_SECOND
        )

    @property
    def may_be_time(self) -> bool:
        """Whether these are calendar times, years, or the rising readings of a clock."""
        if self.is_calendar_time:
            return True
        if self.kind != "whole":
            return False
        count = len(self.numbers)
        may_be_years = count > 2 and 1900 <= self.low < self.high <= 2100
        if may_be_years:
            return True
        rises_far = count >= 5 and self.high >= max(1000, 10 * count)
        starts_late = 10_000 <= self.low < self.high < 2 * self.low
        return self.ascends and (rises_far or starts_late)


def _shared_values(one: ColumnSample, other: ColumnSample) -> float:
    """Return the share of their values that two columns have in common."""
    in_both = one.distinct & other.distinct
    in_either = one.distinct | other.distinct
    return len(in_both) / max(len(in_either), 1)


def _shared_range(one: ColumnSample, other: ColumnSample) -> float:
    """Return the share of their joint range that two columns of numbers both cover."""
    overlap = min(one.high, other.high) - max(one.low, other.low)
    joint = max(one.high, other.high) - min(one.low, other.low)
    return max(overlap, 0) / (joint or 1)


def _may_be_ends(one: ColumnSample, other: ColumnSample) -> bool:
    """Tell whether two columns may be the ends: they hold ids of one kind, none negative, and few rows are loops.

    The last test tells an end from a weight, since an end hardly ever equals the other end.
    """
    if one.kind != other.kind or one.kind not in _ID_KINDS:
        return False
    if one.low < 0 or other.low < 0:
        return False
    self_loops = sum(source == target for source, target in zip(one.cells, other.cells, strict=True))
    return self_loops <= len(one.cells) // 20


def _are_alike(one: ColumnSample, other: ColumnSample) -> bool:
    """Tell whether two columns seem to draw on the same ids.

    Columns with many different whole numbers must have more in common, since numbers also coincide by chance.
    """
    most_distinct = max(len(one.distinct), len(other.distinct))
    if one.kind == "whole" and most_distinct >= _MANY_IDS:
        return _shared_values(one, other) >= 0.4 or _shared_range(one, other) > 0.7
    return _shared_values(one, other) >= 0.15


def _ticks_alone(stranger: ColumnSample, one: ColumnSample, other: ColumnSample) -> bool:
    """Tell whether a column rises in multiples of a step, as a clock does, and two others do not keep that step."""
    if not stranger.ascends or stranger.step < 5:
        return False
    return one.step % stranger.step != 0 and other.step % stranger.step != 0


def _share_outside(stranger: ColumnSample, one: ColumnSample, other: ColumnSample) -> float:
    """Return the share of a column's numbers that lie more than 1 outside the joint range of two others."""
    low = min(one.low, other.low) - 1
    high = max(one.high, other.high) + 1
    outside = [number for number in stranger.numbers if not low <= number <= high]
    return len(outside) / len(stranger.numbers)


def _is_clock_beside_unlike(stranger: ColumnSample, one: ColumnSample, other: ColumnSample) -> bool:
    """Tell whether `stranger` holds times, given that `one` and `other` share few ids.

    Those two must be of one magnitude. The stranger must never fall, and either lie far above them, or lie outside
    their range and rise in steps of its own.
    """
    high = max(one.high, other.high)
    are_of_one_magnitude = high < 4 * min(one.high, other.high)
    if not are_of_one_magnitude or len(one.cells) <= 2:
        return False
    if stranger.is_sorted and stranger.low >= max(10_000, 5 * high):
        return True
    return _ticks_alone(stranger, one, other) and _share_outside(stranger, one, other) == 1


def _stands_out_from_alike(stranger: ColumnSample, one: ColumnSample, other: ColumnSample) -> bool:
    """Tell whether a column of whole numbers differs from two that seem to draw on the same ids."""
    if _ticks_alone(stranger, one, other):
        return True
    lies_outside = _share_outside(stranger, one, other) > 0.5
    if lies_outside and _shared_values(stranger, one) < _shared_values(one, other):
        return True
    fewest_distinct = min(len(one.distinct), len(other.distinct))
    if fewest_distinct < _MANY_IDS or len(stranger.distinct) <= 2:
        return False
    return stranger.ascends and 2 * _shared_range(stranger, one) < _shared_range(one, other)


def _is_foreign(stranger: ColumnSample, one: ColumnSample, other: ColumnSample) -> bool:
    """Tell whether a column is unlike two others that may be the ends."""
    are_alike = _are_alike(one, other)
    if stranger.kind != one.kind:
        return are_alike or stranger.kind not in _ID_KINDS or one.kind == "text"
    if one.kind == "text":
        return are_alike and stranger.distinct.isdisjoint(one.distinct | other.distinct)
    if stranger.is_calendar_time and not one.is_calendar_time:
        return are_alike or stranger.ascends or _shared_range(one, other) > 0 or len(one.cells) < 5
    if are_alike:
        return _stands_out_from_alike(stranger, one, other)
    return _is_clock_beside_unlike(stranger, one, other)


def look_like_ends(table: Table, source: int, target: int) -> bool:
    """Tell whether two columns hold ids of one kind, many of which are in both."""
    one = ColumnSample(table, source)
    other = ColumnSample(table, target)
    return one.kind == other.kind != "fraction" and _are_alike(one, other)


def rival_ends(table: Table, ends: tuple[int, int], unnamed: list[int]) -> tuple[int, int] | None:
    """Find another pair of columns that may hold the edges' ends, or return None if nothing casts doubt on `ends`.

    A pair is a rival if it holds ids of one kind, and each column of `ends` that it leaves out is unlike it, as a
    column of times would be. Pairs of columns that lie close together are tried first.

    Args:
        table: An edge list.
        ends: The columns that the plain reading takes.
        unnamed: The other columns that are not known to be something else.
    """
    columns = sorted([*ends, *unnamed[:_MOST_COLUMNS]])
    samples = {column: ColumnSample(table, column) for column in columns}
    source, target = (samples[column] for column in ends)
    ends_are_of_one_kind = source.kind == target.kind and not source.is_calendar_time
    if ends_are_of_one_kind and source.kind in _ID_KINDS and _shared_values(source, target) > 0.6:
        return None
    pairs = itertools.combinations(samples, 2)
    nearest_first = sorted(pairs, key=lambda pair: pair[1] - pair[0])
    for pair in nearest_first:
        one, other = (samples[column] for column in pair)
        if pair == ends or not _may_be_ends(one, other):
            continue
        strangers = [samples[column] for column in ends if column not in pair]
        if len(strangers) == 2 and ends_are_of_one_kind and _are_alike(source, target):
            continue  # two more columns that describe the ends, such as their classes
        if all(_is_foreign(stranger, one, other) for stranger in strangers):
            return pair
    return None
