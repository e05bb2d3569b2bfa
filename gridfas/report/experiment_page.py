"""The report of an experiment."""

import json
from collections import defaultdict
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from gridfas.report.curves import add_sweep_curves
from gridfas.report.page import Page, house_style, new_figure
from gridfas.store import journal
from gridfas.store.journal import Entry

_DELAY = "latency.delay"
_POOLED = (_DELAY, "seed", "latency.seed")
_MOST_CURVES, _MOST_ROWS, _MOST_PROBLEMS = 12, 500, 20


def _spelled(value: Any) -> str:
    return value if isinstance(value, str) else "default" if value is None else json.dumps(value, ensure_ascii=False)


def _series(entries: list[Entry]) -> dict[str, dict[float, list[Entry]]]:
    """Runs by label and by delay. Seeds and repeats are pooled; a label leaves out what is usual."""
    keys = [key for key in dict.fromkeys(key for entry in entries for key in entry.settings) if key not in _POOLED]
    values = {key: [_spelled(entry.settings.get(key)) for entry in entries] for key in keys}
    varied = [key for key in keys if len(set(values[key])) > 1 and key != "schedule.scheme"]
    series: dict[str, dict[float, list[Entry]]] = defaultdict(lambda: defaultdict(list))
    for i, entry in enumerate(entries):
        label = ", ".join([entry.scheme, *(f"{key.rpartition('.')[2]} {values[key][i]}" for key in varied)])
        series[label][entry.delay].append(entry)
    return {label: dict(sorted(by_delay.items())) for label, by_delay in series.items()}


def _seconds(entries: list[Entry]) -> float:
    return median(entry.seconds for entry in entries)


def slowdowns(entries: list[Entry]) -> list[float | None]:
    """Each run's time over the median of its like without delay, if there is one."""
    baselines = {
        entry.run: _seconds(by_delay[0.0])
        for by_delay in _series(entries).values()
        if 0.0 in by_delay
        for runs in by_delay.values()
        for entry in runs
    }
    return [entry.seconds / baselines[entry.run] if entry.run in baselines else None for entry in entries]


def least_slowdown(baseline: list[Entry], delay: np.ndarray) -> np.ndarray:
    """One tile's chain of tasks and exchanges cannot be shortened, however well the rest is hidden."""
    first = baseline[0]
    return np.maximum(1.0, min(first.cores / first.tiles, 1) + (first.phases - 1) * delay / _seconds(baseline))


def _with_spread(axes: Axes, samples: dict[float, list[float]], **style: Any) -> ErrorbarContainer:
    middle, low, high = (np.array([pick(values) for values in samples.values()]) for pick in (median, min, max))
    return axes.errorbar(
        list(samples), middle, [middle - low, high - middle], marker="o", markersize=4, capsize=2, **style
    )


def slowdown_figure(entries: list[Entry]) -> Figure:
    """The slowdown and the rate of each series of runs, against the delay."""
    figure = new_figure(9.5, 3.8)
    slow, fast = figure.subplots(1, 2)
    for label, by_delay in list(_series(entries).items())[:_MOST_CURVES]:
        rates = {delay: [run.events / run.seconds / 1e6 for run in runs] for delay, runs in by_delay.items()}
        colour = _with_spread(fast, rates, label=label).lines[0].get_color()
        if 0.0 in by_delay:
            base, delays = _seconds(by_delay[0.0]), np.linspace(0, max(by_delay), 200)
            _with_spread(slow, {d: [run.seconds / base for run in runs] for d, runs in by_delay.items()}, color=colour)
            slow.plot(delays, least_slowdown(by_delay[0.0], delays), color=colour, linestyle=":", linewidth=1.2)
    fast.plot([], [], color="black", linestyle=":", label="bound")
    for axes, name in ((slow, "slowdown: wall time / that without delay"), (fast, "M events/s")):
        axes.set(xlabel="delay on every exchange (s)", ylabel=name, yscale="log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5) if axes is slow else (1, 2, 5)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(axis="y", color="#eee")
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def _add_results(page: Page, folder: Path) -> None:
    if not (folder / journal.RESULTS).is_dir():
        return
    results = journal.read_results(folder)
    for failure in results.attrs.get("failed", "").splitlines()[:_MOST_PROBLEMS]:
        page.text(failure)
    add_sweep_curves(page, results)


def write_experiment_report(folder: Path, path: Path) -> None:
    """Write the report of an experiment's folder."""
    entries, page = journal.read(folder), Page(f"Experiment: {folder.name}")
    compared, problems = journal.disagreements(entries)
    verdict = "Some differ:" if problems else "All are identical." if compared else "No two runs share their physics."
    page.text(f"{len(entries):,} runs. {compared:,} saved states and event counts were compared across them. {verdict}")
    for problem in problems[:_MOST_PROBLEMS]:
        page.text(problem)
    with house_style():
        _add_results(page, folder)
    if len({entry.delay for entry in entries}) > 1:
        page.heading("Slowdown against delay")
        with house_style():
            page.figure(
                slowdown_figure(entries),
                "Slowdown and rate against delay. Points are medians and bars span the repeats and seeds. A dotted "
                "line is the least slowdown possible with that many tiles and phases.",
            )
    page.heading("Speed")
    rows = [
        (
            label,
            f"{delay:g}",
            len(runs),
            f"{runs[0].phases:,}",
            f"{_seconds(runs):.2f} ({min(r.seconds for r in runs):.2f} to {max(r.seconds for r in runs):.2f})",
            f"{_seconds(runs) / _seconds(by_delay[0.0]):.2f}" if 0.0 in by_delay else "",
            f"{median(run.events / run.seconds for run in runs) / 1e6:,.1f}",
            f"{median(run.kernel_cpu / run.seconds / run.cores for run in runs):.0%}",
        )
        for label, by_delay in _series(entries).items()
        for delay, runs in by_delay.items()
    ]
    header = ("Case", "Delay (s)", "Runs", "Phases", "Seconds", "Slowdown", "M events/s", "Busy (CPU)")
    page.table(rows[:_MOST_ROWS], header)
    page.write(path)
