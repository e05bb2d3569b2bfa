"""A progress bar for terminals and notebooks. It is silent when piped."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, TextColumn, TimeRemainingColumn
from rich.progress import Progress as Bar

from gridfas.runtime.driver import Progress


@contextmanager
def progress_bar(until: float, wanted: bool) -> Iterator[Callable[[Progress], None]]:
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
    first: list[Progress] = []

    def show(progress: Progress) -> None:
        if not first:
            first.append(progress)
            bar.add_task("", total=until, completed=int(progress.mean_time), rate="")
            bar.start()
        seconds = progress.seconds - first[0].seconds
        rate = f"{(progress.events - first[0].events) / seconds / 1e6:,.1f} M events/s" if seconds else ""
        completed = float(f"{progress.mean_time:.4g}")
        bar.update(bar.task_ids[0], completed=completed, rate=rate if progress.workers else "waiting for workers")

    try:
        yield show
    finally:
        bar.stop()
