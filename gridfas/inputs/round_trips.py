"""Read measured round trips from a table, or from the output of `ping`."""

import logging
import math
import os
import re
import statistics
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from gridfas.common.files import read_text
from gridfas.common.settings import shown
from gridfas.errors import InputError, counted, suggest
from gridfas.inputs import ping
from gridfas.inputs.cells import plain_text
from gridfas.inputs.table_text import Hints, Row
from gridfas.inputs.tables import MAX_TABLE_BYTES, Table
from gridfas.workflow.quantities import SECONDS

log = logging.getLogger("gridfas")

_ROUND_TRIP_NAME = re.compile(r"rtt|round|latency|delay|ping", re.IGNORECASE)
_COUNTER_NAME = re.compile(r"(?<![a-z])(seq|sequence|id|no|nr|number|count|index|loss|lost|bytes|ttl)(?![a-z])|#")
_UNIT = re.compile(r" ?(ms|us|µs|μs|s)$")
_SPACE_BEFORE_UNIT = re.compile(r"(?<=\d) (?=(ms|us|µs|μs|s)\b)|(?<=\w) (?=[(\[]\w{1,12}[)\]])")
_UNIT_WORDS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microseconds"), "us"),
}
# A cloud's region, as in `us_east`, and the `s` of `s3`, `k8s` or `server's`
_LIKE_A_UNIT = re.compile(r"(?<![a-z])(?:us[-_ ](?=east|west|north|south|central|gov)|s3|k[38]s)|['\u2019]s\b")
_LOST = ("", "na", "nan", "n/a", "null")  # as pandas, R, NumPy, people and databases write a missing value
_SUMMARY = re.compile(
    r"(?:(?:\S+ )?(?:sub)?totals?|sum|average|avg|mean|median|minimum|maximum|stdev|stddev|summe|gesamt|mittelwert"
    r"|somme|moyenne|(?P<short>min|max|count|std|sd))(?: of .*| rtt| latency| \(\w+\))?[.:]?",
    re.IGNORECASE,
)


class _RoundTrips(NamedTuple):
    """The round trips of a file, with what to tell the user about them."""

    seconds: list[float]
    where: str  # follows the file's name in the log, as in ", column 'rtt'"
    notes: list[str]


def _names_round_trips(name: str) -> bool:
    """Tell whether a column's name suggests round trips, as `rtt_ms` does and `ping_seq` does not."""
    return bool(_ROUND_TRIP_NAME.search(name)) and not _COUNTER_NAME.search(name.lower())


def _unit_words(text: str) -> list[str]:
    """Return the words of a text that are units of time, in their order."""
    words = re.findall(r"[a-zµμ]+", _LIKE_A_UNIT.sub(" ", text.lower()))
    return [word for word in words if word in _UNIT_WORDS]


def _unit_in(name: str) -> str | None:
    """Return the unit of time in a column's name, or None.

    Units after the word for round trips come before any other, as in `ms_teams_rtt_us`. Of several, the last is meant,
    but `us` gives way to any other of them, since it may be the country.
    """
    round_trip = _ROUND_TRIP_NAME.search(name)
    rest = name[round_trip.start() :] if round_trip else ""  # with that word itself, or `delays` would leave an `s`
    units = _unit_words(rest) or _unit_words(name)
    if not units:
        return None
    surely_units = [word for word in units if word != "us"] or units
    return _UNIT_WORDS[surely_units[-1]]


def _warn_of_two_units(path: str, name: str) -> None:
    """Warn if a column's name has two different units, as `ms_ping_to_us` does, and say which was taken."""
    units = {_UNIT_WORDS[word] for word in _unit_words(name)}
    if len(units) > 1:
        message = "%s: the name %s has two units, and %s was taken. Set latency.replay_unit to choose."
        log.warning(message, path, shown(name), _unit_in(name))


def _names_counter_and_trips(cells: list[str]) -> bool:
    """Tell whether a row names both a counter and the round trips, as `seq rtt_ms` does."""
    names_counter = any(_COUNTER_NAME.search(cell.lower()) for cell in cells)
    return names_counter and any(map(_names_round_trips, cells))


def _is_header(rough: Table, wanted: str | None, cells: list[str]) -> bool:
    """Tell whether a row is the header, by the names in it.

    Args:
        rough: The table as it was laid out without regard to names.
        wanted: The name of the column that the user chose, if any.
        cells: The row.
    """
    if rough.width == 1:
        if len(cells) == 1:
            return _names_round_trips(cells[0]) and _unit_in(cells[0]) is not None
        return _names_counter_and_trips(cells)
    if wanted not in cells:
        has_numbers = any(cell[:1].isdigit() for cell in cells)
        if has_numbers or not any(map(_names_round_trips, cells)):
            return False
    if rough.delimiter:
        return len(cells) >= rough.width
    return len(cells) == rough.width


def _delimiter_in_header(table: Table) -> str | None:
    """Return the delimiter of the row above the data, or None. If all packets were lost, only that row shows it."""
    if not table.above:
        return None
    header = table.above[-1].text
    for mark in ";,":
        if mark in header and _names_counter_and_trips(header.split(mark)):
            return mark
    return None


def _lay_out(path: str, text: str, wanted: str | None) -> Table:
    """Lay out a table of round trips: first roughly, for its delimiter and width, and then with its header."""
    rough = Table(path, text, Hints(unit=_UNIT)).as_one_column()
    if rough.delimiter is None:
        text = _SPACE_BEFORE_UNIT.sub("", text)  # "12.5 ms" is one cell, and so is "RTT (ms)"
        rough = Table(path, text, replace(rough.hints, delimiter=_delimiter_in_header(rough)))
    is_header = partial(_is_header, rough, wanted)
    return Table(path, text, replace(rough.hints, is_header=is_header))


def _column_names(table: Table) -> list[str]:
    """Return the name of each column, or nothing. The name of a lone column may hold spaces."""
    if table.filled_width == 1 and table.above:
        empty_columns = [""] * table.left
        return [*empty_columns, table.above[-1].text.strip()]
    return table.header


def _find_column(table: Table, header: list[str], wanted: str | None) -> int:
    """Return the column of round trips: the `wanted` one, the only one, or the only one with a fitting name."""
    if wanted is not None:
        for name in (wanted, _SPACE_BEFORE_UNIT.sub("", wanted)):
            if name in header:
                return header.index(name)
        raise InputError(f"{table.path} has no column '{wanted}'. {suggest(wanted, filter(None, header))}")
    columns = range(table.first_data_column, table.width)
    if len(columns) == 1:
        return columns[0]
    likely = [column for column, name in enumerate(header) if _names_round_trips(name)]
    if len(likely) != 1:
        names = ", ".join(filter(None, header)) or "they have no header; add one"
        raise InputError(f"{table.path} has several columns ({names}). Choose one with latency.replay_column.")
    return likely[0]


def _is_shifted(table: Table, length: int, column: int) -> bool:
    """Tell whether the round trip may not be in its `column`, in a row of `length` cells.

    Between spaces, a missing cell moves the later ones left. Between commas, a decimal comma moves them right.
    """
    if table.delimiter is None:
        return column < length < table.width and table.numeric[column + 1]
    return table.delimiter == "," and length > table.width


def _row_label(cells: list[str], column: int) -> str:
    """Return a row's first filled cell outside the `column` of round trips, or an empty text."""
    for index, cell in enumerate(cells):
        if cell and index != column:
            return cell
    return ""


def _summary_lines(table: Table, column: int) -> dict[int, str]:
    """Return the label of each row that sums up the others, such as `Total` or `Mean`, by its line."""
    labels: dict[int, str] = {}
    all_are_short = True
    has_data = False
    has_host_names = False
    for line, cells in table.rows():
        label = _row_label(cells, column)
        if summary := _SUMMARY.fullmatch(label):
            labels[line] = label
            if not summary["short"]:
                all_are_short = False
        else:
            has_data = True
            if label[:1].isalpha():
                has_host_names = True
    may_be_a_host = has_host_names and all_are_short and len(set(labels.values())) == 1  # one may be called max
    if may_be_a_host or not has_data:
        return {}
    return labels


def _cell_of(table: Table, row: Row, column: int) -> str:
    """Return the text of a row's round trip, and refuse a row whose cells may have moved to other columns."""
    if table.width > 1 and _is_shifted(table, len(row.cells), column):
        raise table.error(row.line, f"expected {table.width} columns, not {shown(row.cells)}. Mend the line.")
    if table.filled_width == 1:
        return " ".join(row.cells[table.left :])
    return row.cell(column)


def _seconds_in(table: Table, line: int, cell: str, unit: str | None) -> float:
    """Return the round trip in a cell, in seconds. `unit` applies unless the cell gives its own."""
    digits = cell
    if own_unit := _UNIT.search(cell):
        digits = cell[: own_unit.start()].rstrip()
        unit = own_unit[1]
    amount = table.number(digits)
    if amount is None or not 0 <= amount < math.inf:
        raise table.error(
            line,
            f"{shown(cell)} is not a round trip: a number, 0 or more. "
            "Mend it, or leave it empty if the packet was lost.",
        )
    if not unit:
        raise InputError(
            f'{table.path} does not give its unit. Name the column rtt_ms, or set latency.replay_unit = "ms".'
        )
    return amount * SECONDS[unit]


def _read_column(table: Table, column: int, unit: str | None) -> tuple[list[float], list[str]]:
    """Return the round trips of a column in seconds, and notes on the rows that were left out."""
    summaries = _summary_lines(table, column)
    first_line = table.head[0].line
    trips = []
    lost = 0
    for row in table.rows():
        if row.line in summaries:
            continue
        cell = _cell_of(table, row, column)
        if row.line == first_line:
            word = cell.strip("()[]").lower()
            if word in _UNIT_WORDS:  # loggers put a row of units under the header
                unit = unit or _UNIT_WORDS[word]
                continue
        if cell.lower() in _LOST:
            lost += 1
        else:
            trips.append(_seconds_in(table, row.line, cell, unit))

    notes = []
    if lost:
        notes.append(f"{lost:,} lost and left out")
    if summaries:
        example = summaries[min(summaries)]
        notes.append(f"{counted(len(summaries), 'summary row')} left out, such as {shown(example)}")
    return trips, notes


def _warn_of_a_last_sum(path: str, trips: list[float]) -> None:
    """Warn if the last round trip is the sum of the others. It is kept, since it may be no total after all."""
    *others, last = trips
    if len(others) >= 3 and last and math.isclose(last, sum(others)):
        log.warning("%s: the last round trip is the sum of the others. If it is a total, remove its row.", path)


def _from_table(path: str, text: str, wanted: str | None, unit: str | None) -> _RoundTrips:
    """Read the round trips in a table, from the column named `wanted` if one is."""
    table = _lay_out(path, text, wanted)
    if not table.head:
        raise InputError(f"{path} holds no round trips.")
    table.refuse_short_header()
    header = _column_names(table)
    column = _find_column(table, header, wanted)
    name = header[column] if header else ""
    trips, notes = _read_column(table, column, unit or _unit_in(name))
    if not trips:
        holder = f"the column {shown(name)}" if name else "it"
        raise InputError(f"{path}: {holder} holds no round trips.")
    _warn_of_a_last_sum(path, trips)
    if not unit:
        _warn_of_two_units(path, name)
    where = f", column {shown(name)}" if name else ""
    return _RoundTrips(trips, where, notes)


def _from_ping(path: str, text: str) -> _RoundTrips:
    """Read the round trips in the output of `ping`."""
    replies = ping.read_replies(text)
    if not replies.milliseconds:
        raise InputError(f"{path} is the output of ping, but holds no round trips: no reply gives a time.")
    notes = []
    if replies.lost:
        notes.append(f"{replies.lost:,} lost and left out")
    if replies.duplicates:
        notes.append(f"{counted(replies.duplicates, 'duplicate')} left out")
    if replies.bounded:
        notes.append(f"{replies.bounded:,} under 1 ms taken as {ping.BELOW_RESOLUTION} ms")
    trips = [time * SECONDS["ms"] for time in replies.milliseconds]
    return _RoundTrips(trips, " as the output of ping", notes)


def _from_file(path: str, column: str | None, unit: str | None) -> _RoundTrips:
    """Read a file as the output of `ping` if it looks so, unless its first line names the user's column."""
    text = plain_text(read_text(path, MAX_TABLE_BYTES, strict=False))
    if ping.is_ping_output(text):
        first_line, _, _ = text.lstrip().partition("\n")
        if not column or column not in first_line:
            return _from_ping(path, text)
    return _from_table(path, text, column, unit)


def read_round_trips(path: str, column: str | None, unit: str | None) -> list[float]:
    """Read round trips, and log their count and median.

    Args:
        path: A table, or the output of `ping`.
        column: The name of the table's column. None finds it.
        unit: The unit of the cells that give none. None takes it from the column's name.

    Returns:
        The round trips in seconds, without those that were lost.

    Raises:
        InputError: If the file is broken or unclear, or holds no round trips.
    """
    try:
        trips = _from_file(path, column, unit)
    except InputError as error:
        raise InputError(f"latency.replay: {error}") from None
    median_ms = statistics.median(trips.seconds) * 1000
    found = f"{counted(len(trips.seconds), 'round trip')}, median {median_ms:.4g} ms"
    log.info("Read %s%s: %s.", os.path.basename(path), trips.where, "; ".join([found, *trips.notes]))
    return trips.seconds
