"""What a run shows as it goes. Notes go everywhere. The bar is for terminals and notebooks only."""

import io
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, TextColumn, TimeRemainingColumn
from rich.progress import Progress as Bar

from gridfas.runtime.driver import Progress

_WIDTH = 90


@contextmanager
def notes_shown(wanted: bool) -> Iterator[None]:
    """Print the notes of the `gridfas` logger, which Python's default level would hide from scripts and notebooks.

    Warnings go their usual way. So do notes, if the program has given that logger a level or already handles them.
    """
    log = logging.getLogger("gridfas")
    if not wanted or log.level != logging.NOTSET or (log.isEnabledFor(logging.INFO) and log.hasHandlers()):
        yield
        return
    in_notebook = Console().is_jupyter

    def print_if_note(record: logging.LogRecord) -> bool:
        if record.levelno > logging.INFO:
            return True
        # A notebook shows standard error as an alarm. Either stream is looked up now, since a bar replaces it.
        print(record.getMessage(), file=sys.stdout if in_notebook else sys.stderr)
        return False

    log.setLevel(logging.INFO)
    log.addFilter(print_if_note)
    try:
        yield
    finally:
        log.removeFilter(print_if_note)
        log.setLevel(logging.NOTSET)


@contextmanager
def notes_hidden() -> Iterator[None]:
    """For one run among many, whose tile would mean nothing to the reader. Warnings still show."""
    log = logging.getLogger("gridfas")
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(level)


@contextmanager
def progress_bar(until: float, wanted: bool) -> Iterator[Callable[[Progress], None]]:
    """Yield a function that shows a run's progress, if that is wanted and somebody can see it."""
    console = Console(stderr=True)
    if not (wanted and (console.is_jupyter or console.file.isatty())):
        yield lambda _: None
        return
    columns = (
        TextColumn("time {task.completed:.6g} of {task.total:g}"),
        BarColumn(),
        TextColumn("{task.fields[rate]}"),
        TimeRemainingColumn(),
        TextColumn("left"),
    )
    bar = Bar(*columns, console=console, transient=True, refresh_per_second=4)
    plain = Console(file=io.StringIO(), record=True, width=_WIDTH, force_jupyter=False, color_system=None)
    first: list[Progress] = []
    next_line = [0.0]

    def show(progress: Progress) -> None:
        if not first:
            first.append(progress)
            starting.stop()
            bar.add_task("", total=until, completed=int(progress.mean_time), rate="")
            if not console.is_jupyter:
                bar.start()
        seconds = progress.seconds - first[0].seconds
        rate = f"{(progress.events - first[0].events) / seconds / 1e6:,.1f} M events/s" if seconds else ""
        completed = float(f"{progress.mean_time:.4g}")
        bar.update(bar.task_ids[0], completed=completed, rate=rate if progress.workers else "waiting for workers")
        if console.is_jupyter and time.monotonic() >= next_line[0]:  # a live bar would need ipywidgets
            next_line[0] = time.monotonic() + 0.5
            plain.print(bar.get_renderable())
            print(f"\r{plain.export_text().strip():{_WIDTH}}", end="", flush=True)

    starting = console.status("Getting ready. A model's first run compiles it.", refresh_per_second=4)
    try:
        if not console.is_jupyter:
            starting.start()
        yield show
    finally:
        starting.stop()
        bar.stop()
        if next_line[0]:
            print(f"\r{'':{_WIDTH}}\r", end="", flush=True)
