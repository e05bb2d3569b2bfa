"""Measure runs with injected delays and uneven workers."""

from functools import partial

from distributed import Client
from harness import (
    NO_SURFACES,
    Options,
    interleaved,
    rate,
    rate_in,
    ratios,
    relative_errors,
    result_of,
    show,
    show_each,
    workflow,
)

import gridfas
from gridfas.forecast.plan import make_plan
from gridfas.runtime.dask.cluster import local_client


def _flow(scheme: str = "fas", until: float = 440, **latency: object) -> gridfas.Workflow:
    """Return 2D Ising on 4 × 4 tiles of 516²."""
    return workflow((2064, 2064), until, schedule={"tile": 516, "scheme": scheme}, latency=latency)


def _share_of_capacity(client: Client) -> float:
    """Return the rate with one worker four times slower, over the sum of the rates of the two alone."""
    with local_client(1) as one:
        fast = rate(_flow(until=200), one)
        slow = rate(_flow(until=40, slowdown=[4]), one)
    return rate(_flow(slowdown=[1, 4]), client) / (fast + slow)


def measure(options: Options) -> None:
    """Measure what delays cost each scheme on two workers, and how well `plan` foresees that."""
    flows = {
        "no delay": _flow(),
        "0.5 s": _flow(delay=0.5),
        "0.25 s": _flow(delay=0.25),
        "0.25 s, barrier": _flow("barrier", delay=0.25),
        "0.25 s, conservative": _flow("conservative", until=12, delay=0.25),
        "1.5 s": _flow(delay=1.5),
    }
    forecasts = {name: make_plan(flows[name], 2)["seconds"] for name in ("no delay", "1.5 s")}
    with local_client(2) as client:
        results = interleaved({name: partial(result_of, flow, client) for name, flow in flows.items()}, options.rounds)
        shares = [_share_of_capacity(client) for _ in range(options.rounds)]
    rates = {name: [rate_in(result) for result in each] for name, each in results.items()}
    show_each(rates, "M/s")
    show("the fewest phases of a run", [min(each[0].phases for each in results.values())], least=12)
    show("slowdown at 0.5 s", ratios(rates["no delay"], rates["0.5 s"]), "×", most=1.1)
    show("slowdown at 1.5 s, past the bound", ratios(rates["no delay"], rates["1.5 s"]), "×")
    show("at 0.25 s, over conservative", ratios(rates["0.25 s"], rates["0.25 s, conservative"]), "×", least=20)
    show("at 0.25 s, over barrier", ratios(rates["0.25 s"], rates["0.25 s, barrier"]), "×", least=1)
    show("one worker 4× slower: share of the summed capacity", shares, least=0.85)
    for name, forecast in forecasts.items():
        seconds = [result.seconds for result in results[name]]
        show(f"error of plan's time: {name}", relative_errors([forecast] * len(seconds), seconds), most=0.25)


def one_tile_each(options: Options) -> None:
    """Measure the paper's own layout of one tile a worker, which can hide nothing."""
    with local_client(2) as client:
        contenders = {}
        for delay in (0, 0.5):
            flow = workflow((10_000,), 30_000, schedule={"tile": 5000}, latency={"delay": delay})
            contenders[delay] = partial(rate, flow, client)
        found = interleaved(contenders, options.rounds)
    show("two tiles of 5,000 on two workers: slowdown at 0.5 s", ratios(found[0], found[0.5]), "×")


def long_delay(options: Options) -> None:
    """Measure a run with five seconds on every exchange, and the default tile.

    The run without delay has its own default tile. It is a third as long, and the two are compared by their rates.
    """
    shape = (4128, 4128)
    flows = {
        "no delay": workflow(shape, 750, output=NO_SURFACES),
        "5 s": workflow(shape, 2250, latency={"delay": 5}, output=NO_SURFACES),
    }
    with local_client(2) as client:
        results = interleaved({name: partial(result_of, flow, client) for name, flow in flows.items()}, options.rounds)
    rates = {name: [rate_in(result) for result in each] for name, each in results.items()}
    for name, samples in rates.items():
        show(f"{name}, tile {results[name][0].tile}", samples, "M/s")
    show("phases at 5 s", [result.phases for result in results["5 s"]], least=30)
    show("slowdown at 5 s", ratios(rates["no delay"], rates["5 s"]), "×", most=1.05)
