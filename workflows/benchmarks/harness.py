"""Interleaved measurements, and their ratios against targets."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import median
from typing import Any, NamedTuple, TypeVar

import gridfas

Samples = list[float]
ISING = {"name": "ising", "temperature": 2.269}
T = TypeVar("T")

missed: list[str] = []


class Run(NamedTuple):
    rate: float  # M events/s, without start-up
    start_up: float = 0.0  # seconds
    result: Any = None


def interleaved(contenders: dict[str, Callable[[], T]], repeats: int) -> dict[str, list[T]]:
    """Each in turn, round after round, so that a machine's drift falls on all alike."""
    rounds = [{name: measure() for name, measure in contenders.items()} for _ in range(repeats)]
    return {name: [each[name] for each in rounds] for name in contenders}


def ratios(top: Samples, bottom: Samples) -> Samples:
    return [a / b for a, b in zip(top, bottom, strict=True)]


def show(name: str, samples: Samples, unit: str, least: float | None = None, most: float | None = None) -> None:
    middle, verdict = median(samples), ""
    if least is not None:
        verdict = f"target {least:g} or more: {'met' if middle >= least else 'MISSED'}"
    if most is not None:
        verdict = f"target {most:g} or less: {'met' if middle <= most else 'MISSED'}"
    if verdict.endswith("MISSED"):
        missed.append(name.strip())
    spread = f"({min(samples):.4g} to {max(samples):.4g})" if min(samples) < max(samples) else ""
    print(f"  {name:54}{middle:9.4g} {unit:5}{spread:21} {verdict}".rstrip(), flush=True)


def workflow(shape: tuple[int, ...], until: float, model: Any = ISING, **tables: Any) -> gridfas.Workflow:
    lattice = {"shape": shape, "boundary": tables.pop("boundary", "periodic")}
    return gridfas.Workflow(seed=1, until=until, model=model, lattice=lattice, **tables)


@contextmanager
def finished(flow: gridfas.Workflow, client: Any = None, workers: int | None = None) -> Iterator[gridfas.Result]:
    with tempfile.TemporaryDirectory() as folder:
        stored = flow.replace(output=flow.output.replace(store=f"{folder}/run.zarr"))
        yield gridfas.run(stored, client, workers=workers, progress=False)


def rate(flow: gridfas.Workflow, client: Any) -> float:
    """In millions of events a second."""
    with finished(flow, client) as result:
        return result.events / result.seconds / 1e6
