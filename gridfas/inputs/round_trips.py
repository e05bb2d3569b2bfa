"""Read measured round trips from a table, or from the output of `ping`."""

import logging
import math
import os
import re
import statistics
from dataclasses import replace
from functools import partial

from gridfas.common.files import read_text
from gridfas.common.settings import shown
from gridfas.errors import InputError, counted, suggest
from gridfas.inputs import ping
from gridfas.inputs.cells import plain_text
from gridfas.inputs.tables import MAX_TABLE_BYTES, Hints, Table
from gridfas.workflow.quantities import SECONDS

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
_LOST = ("", "na", "nan", "n/a", "null")  # as pandas, R, NumPy, people and databases write a missing value
_SUMMARY = re.compile(
    r"(?:(?:\S+ )?(?:sub)?totals?|sum|average|avg|mean|median|minimum|maximum|stdev|stddev|summe|gesamt|mittelwert"
    r"|somme|moyenne|(?P<short>min|max|count|std|sd))(?: of .*| rtt| latency| \(\w+\))?[.:]?",
    re.IGNORECASE,
)

Trips = tuple[list[float], str, list[str]]  # in seconds, where they were found, and what else to say of them


def _is_likely(name: str) -> bool:
    return bool(_LIKELY_NAME.search(name)) and not _NOT_A_TIME.search(name.lower())


def _unit_in(name: str) -> str | None:
    words = re.findall(r"[a-zµμ]+", name.lower())
    return next((_UNIT_WORDS[word] for word in reversed(words) if word in _UNIT_WORDS), None)


def _names_columns(cells: list[str]) -> bool:
    """Tell whether a row names both a counter and the round trips, as `seq rtt_ms` does."""
    return any(map(_is_likely, cells)) and any(_NOT_A_TIME.search(cell.lower()) for cell in cells)


def _is_header(rough: Table, wanted: str | None, cells: list[str]) -> bool:
    """Recognise a header by its names, given the table as it was laid out without them."""
    if rough.width == 1:
        lone = len(cells) == 1 and _is_likely(cells[0]) and bool(_unit_in(cells[0]))
        return lone or (len(cells) > 1 and _names_columns(cells))
    named = wanted in cells or (any(map(_is_likely, cells)) and not any(cell[:1].isdigit() for cell in cells))
    return named and (len(cells) >= rough.width if rough.delimiter else len(cells) == rough.width)


def _table(path: str, text: str, wanted: str | None) -> Table:
    rough = Table(path, text, Hints(unit=_UNIT)).as_one_column()
    if rough.delimiter is None:
        top = " ".join(rough.above[-1].cells) if rough.above else ""
        # Where all packets were lost, only the header may show the delimiter.
        mark = next((mark for mark in ";," if mark in top and _names_columns(top.split(mark))), None)
        text = _UNIT_GAP.sub("", text)  # "12.5 ms" is one cell, and so is "RTT (ms)"
        rough = Table(path, text, replace(rough.hints, delimiter=mark))
    return Table(path, text, replace(rough.hints, is_header=partial(_is_header, rough, wanted)))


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


def _summary_lines(table: Table, column: int) -> dict[int, str]:
    """Return the label of each row that sums up the others, such as `Total` or `Mean`, by its line."""
    summaries = {}
    has_data = False
    has_names = False
    for line, cells in table.rows():
        label = next((cell for at, cell in enumerate(cells) if cell and at != column), "")
        if summary := _SUMMARY.fullmatch(label):
            summaries[line] = summary
        else:
            has_data = True
            has_names = has_names or label[:1].isalpha()
    labels = {line: summary[0] for line, summary in summaries.items()}
    may_be_a_name = has_names and len(set(labels.values())) == 1 and all(each["short"] for each in summaries.values())
    return labels if has_data and not may_be_a_name else {}  # a host may be called max


def _warn_of_a_last_sum(path: str, trips: list[float]) -> None:
    """Warn of a total without a known label. It is kept, since it may be a round trip after all."""
    if len(trips) > 3 and trips[-1] and math.isclose(trips[-1], sum(trips[:-1])):
        log.warning("%s: the last round trip is the sum of the others. If it is a total, remove its row.", path)


def _from_table(path: str, text: str, wanted: str | None, unit: str | None) -> Trips:
    table = _table(path, text, wanted)
    if not table.head:
        raise InputError(f"{path} holds no round trips.")
    table.refuse_short_header()
    header = _header(table)
    column = _column(table, header, wanted)
    name = header[column] if header else ""
    unit = unit or _unit_in(name)
    trips, lost = [], 0
    summaries = _summary_lines(table, column)
    for row in table.rows():
        if row.line in summaries:
            continue
        cell = " ".join(row.cells[table.left :]) if table.width - table.left == 1 else row.cell(column)
        if table.width > 1 and _is_shifted(table, len(row.cells), column):
            raise table.error(row.line, f"expected {table.width} columns, not {shown(row.cells)}. Mend the line.")
        if row.line == table.head[0].line and (below_name := _UNIT_WORDS.get(cell.strip("()[]").lower())):
            unit = unit or below_name  # loggers put a row of units under the header
            continue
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
    _warn_of_a_last_sum(path, trips)
    notes = [f"{lost:,} lost and left out"] if lost else []
    if summaries:
        notes.append(f"{counted(len(summaries), 'summary row')} left out, such as {shown(summaries[min(summaries)])}")
    return trips, f", column {shown(name)}" if name else "", notes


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
