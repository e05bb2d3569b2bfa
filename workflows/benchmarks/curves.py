"""Measure what frequent measurements and sweeps cost, over the same work without them."""

from functools import partial
from typing import NamedTuple

from distributed import Client
from harness import NO_SURFACES, Options, finished, interleaved, ratios, seconds_of, show, show_each, workflow
from kernels import first_tile

import gridfas
from gridfas.domains.costs import UNLIMITED
from gridfas.runtime.dask.cluster import local_client

_WORKERS = 2
_SIDE = 2064
_UNTIL = 400
_SWEEP_RUNS = 200
_SWEEP_UNTIL = 20_000


class _Cost(NamedTuple):
    """A run's wall time, and the bytes that its tasks wrote."""

    seconds: float
    written: float


def _cost(output: dict[str, object], client: Client) -> _Cost:
    """Run 2D Ising with this `[output]`."""
    with finished(workflow((_SIDE, _SIDE), _UNTIL, output=output), client) as result:
        trace = gridfas.open_dataset(result.store, "trace")
        return _Cost(result.seconds, float(trace.bytes_written.sum()))


def measurements(options: Options) -> None:
    """Compare a run that measures in each unit of time with one that does not."""
    outputs = {"without": NO_SURFACES, "with": NO_SURFACES | {"measure": {"every": 1}}}
    with local_client(_WORKERS) as client:
        contenders = {name: partial(_cost, output, client) for name, output in outputs.items()}
        found = interleaved(contenders, options.rounds)
    seconds = {name: [cost.seconds for cost in costs] for name, costs in found.items()}
    written = {name: [cost.written for cost in costs] for name, costs in found.items()}
    show_each(seconds, "s")
    show("the time with measurements over that without", ratios(seconds["with"], seconds["without"]), "×", most=1.3)
    show("the bytes written with them over those without", ratios(written["with"], written["without"]), "×")


def sweep(options: Options) -> None:
    """Compare a sweep of many tiny runs, with 1,000 measurements each, with the kernel alone and none."""
    plain = workflow((16, 16), _SWEEP_UNTIL)
    measured = plain.replace(output={"measure": {"every": _SWEEP_UNTIL / 1000}})
    tile = first_tile(plain, workers=1)
    tile.kernel.compile()

    def bare() -> float:
        """Time a tenth of the runs in this process, and scale that to all of them, shared perfectly."""
        count = _SWEEP_RUNS // 10
        seconds = sum(seconds_of(partial(tile.advance, UNLIMITED)) for _ in range(count))
        return seconds / count * _SWEEP_RUNS / _WORKERS

    with local_client(_WORKERS) as client:

        def swept(runs: int) -> float:
            return seconds_of(lambda: gridfas.sweep(measured, {"seed": range(runs)}, client, progress=False))

        swept(2 * _WORKERS)  # each worker loads its compiled code
        found = interleaved({"the bare kernel": bare, "the sweep": partial(swept, _SWEEP_RUNS)}, options.rounds)
    show_each(found, "s")
    show("the sweep over the bare kernel", ratios(found["the sweep"], found["the bare kernel"]), "×", most=1.5)
