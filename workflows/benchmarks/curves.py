"""What measuring often and sweeping cost, over the same work without them."""

import time
from argparse import Namespace

from measuring import finished, interleaved, ratios, show, workflow

import gridfas
from gridfas.domains.costs import UNLIMITED
from gridfas.planning.setup import Setup
from gridfas.rules.compiled import draws
from gridfas.runtime.dask.cluster import local_client

_WORKERS = 2


def measurements(options: Namespace, side: int = 2064, until: int = 400) -> None:
    """One measurement in each unit of time, with the default tile."""
    with local_client(_WORKERS) as client:

        def cost(until: float, **output: object) -> tuple[float, float]:
            with finished(workflow((side, side), until, output={"lst_every": 0, **output}), client) as result:
                return result.seconds, float(gridfas.open_dataset(result.store, "trace").bytes_written.sum())

        contenders = {"without": lambda: cost(until), "with": lambda: cost(until, measure={"every": 1})}
        found = interleaved(contenders, options.repeats)
    (plain, plain_bytes), (measured, measured_bytes) = (map(list, zip(*each, strict=True)) for each in found.values())
    show(f"{side}² Ising to time {until}", plain, "s")
    show(f"with {until} measurements", measured, "s")
    show("the time with them over that without", ratios(measured, plain), "×", most=1.3)
    show("the bytes written with them over those without", ratios(measured_bytes, plain_bytes), "×")


def sweep(options: Namespace, runs: int = 200, until: int = 20_000) -> None:
    """Many runs of 16² Ising with 1,000 measurements each, against the kernel alone with none."""
    plain = workflow((16, 16), until)
    measured = plain.replace(output={"measure": {"every": until / 1000}})
    setup = Setup(plain)
    job, box = setup.job(setup.workload(1), ""), setup.space.whole
    kernel, keys = job.kernel(), draws.node_keys(job.seed, job.space.node_ids(box))
    kernel.compile()

    def bare() -> float:
        """A tenth of the runs in this process, scaled to all of them shared perfectly among the workers."""
        start = kernel.start(box, {name: recipe.values(keys) for name, recipe in job.recipes.items()})
        count, began = max(runs // 10, 1), time.perf_counter()
        for _ in range(count):
            kernel.advance(box, start, UNLIMITED)
        return (time.perf_counter() - began) * runs / count / _WORKERS

    with local_client(_WORKERS) as client:

        def swept(count: int = runs) -> float:
            began = time.perf_counter()
            gridfas.sweep(measured, {"seed": range(count)}, client, progress=False)
            return time.perf_counter() - began

        swept(2 * _WORKERS)  # start-up: each worker loads its compiled code
        found = interleaved({"the bare kernel": bare, f"a sweep of {runs} runs": swept}, options.repeats)
    for name, samples in found.items():
        show(name, samples, "s")
    show("the sweep over the bare kernel", ratios(*list(found.values())[::-1]), "×", most=1.5)
