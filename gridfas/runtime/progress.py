"""Show how a run is going. Notes are printed everywhere, and the bar only in terminals and notebooks."""

import io
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from gridfas.runtime.driver import RunProgress

_REFRESHES_A_SECOND = 4
_NOTEBOOK_WIDTH = 90  # characters
_NOTEBOOK_SECONDS = 0.5  # between two printings of the bar


@contextmanager
def notes_shown(wanted: bool) -> Iterator[None]:
    """Print the notes of the `gridfas` logger, which Python's default level would hide from scripts and notebooks.

    Warnings go their usual way. So do notes, if the program has given that logger a level or already handles them.
    """
    log = logging.getLogger("gridfas")
    has_own_level = log.level != logging.NOTSET
    is_handled = log.isEnabledFor(logging.INFO) and log.hasHandlers()
    if not wanted or has_own_level or is_handled:
        yield
        return
    in_notebook = Console().is_jupyter

    def print_if_note(record: logging.LogRecord) -> bool:
        """Print a note and keep it from the handlers. Let a warning pass on to them."""
        if record.levelno > logging.INFO:
            return True
        # A notebook shows standard error as an alarm. Either stream is looked up now, since a bar replaces it.
        stream = sys.stdout if in_notebook else sys.stderr
        print(record.getMessage(), file=stream)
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
    """Hide the notes of the `gridfas` logger, but not its warnings.

    This is for one run among many, whose notes, such as its tile, would mean nothing to the reader.
    """
    log = logging.getLogger("gridfas")
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(level)


@contextmanager
def progress_bar(until: float, wanted: bool) -> Iterator[Callable[[RunProgress], None]]:
    """Yield a function that shows a run's progress, if that is wanted and somebody can see it."""
    console = Console(stderr=True)
    is_visible = console.is_jupyter or console.file.isatty()
    if not (wanted and is_visible):
        yield lambda _: None
        return
    bar = _RunBar(console, until)
    try:
        bar.open()
        yield bar.show
    finally:
        bar.close()


class _RunBar:
    """Draws the bar of one run, which ends at the simulated time `until`.

    A terminal gets a spinner and then a live bar. A notebook gets the bar as a line of text that is printed over
    again, since a live bar would need ipywidgets.
    """

    def __init__(self, console: Console, until: float) -> None:
        self._until = until
        self._in_notebook = console.is_jupyter
        self._spinner = console.status(
            "Getting ready. A model's first run compiles it.", refresh_per_second=_REFRESHES_A_SECOND
        )
        self._bar = Progress(
            TextColumn("time {task.completed:.6g} of {task.total:g}"),
            BarColumn(),
            TextColumn("{task.fields[rate]}"),
            TimeRemainingColumn(),
            TextColumn("left"),
            console=console,
            transient=True,
            refresh_per_second=_REFRESHES_A_SECOND,
        )
        self._text_console = Console(
            file=io.StringIO(), record=True, width=_NOTEBOOK_WIDTH, force_jupyter=False, color_system=None
        )
        self._first_report: RunProgress | None = None
        self._next_line = 0.0  # when a notebook's line is next due, or 0 if none has been printed

    def open(self) -> None:
        """Show a terminal that the run is getting ready."""
        if not self._in_notebook:
            self._spinner.start()

    def show(self, progress: RunProgress) -> None:
        """Bring the bar up to date. The first call puts it in the place of the spinner."""
        if self._first_report is None:
            self._first_report = progress
            self._spinner.stop()
            self._bar.add_task("", total=self._until, completed=int(progress.mean_time), rate="")
            if not self._in_notebook:
                self._bar.start()
        rounded_time = float(f"{progress.mean_time:.4g}")
        rate = _describe_rate(self._first_report, progress)
        self._bar.update(self._bar.task_ids[0], completed=rounded_time, rate=rate)
        if self._in_notebook and time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _NOTEBOOK_SECONDS
            self._print_as_text()

    def close(self) -> None:
        """Remove whatever has been drawn."""
        self._spinner.stop()
        self._bar.stop()
        if self._next_line:
            print(f"\r{'':{_NOTEBOOK_WIDTH}}\r", end="", flush=True)

    def _print_as_text(self) -> None:
        """Print the bar over the line that was printed last."""
        self._text_console.print(self._bar.get_renderable())
        line = self._text_console.export_text().strip()
        print(f"\r{line:{_NOTEBOOK_WIDTH}}", end="", flush=True)


def _describe_rate(first: RunProgress, latest: RunProgress) -> str:
    """Return the text beside the bar: the events a second between two reports, or that the run has no worker."""
    if not latest.workers:
        return "waiting for workers"
    seconds = latest.seconds - first.seconds
    if not seconds:
        return ""
    events = latest.events - first.events
    return f"{events / seconds / 1e6:,.1f} M events/s"
