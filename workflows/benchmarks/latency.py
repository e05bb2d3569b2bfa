"""Slow links and uneven workers: 2D Ising on 4 × 4 tiles of 516², on two workers."""

from argparse import Namespace
from typing import Any

from measuring import finished, interleaved, rate, ratios, show, workflow

import gridfas
from gridfas.forecast.plan import make_plan
from gridfas.runtime.dask.cluster import local_client


def _flow(scheme: str = "fas", until: float = 440, **latency: Any) -> gridfas.Workflow:
    return workflow((2064, 2064), until, schedule={"tile": 516, "scheme": scheme}, latency=latency)


def _share_of_capacity(client: Any) -> float:
    """The rate with one worker four times slower, over the sum of the rates of the two alone."""
    with local_client(1) as one:
        fast, slow = rate(_flow(until=200), one), rate(_flow(until=40, slowdown=[4]), one)
    return rate(_flow(slowdown=[1, 4]), client) / (fast + slow)


def measure(options: Namespace) -> None:
    flows = {
        "no delay": _flow(),
        "0.5 s": _flow(delay=0.5),
        "0.25 s": _flow(delay=0.25),
        "0.25 s, barrier": _flow("barrier", delay=0.25),
        "0.25 s, conservative (to time 12)": _flow("conservative", 12, delay=0.25),
        "1.5 s": _flow(delay=1.5),
    }
    errors: dict[str, list[float]] = {"no delay": [], "1.5 s": []}

    def run(name: str) -> float:
        forecast = make_plan(flows[name], 2)["seconds"] if name in errors else None
        with finished(flows[name], client) as result:
            assert result.phases >= 12
            if forecast:
                errors[name].append(abs(forecast / result.seconds - 1))
            return result.events / result.seconds / 1e6

    with local_client(2) as client:
        found = interleaved({name: lambda name=name: run(name) for name in flows}, options.repeats)
        shares = [_share_of_capacity(client) for _ in range(options.repeats)]
    for name, samples in found.items():
        show(name, samples, "M/s")
    plain, half, quarter, barrier, conservative, long = found.values()
    show("slowdown at 0.5 s", ratios(plain, half), "×", most=1.1)
    show("slowdown at 1.5 s, past the bound", ratios(plain, long), "×")
    show("at 0.25 s, over conservative", ratios(quarter, conservative), "×", least=20)
    show("at 0.25 s, over barrier", ratios(quarter, barrier), "×", least=1)
    show("one worker 4× slower: share of the summed capacity", shares, "", least=0.85)
    for name, samples in errors.items():
        show(f"error of plan's wall time, {name}", samples, "", most=0.25)


def one_tile_each(options: Namespace) -> None:
    """The paper's own layout, which can hide nothing."""
    flows = {
        f"{delay:g} s": workflow((10_000,), 30_000, schedule={"tile": 5000}, latency={"delay": delay})
        for delay in (0, 0.5)
    }
    with local_client(2) as client:
        found = interleaved(
            {name: lambda flow=flow: rate(flow, client) for name, flow in flows.items()}, options.repeats
        )
    show("two tiles of 5,000 on two workers: slowdown at 0.5 s", ratios(*found.values()), "×")
