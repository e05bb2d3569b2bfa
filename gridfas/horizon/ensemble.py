"""Independent runs of a scheme, in this process or over Dask."""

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


class _Request(Settings):
    """The arguments of `simulate`, validated."""

    runs: Annotated[Count, Field(le=MAX_RUNS)]
    seed: Annotated[Whole, Field(ge=0, lt=2**63 - MAX_RUNS)]


def _run_seeds(scheme: Scheme, seeds: range) -> list[xr.Dataset]:
    return [scheme._run(seed) for seed in seeds]


def _joined(ensemble: Ensemble, runs: list[xr.Dataset]) -> xr.Dataset:
    """One dataset of an ensemble's runs, along the dimension `run`."""
    dataset = xr.concat(runs, "run", data_vars="all", coords="minimal", compat="equals", join="outer")
    settings = json.dumps(ensemble.scheme.model_dump(mode="json"))
    dataset.attrs = {"scheme": type(ensemble.scheme).__name__, "settings": settings, "gridfas_version": __version__}
    return dataset.assign_coords(seed=("run", list(ensemble.seeds)))


def _tasks(ensembles: Mapping[str, Ensemble]) -> Iterator[tuple[tuple[str, int], Callable[[], list[xr.Dataset]]]]:
    """Yield each task under its ensemble's name and the number of its first run. The longest runs go first."""
    for name, (scheme, seeds) in sorted(ensembles.items(), key=lambda item: -item[1].scheme._work):
        size = max(int(_TASK_WORK // scheme._work), 1)
        for first in range(0, len(seeds), size):
            yield (name, first), partial(_run_seeds, scheme, seeds[first : first + size])


def simulate_each(ensembles: Mapping[str, Ensemble], client: Client | None) -> Iterator[tuple[str, xr.Dataset]]:
    """Run ensembles, over Dask if there is a client, and yield each one's name and dataset when it is finished."""
    if client is None:
        for name, ensemble in ensembles.items():
            yield name, _joined(ensemble, _run_seeds(*ensemble))
        return
    parts: dict[str, dict[int, list[xr.Dataset]]] = {name: {} for name in ensembles}
    with closing(run_each(client, _tasks(ensembles))) as results:
        for (name, first), result in results:
            if isinstance(result, RunError):
                raise RunError(f"A run failed: {result}")
            parts[name][first] = result
            if sum(map(len, parts[name].values())) == len(ensembles[name].seeds):
                yield name, _joined(ensembles[name], [run for _, runs in sorted(parts[name].items()) for run in runs])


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
    request = _Request(runs=runs, seed=seed)
    workers = 1 if client is None else max(cores_of(client), 1)
    if request.runs > (most := int(min(MAX_VALUES // scheme._values, MAX_WORK * workers // scheme._work))):
        raise InputError(
            f"runs: {runs} runs of this size are too much work or data. Use {most} at most, or fewer nodes."
        )
    ensemble = Ensemble(scheme, range(request.seed, request.seed + request.runs))
    return dict(simulate_each({"runs": ensemble}, client))["runs"]
