"""Measure the three schemes under growing delays, and draw docs/images/latency.png."""

from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from distributed import Client
from harness import NO_SURFACES, Options, Samples, finished, interleaved, rate, rate_in, show, workflow
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from slow_bucket import SITES, finished_across, slow_bucket
from slow_link import SlowLink

import gridfas
from gridfas.report.page import BLUE, GREEN, ORANGE, RED, house_style, new_figure
from gridfas.runtime.dask.cluster import local_client
from gridfas.store.layout import ADVANCE, DOWNLOAD, UPLOAD

_PICTURE = Path(__file__).resolve().parents[2] / "docs/images/latency.png"
_SIDE = 2400
_SLABS = 8
_UNTIL = 528  # which takes about nine phases
_DELAYS = {"fas": (0, 1, 2), "barrier": (0, 1, 2), "conservative": (0, 2)}
_REAL_LINK = ("real link", 0)
_NAMES = {"fas": "Freeze-and-Shift", "barrier": "with a barrier", "conservative": "conservative"}
_COLOURS = {"fas": BLUE, "barrier": ORANGE, "conservative": RED}

Rates = dict[tuple[str, float], Samples]
"""M events a second, by scheme and delay."""


def _flow(scheme: str, until: float = _UNTIL, **latency: object) -> gridfas.Workflow:
    """Return 2D Ising in slabs."""
    schedule = {"scheme": scheme, "tile": (_SIDE // _SLABS, _SIDE)}
    return workflow((_SIDE, _SIDE), until, schedule=schedule, output=NO_SURFACES, latency=latency)


def _conservative_rate(delay: float, client: Client) -> float:
    """Return the rate in the second to fourth phases. A whole run would take hours, and a short one is mostly tail."""
    with finished(_flow("conservative", until=1.5, delay=delay), client) as result:
        trace = gridfas.open_dataset(result.store, "trace").load()
        ends = trace.finished.where(trace.kind == ADVANCE)
        seconds = float(ends[trace.phase == 3].max() - ends[trace.phase == 0].max())
        return int(result.dataset.events[1:4].sum()) / seconds / 1e6


def _real_link_rate(link: SlowLink, client: Client, crossings: Samples) -> float:
    """Return the rate at two sites, and add to `crossings` the mean time that a piece took from site to site."""
    with finished_across(link, _flow("fas", **SITES), client) as (result, _):
        trace = gridfas.open_dataset(result.store, "trace").load()
    is_before_the_end = trace.phase < result.phases - 1
    took = (trace.finished - trace.ready).where(is_before_the_end)
    crossings.append(sum(float(took[trace.kind == kind].mean()) for kind in (UPLOAD, DOWNLOAD)))
    return rate_in(result)


def _plot(panel: Axes, delays: tuple[float, ...], percents: np.ndarray, **look: object) -> None:
    """Plot the median of each row of `percents` at its delay, with a bar from its least to its most."""
    low, middle, high = np.quantile(percents, [0, 0.5, 1], axis=1)
    panel.errorbar(delays, middle, (middle - low, high - middle), capsize=3, clip_on=False, **look)


def _draw(rates: Rates, crossing: float) -> Figure:
    """Draw each rate as a share of that of Freeze-and-Shift without delay."""
    best = median(rates["fas", 0])
    figure = new_figure(7.5, 4.0)
    panel = figure.subplots()
    for scheme, delays in _DELAYS.items():
        percents = 100 * np.array([rates[scheme, delay] for delay in delays]) / best
        _plot(panel, delays, percents, color=_COLOURS[scheme], marker="o")
        last = float(np.median(percents[-1]))
        digits = ".0f" if last >= 10 else ".2g"
        panel.annotate(
            f"{_NAMES[scheme]}\n{last:{digits}}%",
            xy=(delays[-1], last),
            xytext=(10, 0),
            textcoords="offset points",
            color=_COLOURS[scheme],
            va="bottom" if last < 5 else "center",
        )
    label = "Freeze-and-Shift at two sites, through S3 on a real link of 100 ms and 100 Mbit/s"
    percents = 100 * np.array([rates[_REAL_LINK]]) / best
    _plot(panel, (crossing,), percents, color=GREEN, marker="D", linestyle="", label=label)
    panel.set(xlabel="delay on every exchange (s)", ylabel="rate (% of Freeze-and-Shift without delay)", ylim=(0, None))
    panel.set_title(f"2D Ising, {_SIDE}² in {_SLABS} slabs on two workers; 100% is {best:.0f} M events/s", loc="left")
    panel.grid(axis="y", color="#e8e8e8")
    figure.legend(loc="outside lower left")
    return figure


def measure(options: Options) -> None:
    """Measure every point, and replace the picture."""
    crossings: Samples = []
    with slow_bucket() as link, local_client(2) as client:
        contenders = {_REAL_LINK: partial(_real_link_rate, link, client, crossings)}
        for scheme in ("fas", "barrier"):
            for delay in _DELAYS[scheme]:
                contenders[scheme, delay] = partial(rate, _flow(scheme, delay=delay), client)
        for delay in _DELAYS["conservative"]:
            contenders["conservative", delay] = partial(_conservative_rate, delay, client)
        rates = interleaved(contenders, options.rounds)
    for (scheme, delay), samples in rates.items():
        show(f"{scheme}, with {delay} s injected", samples, "M/s")
    show("a piece's way across the real link", crossings, "s")
    with house_style():
        _draw(rates, median(crossings)).savefig(_PICTURE, metadata={"Software": None})
