"""Show how far an experiment has got: by a bar in a terminal, a line in a notebook, and elsewhere by rare notes."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from gridfas.runtime.waiting import is_notice

log = logging.getLogger("gridfas")

# The least time between two updates.
_NOTEBOOK_SECONDS = 0.5
_NOTE_SECONDS = 30.0

ShowCount = Callable[[int], None]
"""Shows the number of runs that have ended."""


@contextmanager
def each_note_once() -> Iterator[None]:
    """Drop log messages that were shown before, since every case would say the same. Notices of waiting do repeat."""
    said: set[str] = set()

    def is_wanted(record: logging.LogRecord) -> bool:
        """Tell whether a message is new or is a notice of waiting, and remember it."""
        message = record.getMessage()
        is_new = message not in said
        said.add(message)
        return is_new or is_notice(record)

    log.addFilter(is_wanted)
    try:
        yield
    finally:
        log.removeFilter(is_wanted)


@contextmanager
def counting_runs(done: int, total: int, wanted: bool) -> Iterator[ShowCount]:
    """Yield a function that shows how many of `total` runs have ended, of which `done` had before the start."""
    console = Console(stderr=True)
    if not wanted:
        yield lambda ended: None
    elif console.is_jupyter:
        yield _line_in_a_notebook(total)
    elif console.file.isatty():
        with _bar(console) as bar:
            task = bar.add_task("", total=total, completed=done)
            yield lambda ended: bar.update(task, completed=ended)
    else:
        yield _rare_notes(total)


def _bar(console: Console) -> Progress:
    """Make a bar that counts runs, and vanishes at the end."""
    return Progress(
        TextColumn("{task.completed:,} of {task.total:,} runs"),
        BarColumn(),
        TimeRemainingColumn(),
        TextColumn("left"),
        console=console,
        transient=True,
        refresh_per_second=4,
    )


def _line_in_a_notebook(total: int) -> ShowCount:
    """Return a function that rewrites one line of output. A live bar would need ipywidgets."""
    timer = _Timer(_NOTEBOOK_SECONDS)

    def show(ended: int) -> None:
        """Print the count over the last one if that is due, and end the line once all runs have ended."""
        line = f"\r{ended:,} of {total:,} runs"
        if ended == total:
            print(line, flush=True)
        elif timer.has_elapsed():
            print(line, end="", flush=True)

    return show


def _rare_notes(total: int) -> ShowCount:
    """Return a function that logs the count now and then, as suits a log file."""
    timer = _Timer(_NOTE_SECONDS)

    def show(ended: int) -> None:
        """Log the count, if a note is due."""
        if timer.has_elapsed():
            log.info(f"{ended:,} of {total:,} runs")

    return show


class _Timer:
    """Lets something happen at most once in so many seconds."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._due = time.monotonic() + seconds

    def has_elapsed(self) -> bool:
        """Tell whether the time is up, and if so start it again."""
        now = time.monotonic()
        if now < self._due:
            return False
        self._due = now + self._seconds
        return True
