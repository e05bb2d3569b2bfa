"""Read measured round trips from a table, or from the output of `ping`."""

import logging
import math
import os
import re
import statistics
from dataclasses import replace

from gridfas.common.files import read_text
from gridfas.common.settings import shown
from gridfas.errors import InputError, counted, suggest
from gridfas.inputs import ping
from gridfas.inputs.cells import plain_text
from gridfas.inputs.tables import MAX_TABLE_BYTES, Hints, Table
from gridfas.workflow.latency import SECONDS

log = logging.getLogger("gridfas")

_LIKELY_NAME = re.compile(r"rtt|round|latency|delay|ping", re.IGNORECASE)
_NOT_A_TIME = re.compile(r"(?<![a-z])(seq|sequence|id|no|nr|number|count|index|loss|lost|bytes|ttl)(?![a-z])|#")
_UNIT = re.compile(r" ?(ms|us|µs|μs|s)$")
_UNIT_GAP = re.compile(r"(?<=\d) (?=(ms|us|µs|μs|s)\b)|(?<=\w) (?=[(\[]\w{1,12}[)\]])")
_UNIT_WORDS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microseconds"), "us"),
}
_LOST = ("", "na", "nan")  # as pandas, R and NumPy write a missing value

Trips = tuple[list[float], str, list[str]]  # in seconds, where they were found, and what else to say of them


def _is_likely(name: str) -> bool:
    return bool(_LIKELY_NAME.search(name)) and not _NOT_A_TIME.search(name.lower())


def _names_columns(cells: list[str]) -> bool:
    """Tell whether a row names both a counter and the round trips, as `seq rtt_ms` does."""
    return any(map(_is_likely, cells)) and any(_NOT_A_TIME.search(cell.lower()) for cell in cells)


def _table(path: str, text: str, wanted: str | None) -> Table:
    hints = Hints(unit=_UNIT)
    table = Table(path, text, hints).as_one_column()
    if table.delimiter is None and table.above:  # where all packets were lost, only the header shows the delimiter
        top = " ".join(table.above[-1].cells)
        hints = replace(
            hints, delimiter=next((mark for mark in ";," if _names_columns(top.split(mark)) and mark in top), None)
        )

    def is_header(cells: list[str]) -> bool:
        named = wanted in cells or (any(map(_is_likely, cells)) and not any(cell[:1].isdigit() for cell in cells))
        fits = len(cells) == table.width if spaced else len(cells) >= table.width
        return named and len(cells) > 1 and (fits or (table.width == 1 and _names_columns(cells)))

    if table.hints.delimiter:
        return table
    if spaced := not (table.delimiter or hints.delimiter):  # "12.5 ms" is one cell, and so is "RTT (ms)"
        text = _UNIT_GAP.sub("", text)
        table = Table(path, text, hints)
    return Table(path, text, replace(hints, is_header=is_header))


def _header(table: Table) -> list[str]:
    if table.width - table.left == 1 and table.above:  # the name of a lone column may hold spaces
        return [""] * table.left + [" ".join(table.above[-1].cells).strip()]
    return table.header


def _column(table: Table, header: list[str], wanted: str | None) -> int:
    if wanted is not None:
        for name in (wanted, _UNIT_GAP.sub("", wanted)):
            if name in header:
                return header.index(name)
        raise InputError(f"{table.path} has no column '{wanted}'. {suggest(wanted, filter(None, header))}")
    columns = range(table.left + table.has_row_names, table.width)
    if len(columns) == 1:
        return columns[0]
    likely = [at for at, name in enumerate(header) if _is_likely(name)]
    if len(likely) != 1:
        names = ", ".join(filter(None, header)) or "they have no header; add one"
        raise InputError(f"{table.path} has several columns ({names}). Choose one with latency.replay_column.")
    return likely[0]


def _is_shifted(table: Table, length: int, column: int) -> bool:
    """Tell whether a decimal comma or a gap between spaces may have moved a row's cells to other columns."""
    if table.delimiter is None:
        return column < length < table.width and table.numeric[column + 1]
    return table.delimiter == "," and length > table.width


def _from_table(path: str, text: str, wanted: str | None, unit: str | None) -> Trips:
    table = _table(path, text, wanted)
    if not table.head:
        raise InputError(f"{path} holds no round trips.")
    table.refuse_short_header()
    header = _header(table)
    column = _column(table, header, wanted)
    name = header[column] if header else ""
    words = re.findall(r"[a-zµμ]+", name.lower())
    unit = unit or next((_UNIT_WORDS[word] for word in reversed(words) if word in _UNIT_WORDS), None)
    trips, lost = [], 0
    for row in table.rows():
        cell = " ".join(row.cells[table.left :]) if table.width - table.left == 1 else row.cell(column)
        if table.width > 1 and _is_shifted(table, len(row.cells), column):
            raise table.error(row.line, f"expected {table.width} columns, not {shown(row.cells)}. Mend the line.")
        if cell.lower() in _LOST:
            lost += 1
            continue
        own_unit = _UNIT.search(cell)
        amount = table.number(cell[: own_unit.start()].rstrip() if own_unit else cell)
        if amount is None or not 0 <= amount < math.inf:
            problem = f"{shown(cell)} is not a round trip: a number, 0 or more."
            raise table.error(row.line, f"{problem} Mend it, or leave it empty if the packet was lost.")
        if not (known := own_unit[1] if own_unit else unit):
            raise InputError(
                f'{path} does not give its unit. Name the column rtt_ms, or set latency.replay_unit = "ms".'
            )
        trips.append(amount * SECONDS[known])
    if not trips:
        raise InputError(f"{path}: {f'the column {shown(name)}' if name else 'it'} holds no round trips.")
    return trips, f", column {shown(name)}" if name else "", [f"{lost:,} lost and left out"] * bool(lost)


def _from_ping(path: str, text: str) -> Trips:
    replies = ping.read_replies(text)
    if not replies.milliseconds:
        raise InputError(f"{path} is the output of ping, but holds no round trips: no reply gives a time.")
    notes = {
        f"{replies.lost:,} lost and left out": replies.lost,
        f"{counted(replies.duplicates, 'duplicate')} left out": replies.duplicates,
        f"{replies.bounded:,} under 1 ms taken as {ping.BELOW_RESOLUTION} ms": replies.bounded,
    }
    trips = [time * SECONDS["ms"] for time in replies.milliseconds]
    return trips, " as the output of ping", [note for note, count in notes.items() if count]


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
        text = plain_text(read_text(path, MAX_TABLE_BYTES, strict=False))
        is_ping = ping.is_ping_output(text) and not (column and column in text.lstrip().partition("\n")[0])
        trips, place, notes = _from_ping(path, text) if is_ping else _from_table(path, text, column, unit)
    except InputError as error:
        raise InputError(f"latency.replay: {error}") from None
    found = f"{counted(len(trips), 'round trip')}, median {statistics.median(trips) * 1000:.4g} ms"
    log.info("Read %s%s: %s.", os.path.basename(path), place, "; ".join([found, *notes]))
    return trips
