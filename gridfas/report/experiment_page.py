"""Write the report of an experiment: whether its runs agree, its observables, and its speed against the delay.

For speed, runs are grouped into *cases*. The runs of a case differ only in their delay, seed and repeat. Those without
a delay are its *baseline*.
"""

import json
from collections import defaultdict
from pathlib import Path
from statistics import median

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from matplotlib.typing import ColorType

from gridfas.report.curves import add_sweep_curves
from gridfas.report.page import Page, house_style, new_figure, use_plain_numbers
from gridfas.store import journal
from gridfas.store.journal import Entry

_POOLED_KEYS = ("latency.delay", "seed", "latency.seed")  # runs that differ only in these belong to one case
_MOST_CURVES = 12
_MOST_ROWS = 500
_MOST_PROBLEMS = 20
_SPEED_COLUMNS = ("Case", "Delay (s)", "Runs", "Phases", "Seconds", "Slowdown", "M events/s", "Busy (CPU)")

RunsByDelay = dict[float, list[Entry]]


def _setting_text(entry: Entry, key: str) -> str:
    """Return the value that a run has for a swept key, as a label shows it."""
    value = entry.settings.get(key)
    if value is None:
        return "default"
    if isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False)


def _distinguishing_keys(entries: list[Entry]) -> list[str]:
    """Return the swept keys that tell cases apart, besides the scheme. A key with one value in all runs does not."""
    swept = dict.fromkeys(key for entry in entries for key in entry.settings)
    keys = []
    for key in swept:
        values = {_setting_text(entry, key) for entry in entries}
        if len(values) > 1 and key not in (*_POOLED_KEYS, "schedule.scheme"):
            keys.append(key)
    return keys


def _cases(entries: list[Entry]) -> dict[str, RunsByDelay]:
    """Group runs by the label of their case, such as "fas, tile 64", and within a case by rising delay."""
    keys = _distinguishing_keys(entries)
    cases: dict[str, RunsByDelay] = defaultdict(lambda: defaultdict(list))
    for entry in entries:
        label = entry.scheme
        for key in keys:
            short_name = key.rpartition(".")[2]
            label += f", {short_name} {_setting_text(entry, key)}"
        cases[label][entry.delay].append(entry)
    return {label: dict(sorted(by_delay.items())) for label, by_delay in cases.items()}


def _median_seconds(entries: list[Entry]) -> float:
    """Return the median wall time of some runs."""
    return median(entry.seconds for entry in entries)


def slowdowns(entries: list[Entry]) -> list[float | None]:
    """Return each run's wall time over the median time of its case without delay, or None if there is no such run."""
    slowdown_of = {}
    for by_delay in _cases(entries).values():
        if 0.0 not in by_delay:
            continue
        baseline_seconds = _median_seconds(by_delay[0.0])
        for runs in by_delay.values():
            for entry in runs:
                slowdown_of[entry.run] = entry.seconds / baseline_seconds
    return [slowdown_of.get(entry.run) for entry in entries]


def least_slowdown(baseline: list[Entry], delay: np.ndarray) -> np.ndarray:
    """Return the least slowdown that a case can have at each delay, given its runs without one.

    One tile's chain of tasks and exchanges cannot be shortened, however well the rest is hidden.
    """
    first = baseline[0]
    # Both parts of the chain are in units of the baseline's wall time.
    computing = min(first.cores / first.tiles, 1)
    waiting = (first.phases - 1) * delay / _median_seconds(baseline)
    return np.maximum(1.0, computing + waiting)


def _plot_medians(
    axes: Axes,
    samples: dict[float, list[float]],
    *,
    label: str | None = None,
    colour: ColorType | None = None,
) -> ColorType:
    """Plot the median of the samples at each delay, with a bar over their range, and return the colour."""
    middle = np.array([median(values) for values in samples.values()])
    low = np.array([min(values) for values in samples.values()])
    high = np.array([max(values) for values in samples.values()])
    drawn = axes.errorbar(
        list(samples),
        middle,
        yerr=[middle - low, high - middle],
        marker="o",
        markersize=4,
        capsize=2,
        label=label,
        color=colour,
    )
    return drawn.lines[0].get_color()


def _plot_slowdown(axes: Axes, by_delay: RunsByDelay, colour: ColorType) -> None:
    """Plot the slowdown of a case that has a baseline, and dot the least that it could be."""
    baseline = by_delay[0.0]
    baseline_seconds = _median_seconds(baseline)
    ratios = {}
    for delay, runs in by_delay.items():
        ratios[delay] = [run.seconds / baseline_seconds for run in runs]
    _plot_medians(axes, ratios, colour=colour)
    delays = np.linspace(0, max(by_delay), 200)
    axes.plot(delays, least_slowdown(baseline, delays), color=colour, linestyle=":", linewidth=1.2)


def _set_up_delay_axes(axes: Axes, name: str, ticks: tuple[float, ...]) -> None:
    """Label a panel of `name` against the delay. Its scale is logarithmic, with `ticks` in each power of ten."""
    axes.set(xlabel="delay on every exchange (s)", ylabel=name, yscale="log")
    axes.yaxis.set_major_locator(LogLocator(subs=ticks))
    use_plain_numbers(axes.yaxis)
    axes.grid(axis="y", color="#eee")


def slowdown_figure(entries: list[Entry]) -> Figure:
    """Draw the slowdown and the rate of events of each case against the delay."""
    figure = new_figure(9.5, 3.8)
    slowdown_axes, rate_axes = figure.subplots(1, 2)
    for label, by_delay in list(_cases(entries).items())[:_MOST_CURVES]:
        rates = {}
        for delay, runs in by_delay.items():
            rates[delay] = [run.events / run.seconds / 1e6 for run in runs]
        colour = _plot_medians(rate_axes, rates, label=label)
        if 0.0 in by_delay:
            _plot_slowdown(slowdown_axes, by_delay, colour)
    rate_axes.plot([], [], color="black", linestyle=":", label="bound")  # only for the legend
    _set_up_delay_axes(slowdown_axes, "slowdown: wall time / that without delay", ticks=(1, 1.5, 2, 3, 5))
    _set_up_delay_axes(rate_axes, "M events/s", ticks=(1, 2, 5))
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def _add_agreement(page: Page, entries: list[Entry]) -> None:
    """Say whether runs with the same physics gave the same states, and list the first that did not."""
    compared, problems = journal.disagreements(entries)
    if problems:
        verdict = "Some differ:"
    elif compared:
        verdict = "All are identical."
    else:
        verdict = "No two runs share their physics."
    page.text(f"{len(entries):,} runs. {compared:,} saved states and event counts were compared across them. {verdict}")
    for problem in problems[:_MOST_PROBLEMS]:
        page.text(problem)


def _add_results(page: Page, folder: Path) -> None:
    """Add the runs that failed and the curves of the observables, if the experiment has written its dataset."""
    if not (folder / journal.RESULTS).is_dir():
        return
    results = journal.read_results(folder)
    failures = results.attrs.get("failed", "").splitlines()
    for failure in failures[:_MOST_PROBLEMS]:
        page.text(failure)
    add_sweep_curves(page, results)


def _add_slowdown(page: Page, entries: list[Entry]) -> None:
    """Add the figure of slowdown against delay, if more than one delay was tried."""
    delays = {entry.delay for entry in entries}
    if len(delays) < 2:
        return
    page.heading("Slowdown against delay")
    page.figure(
        slowdown_figure(entries),
        "Slowdown and rate against delay. Points are medians and bars span the repeats and seeds. A dotted "
        "line is the least slowdown possible with that many tiles and phases.",
    )


def _speed_row(label: str, delay: float, by_delay: RunsByDelay) -> list[str]:
    """Return the row of `_SPEED_COLUMNS` for one case at one delay."""
    runs = by_delay[delay]
    seconds = [run.seconds for run in runs]
    slowdown = ""
    if 0.0 in by_delay:
        slowdown = f"{median(seconds) / _median_seconds(by_delay[0.0]):.2f}"
    rate = median(run.events / run.seconds for run in runs)
    busy_share = median(run.kernel_cpu / run.seconds / run.cores for run in runs)
    return [
        label,
        f"{delay:g}",
        str(len(runs)),
        f"{runs[0].phases:,}",
        f"{median(seconds):.2f} ({min(seconds):.2f} to {max(seconds):.2f})",
        slowdown,
        f"{rate / 1e6:,.1f}",
        f"{busy_share:.0%}",
    ]


def _add_speed_table(page: Page, entries: list[Entry]) -> None:
    """Add a table with the speed of each case at each delay."""
    rows = []
    for label, by_delay in _cases(entries).items():
        for delay in by_delay:
            rows.append(_speed_row(label, delay, by_delay))
    page.heading("Speed")
    page.table(rows[:_MOST_ROWS], _SPEED_COLUMNS)


def write_experiment_report(folder: Path, path: Path) -> None:
    """Write the report of an experiment's folder to `path`."""
    entries = journal.read(folder)
    page = Page(f"Experiment: {folder.name}")
    _add_agreement(page, entries)
    with house_style():
        _add_results(page, folder)
        _add_slowdown(page, entries)
    _add_speed_table(page, entries)
    page.write(path)
