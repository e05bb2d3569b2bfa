"""Measure and draw docs/images/latency.png. Use an idle machine: a round takes about three and a half minutes.

python workflows/benchmarks/latency_picture.py [--repeats N] [--out FILE]
"""

import argparse
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from links import SITES, across, s3_behind
from matplotlib.figure import Figure
from measuring import finished, interleaved, show, workflow

import gridfas
from gridfas.report.page import BLUE, GREEN, ORANGE, RED, house_style, new_figure
from gridfas.runtime.dask.cluster import local_client

SLABS, UNTIL = 8, 0.22  # the run ends at this time for each node of a side, which makes for about nine phases
DELAYS = {"fas": (0, 1, 2), "barrier": (0, 1, 2), "conservative": (0, 2)}
REAL = ("real link", 0.0)
_LOOKS = {
    "fas": ("Freeze-and-Shift", BLUE),
    "barrier": ("with a barrier", ORANGE),
    "conservative": ("conservative", RED),
}

Rates = dict[tuple[str, float], list[float]]  # M events a second in each round, by scheme and delay


def _flow(side: int, scheme: str, until: float | None = None, **latency: Any) -> gridfas.Workflow:
    schedule, output = {"scheme": scheme, "tile": (side // SLABS, side)}, {"lst_every": 0}
    return workflow((side, side), until or round(UNTIL * side), schedule=schedule, output=output, latency=latency)


def _rate(flow: gridfas.Workflow, client: Any) -> float:
    with finished(flow, client) as result:
        return result.events / result.seconds / 1e6


def _conservative_rate(flow: gridfas.Workflow, client: Any) -> float:
    """The rate in its second to fourth phases. A whole run would take hours, and a short one would be mostly tail."""
    with finished(flow, client) as result:
        trace = gridfas.open_dataset(result.store, "trace").load()
        ends = [float(trace.finished[(trace.kind == 0) & (trace.phase == phase)].max()) for phase in (0, 3)]
        return int(result.dataset.events[1:4].sum()) / (ends[1] - ends[0]) / 1e6


def measure(side: int, repeats: int) -> tuple[Rates, float]:
    """Return the rates, and the mean time that a piece took from site to site across the real link."""
    crossings = []

    def real() -> float:
        def look(result: gridfas.Result) -> None:
            trace = gridfas.open_dataset(result.store, "trace").load()
            took = (trace.finished - trace.ready).where(trace.phase < result.phases - 1)
            crossings.append(sum(float(took[trace.kind == kind].mean()) for kind in (3, 4)))

        result, _ = across(link, _flow(side, "fas", **SITES), client, look)
        return result.events / result.seconds / 1e6

    with s3_behind() as link, local_client(2) as client:
        cases: dict[Any, Callable[[], float]] = {REAL: real}
        for scheme, delay in ((scheme, delay) for scheme, delays in DELAYS.items() for delay in delays):
            how, until = (_conservative_rate, 1.5) if scheme == "conservative" else (_rate, None)
            cases[scheme, delay] = partial(how, _flow(side, scheme, until, delay=delay), client)
        return interleaved(cases, repeats), median(crossings)


def draw(rates: Rates, crossing: float, side: int) -> Figure:
    """Draw each rate as a share of Freeze-and-Shift's without delay, with bars from the least to the most."""
    figure, best = new_figure(7.5, 4.0), median(rates["fas", 0])
    panel = figure.subplots()

    def plot(delays: tuple[float, ...], samples: list[list[float]], **look: Any) -> float:
        low, middle, high = np.quantile(np.array(samples) / best * 100, [0, 0.5, 1], axis=1)
        panel.errorbar(delays, middle, (middle - low, high - middle), capsize=3, clip_on=False, **look)
        return middle[-1]

    for scheme, (name, colour) in _LOOKS.items():
        last = plot(DELAYS[scheme], [rates[scheme, delay] for delay in DELAYS[scheme]], color=colour, marker="o")
        panel.annotate(
            f"{name}\n{last:{'.0f' if last >= 10 else '.2g'}}%",
            (2, last),
            (10, 0),
            textcoords="offset points",
            color=colour,
            va="bottom" if last < 5 else "center",
        )
    label = "Freeze-and-Shift at two sites, through S3 on a real link of 100 ms and 100 Mbit/s"
    plot((crossing,), [rates[REAL]], color=GREEN, marker="D", linestyle="", label=label)
    panel.set(xlabel="delay on every exchange (s)", ylabel="rate (% of Freeze-and-Shift without delay)", ylim=(0, None))
    panel.set_title(f"2D Ising, {side}² in {SLABS} slabs on two workers; 100% is {best:.0f} M events/s", loc="left")
    panel.grid(axis="y", color="#e8e8e8")
    figure.legend(loc="outside lower left")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=2, metavar="N", help="rounds; default: 2")
    parser.add_argument("--side", type=int, default=2400, help="of the lattice; default: 2400")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[2] / "docs/images/latency.png")
    options = parser.parse_args()
    logging.getLogger("gridfas").setLevel(logging.ERROR)
    rates, crossing = measure(options.side, options.repeats)
    for (scheme, delay), samples in rates.items():
        shares = [rate / median(rates["fas", 0]) for rate in samples]
        show(f"{scheme} at {crossing if (scheme, delay) == REAL else delay:.2g} s, over fas without delay", shares, "×")
    with house_style():
        draw(rates, crossing, options.side).savefig(options.out, metadata={"Software": None})


if __name__ == "__main__":
    main()
