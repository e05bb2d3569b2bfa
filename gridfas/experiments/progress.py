"""How far an experiment has got: a bar in a terminal, a line in a notebook, and now and then a note elsewhere."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

log = logging.getLogger("gridfas")

_NOTEBOOK_SECONDS, _NOTE_SECONDS = 0.5, 30.0


@contextmanager
def each_note_once() -> Iterator[None]:
    """Every case would say again what it has read, or warn of the same thing. Notices of waiting do repeat."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        known = len(said)
        said.add(message := record.getMessage())
        return len(said) > known or message.startswith("Waiting")

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


@contextmanager
def counting_runs(done: int, total: int, wanted: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the number of runs that have ended."""
    console = Console(stderr=True)
    if wanted and console.file.isatty() and not console.is_jupyter:
        columns = (TextColumn("{task.completed:,} of {task.total:,} runs"), BarColumn(), TimeRemainingColumn())
        with Progress(*columns, TextColumn("left"), console=console, transient=True, refresh_per_second=4) as bar:
            task = bar.add_task("", total=total, completed=done)
            yield lambda ended: bar.update(task, completed=ended)
        return
    pause = _NOTEBOOK_SECONDS if console.is_jupyter else _NOTE_SECONDS
    due = time.monotonic() + pause

    def show(ended: int) -> None:
        nonlocal due
        if wanted and (time.monotonic() >= due or (console.is_jupyter and ended == total)):
            due, line = time.monotonic() + pause, f"{ended:,} of {total:,} runs"
            print(f"\r{line}", end="\n" * (ended == total), flush=True) if console.is_jupyter else log.info(line)

    yield show
