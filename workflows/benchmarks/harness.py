"""What every benchmark shares: running contenders in turn, and printing their figures against targets."""

import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from statistics import median
from typing import TypeVar

from distributed import Client

import gridfas

Name = TypeVar("Name")
T = TypeVar("T")

Samples = list[float]
"""One figure for each round."""

ISING = {"name": "ising", "temperature": 2.269}
NO_SURFACES = {"lst_every": 0}

missed: list[str] = []
"""The name of each figure that has missed its target so far."""


@dataclass(frozen=True)
class Options:
    """What a group of benchmarks is told by the command line.

    Attributes:
        rounds: How many times to run each contender.
        spparks: The path of an MPI build of SPPARKS.
        kmcos: A Python that can import kmcos, and the folder in which kmcos has compiled the RuO₂ model.
        release: A checkout of an earlier gridfas.
    """

    rounds: int
    spparks: str | None = None
    kmcos: tuple[str, str] | None = None
    release: str | None = None


def interleaved(contenders: Mapping[Name, Callable[[], T]], rounds: int) -> dict[Name, list[T]]:
    """Run the contenders in turn, round after round, so that a machine's drift falls on all alike."""
    found: dict[Name, list[T]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, measure in contenders.items():
            found[name].append(measure())
    return found


def ratios(top: Samples, bottom: Samples) -> Samples:
    """Divide one contender's figures by another's, round by round."""
    return [above / below for above, below in zip(top, bottom, strict=True)]


def relative_errors(forecast: Samples, measured: Samples) -> Samples:
    """Return how far each forecast is off, as a share of what was measured."""
    return [abs(ratio - 1) for ratio in ratios(forecast, measured)]


def show(name: str, samples: Samples, unit: str = "", least: float | None = None, most: float | None = None) -> None:
    """Print the median of the samples with their range, and whether it is at `least` or at `most` its target."""
    middle = median(samples)
    line = f"  {name:62}{middle:9.4g} {unit:7}"
    if min(samples) < max(samples):
        line += f"({min(samples):.4g} to {max(samples):.4g})"
    if least is not None:
        line += _verdict(name, f"{least:g} or more", middle >= least)
    if most is not None:
        line += _verdict(name, f"{most:g} or less", middle <= most)
    print(line.rstrip(), flush=True)


def _verdict(name: str, target: str, is_met: bool) -> str:
    """Return the words for a target that is met or missed, and note a miss."""
    if is_met:
        return f"  target {target}: met"
    missed.append(name.strip())
    return f"  target {target}: MISSED"


def show_each(found: Mapping[str, Samples], unit: str) -> None:
    """Print the figures of every contender."""
    for name, samples in found.items():
        show(name, samples, unit)


def seconds_of(work: Callable[[], object]) -> float:
    """Do some work, and return its wall time."""
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def workflow(
    shape: tuple[int, ...], until: float, model: object = ISING, boundary: str = "periodic", **tables: object
) -> gridfas.Workflow:
    """Return a seeded workflow on a lattice, by default of the Ising model at its critical point."""
    lattice = {"shape": shape, "boundary": boundary}
    return gridfas.Workflow(seed=1, until=until, model=model, lattice=lattice, **tables)


def stored_at(flow: gridfas.Workflow, store: str) -> gridfas.Workflow:
    """Return the workflow with another place for its store."""
    return flow.replace(output=flow.output.replace(store=store))


@contextmanager
def finished(
    flow: gridfas.Workflow, client: Client | None = None, workers: int | None = None
) -> Iterator[gridfas.Result]:
    """Run a workflow, and yield its result. Its store is deleted afterwards."""
    with tempfile.TemporaryDirectory() as folder:
        yield gridfas.run(stored_at(flow, f"{folder}/run.zarr"), client, workers=workers, progress=False)


def result_of(flow: gridfas.Workflow, client: Client | None = None, workers: int | None = None) -> gridfas.Result:
    """Run a workflow, and return its result without its store."""
    with finished(flow, client, workers) as result:
        return result


def rate_in(result: gridfas.Result) -> float:
    """Return a run's speed in millions of events a second, without its start-up."""
    return result.events / result.seconds / 1e6


def rate(flow: gridfas.Workflow, client: Client | None = None, workers: int | None = None) -> float:
    """Run a workflow, and return its speed in millions of events a second."""
    return rate_in(result_of(flow, client, workers))
