"""Read measured round trips from a CSV file."""

import math
import re
from dataclasses import replace

from gridfas.common.settings import shown
from gridfas.errors import InputError, suggest
from gridfas.inputs.tables import Table
from gridfas.workflow.latency import SECONDS

_LIKELY_NAME = re.compile(r"rtt|round|latency|delay|ping", re.IGNORECASE)
_CELL = re.compile(r"(.*?)\s*(ms|us|µs|s)?")
_UNIT_GAP = re.compile(r"(?<=\d) (ms|us|µs|s)\b")
_UNIT_WORDS = {
    "s": "s",
    "sec": "s",
    "secs": "s",
    "seconds": "s",
    "ms": "ms",
    "msec": "ms",
    "milliseconds": "ms",
}
_UNIT_WORDS |= {"us": "us", "µs": "us", "usec": "us", "microseconds": "us"}


def _parsed(table: Table, cell: str) -> tuple[float | None, str | None]:
    amount, unit = _CELL.fullmatch(cell).groups()  # type: ignore[union-attr]
    return table.number(amount), unit


def _column(table: Table, header: list[str], wanted: str | None, width: int) -> int:
    if wanted is not None:
        if wanted not in header:
            raise InputError(f"{table.path} has no column '{wanted}'. {suggest(wanted, header)}")
        return header.index(wanted)
    likely = [i for i, name in enumerate(header) if _LIKELY_NAME.search(name)]
    if width > 1 and len(likely) != 1:
        names = ", ".join(header) or "they have no header; add one"
        raise InputError(f"{table.path} has several columns ({names}). Choose one with latency.replay_column.")
    return likely[0] if width > 1 else 0


def _read(path: str, wanted: str | None, unit: str | None) -> list[float]:
    table = Table.read(path)
    if table.delimiter is None:  # "12.5 ms" is one cell
        table = replace(
            table, rows=[(line, _UNIT_GAP.sub(r"\1", " ".join(cells)).split()) for line, cells in table.rows]
        )
    widths = [len(cells) for _, cells in table.rows]
    width = max(set(widths), key=lambda each: (widths.count(each), each))
    is_data = (
        len(cells) >= min(width, 2) and any(_parsed(table, c)[0] is not None for c in cells) for _, cells in table.rows
    )
    first = next((i for i, found in enumerate(is_data) if found), None)
    if first is None:
        raise InputError(f"{path} holds no round trips.")
    header = table.rows[first - 1][1] if first else []
    header = [" ".join(header)] if width == 1 and header else header
    column = _column(table, header, wanted, width)
    words = re.findall(r"[a-zµ]+", header[column].lower()) if header else []
    unit = unit or next((_UNIT_WORDS[word] for word in reversed(words) if word in _UNIT_WORDS), None)
    trips = []
    for line, cells in table.rows[first:]:
        cell = " ".join(cells) if width == 1 else cells[column] if column < len(cells) else ""
        amount, own_unit = _parsed(table, cell)
        if amount is None or not 0 <= amount < math.inf:
            raise table.error(line, f"{shown(cell)} is not a round trip: a number, 0 or more. Mend or remove the line.")
        if not (own_unit or unit):
            raise InputError(
                f'{path} does not give its unit. Name the column rtt_ms, or set latency.replay_unit = "ms".'
            )
        trips.append(amount * SECONDS[own_unit or unit or "s"])
    return trips


def read_round_trips(path: str, column: str | None, unit: str | None) -> list[float]:
    """In seconds."""
    try:
        return _read(path, column, unit)
    except InputError as error:
        raise InputError(f"latency.replay: {error}") from None
