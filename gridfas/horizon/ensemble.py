"""Make independent runs of a scheme, in this process or over Dask, and gather them in one dataset."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import partial
from typing import Annotated, NamedTuple

import xarray as xr
from distributed import Client
from pydantic import Field

from gridfas.common.settings import Count, Settings, Whole, shown
from gridfas.errors import InputError, RunError
from gridfas.horizon.scheme import MAX_VALUES, MAX_WORK, Scheme
from gridfas.runtime.dask.cluster import cores_of
from gridfas.runtime.dask.pool import run_each
from gridfas.version import __version__

MAX_RUNS = 10_000
_TASK_WORK = 10**8  # small runs share a task, up to this many node updates


class Ensemble(NamedTuple):
    """Independent runs of one scheme, one for each seed."""

    scheme: Scheme
    seeds: range


class _TaskName(NamedTuple):
    """The name of a task: its ensemble, and the number of its first run within that ensemble."""

    ensemble: str
    first_run: int


class _SimulateArguments(Settings):
    """The arguments of `simulate`, validated."""

    runs: Annotated[Count, Field(le=MAX_RUNS)]
    seed: Annotated[Whole, Field(ge=0, lt=2**63 - MAX_RUNS)]


def _run_seeds(scheme: Scheme, seeds: range) -> list[xr.Dataset]:
    """Run a scheme once for each seed, in this thread."""
    return [scheme._run(seed) for seed in seeds]


def _gather(ensemble: Ensemble, runs: list[xr.Dataset]) -> xr.Dataset:
    """Return one dataset of all of an ensemble's runs, along the dimension `run`."""
    dataset = xr.concat(runs, "run", data_vars="all", coords="minimal", compat="equals", join="outer")
    dataset.attrs = {
        "scheme": type(ensemble.scheme).__name__,
        "settings": json.dumps(ensemble.scheme.model_dump(mode="json")),
        "gridfas_version": __version__,
    }
    return dataset.assign_coords(seed=("run", list(ensemble.seeds)))


def _tasks(ensembles: Mapping[str, Ensemble]) -> Iterator[tuple[_TaskName, Callable[[], list[xr.Dataset]]]]:
    """Divide the ensembles' runs into tasks, and yield each task's name and function. The longest runs go first."""
    longest_first = sorted(ensembles, key=lambda name: -ensembles[name].scheme._work)
    for name in longest_first:
        scheme, seeds = ensembles[name]
        runs_a_task = max(int(_TASK_WORK // scheme._work), 1)
        for first in range(0, len(seeds), runs_a_task):
            task_seeds = seeds[first : first + runs_a_task]
            yield _TaskName(name, first), partial(_run_seeds, scheme, task_seeds)


def simulate_each(ensembles: Mapping[str, Ensemble], client: Client | None) -> Iterator[tuple[str, xr.Dataset]]:
    """Run ensembles, over Dask if there is a client, and yield each one's name and dataset when it is finished."""
    if client is None:
        for name, ensemble in ensembles.items():
            runs = _run_seeds(ensemble.scheme, ensemble.seeds)
            yield name, _gather(ensemble, runs)
        return
    finished: dict[str, dict[int, xr.Dataset]] = {name: {} for name in ensembles}  # by ensemble, and number of run
    with closing(run_each(client, _tasks(ensembles))) as results:
        for task, result in results:
            if isinstance(result, RunError):
                raise RunError(f"A run failed: {result}")
            ensemble = ensembles[task.ensemble]
            by_number = finished[task.ensemble]
            by_number.update(enumerate(result, start=task.first_run))
            if len(by_number) == len(ensemble.seeds):
                runs = [by_number[number] for number in sorted(by_number)]
                yield task.ensemble, _gather(ensemble, runs)


def _most_runs(scheme: Scheme, client: Client | None) -> int:
    """Return how many runs of a scheme stay within the limits on data, and on work for each core."""
    cores = 1 if client is None else max(cores_of(client), 1)
    by_data = MAX_VALUES // scheme._values
    by_work = MAX_WORK * cores // scheme._work
    return int(min(by_data, by_work))


def simulate(scheme: Scheme, *, runs: int = 1, seed: int = 0, client: Client | None = None) -> xr.Dataset:
    """Run a scheme one or more times, and gather the statistics of its horizon.

    Args:
        scheme: A `Conservative`, `FreezeAndShift` or `Optimistic` scheme. Each describes its variables.
        runs: The number of independent runs, up to 10,000.
        seed: Run i has the seed `seed + i`.
        client: A Dask client over whose workers the runs spread. The numbers are the same without one.

    Returns:
        A dataset in which every variable starts with the dimension `run`.

    Raises:
        InputError: An argument is wrong, or the runs are too much work or data.
        RunError: A worker failed.

    Examples:
        ```python
        rings = simulate(Conservative(pes=1000, steps=5000), runs=16)
        rings.lst_width2.mean("run").plot(xscale="log", yscale="log")
        ```
    """
    if not isinstance(scheme, Scheme):
        raise InputError(f"scheme: must be Conservative(…), FreezeAndShift(…) or Optimistic(…), not {shown(scheme)}")
    checked = _SimulateArguments(runs=runs, seed=seed)
    most = _most_runs(scheme, client)
    if checked.runs > most:
        raise InputError(
            f"runs: {runs} runs of this size are too much work or data. Use {most} at most, or fewer nodes."
        )
    seeds = range(checked.seed, checked.seed + checked.runs)
    datasets = dict(simulate_each({"runs": Ensemble(scheme, seeds)}, client))
    return datasets["runs"]
