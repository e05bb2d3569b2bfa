"""Run every experiment, judge the claims, and write the page and the data."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import xarray as xr
from distributed import Client
from rich.console import Console
from rich.progress import Progress

from gridfas import api
from gridfas.errors import InputError
from gridfas.horizon.ensemble import Ensemble, simulate_each
from gridfas.horizon.paper import folder as layout
from gridfas.horizon.paper.claims import all_claims
from gridfas.horizon.paper.estimates import Claim, Estimate
from gridfas.horizon.paper.experiments import CRITICAL_ISING, FULL, QUICK, SHIFTS, Results, Scale, ensembles, trimmed
from gridfas.models.horizon import Horizon
from gridfas.runtime.dask import cluster
from gridfas.runtime.progress import notes_hidden
from gridfas.version import __version__


@notes_hidden()
def _engine_runs(
    scale: Scale, planned: Mapping[str, Ensemble], draft: Path, local: Client | None
) -> dict[str, xr.Dataset]:
    """The real runs that the study is compared with. Remote workers may not see the folder, so these stay local."""

    def run(name: str, store: str, client: Client | None, **keys: object) -> xr.Dataset:
        scheme, seeds = planned[name]
        output = {"store": draft / store, "lst_every": 1}
        workflow = {"seed": seeds[0], "lattice": {"shape": scheme.shape}, "output": output, **keys}
        return api.run(workflow, client, workers=None if client else 1, progress=False).dataset.load()

    beyond = (SHIFTS + 2) * scale.tooth / 2  # no clock reaches this in the phases that are shown
    until, serial = scale.arenas["2d"].until, {"scheme": "serial"}
    return {
        "engine_saw": run("saw", layout.RUN, local, model=Horizon(), until=beyond, schedule={"tile": scale.tooth}),
        "engine_ising": run(
            scale.exact_ensemble, "serial.zarr", None, model=CRITICAL_ISING, until=until, schedule=serial
        ),
    }


def _simulated(planned: Mapping[str, Ensemble], client: Client, progress: bool) -> dict[str, xr.Dataset]:
    """The dataset of every ensemble, by name."""
    console, found = Console(stderr=True), {}
    with Progress(console=console, transient=True, disable=not (progress and console.is_terminal)) as bar:
        task = bar.add_task("experiments", total=len(planned))
        for name, dataset in simulate_each(planned, client):
            found[name] = trimmed(name, dataset)
            bar.advance(task)
    return {name: found[name] for name in planned}


def _table(claims: Mapping[str, list[Claim]], scale: Scale) -> xr.Dataset:
    """The claims as a dataset, along the dimension `claim`."""
    rows = [(topic, claim) for topic, some in claims.items() for claim in some]
    texts = {
        "claim": [claim.text for _, claim in rows],
        "topic": [topic for topic, _ in rows],
        **{key: [getattr(claim, key) for _, claim in rows] for key in ("source", "stated", "verdict")},
    }
    numbers = {
        "expected": [claim.expected for _, claim in rows],
        "ours": [claim.ours.value for _, claim in rows],
        "standard_error": [claim.ours.error for _, claim in rows],
    }
    variables = {name: ("claim", np.array(column, object)) for name, column in texts.items()}
    variables |= {name: ("claim", np.array(column, float)) for name, column in numbers.items()}
    return xr.Dataset(variables, attrs={"scale": scale.name, "gridfas_version": __version__})


def reproduce_paper(
    folder: str | os.PathLike[str] = "paper-results",
    client: Client | str | None = None,
    *,
    workers: int | None = None,
    quick: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Recompute the figures of Shchur and Novotny's paper, and test its claims. This is `gridfas paper`.

    Args:
        folder: A local folder for `index.html`, `data.zarr` and a real run's `run.zarr`. Earlier results there are
            replaced, and other files are never touched.
        client: A Dask client, a scheduler's address or a scheduler file. By default, a local cluster is started.
        workers: The number of local worker processes. The default is one a core.
        quick: Whether to use small sizes, which can change a verdict.
        progress: Whether a terminal shows a progress bar.

    Returns:
        The table of claims. By `claim`, it has the `topic`, the `source`, the `stated` and `expected` value, `ours`,
            its `standard_error` and the `verdict`.

    Raises:
        InputError: The folder cannot be used, or the cluster cannot be reached or has no workers.
        RunError: A worker failed, or the results could not be written.

    Examples:
        ```python
        claims = reproduce_paper("paper-results", quick=True)
        print(claims.verdict.to_series())
        ```
    """
    from gridfas.horizon.paper.page import write_page  # workers have no use for Matplotlib

    count, place = cluster.local_worker_count(workers, client), layout.folder_of(folder)
    scale = QUICK if quick else FULL
    planned = ensembles(scale)
    with ExitStack() as stack:
        given = stack.enter_context(cluster.remote_client(client)) if isinstance(client, str) else client
        if given is not None and not cluster.cores_of(given):
            raise InputError("The Dask cluster has no workers. Start some, or leave it out to use this machine.")
        draft = stack.enter_context(layout.drafting(place))
        with ExitStack() as machines:
            working = given or machines.enter_context(cluster.local_client(count))
            datasets = _engine_runs(scale, planned, draft, None if given else working)
            simulated = _simulated(planned, working, progress)
        results = Results(scale, datasets | simulated)
        claims = all_claims(results)
        table = _table(claims, scale)
        table.to_zarr(draft / layout.DATA, consolidated=False)
        for name, dataset in simulated.items():
            dataset.to_zarr(draft / layout.DATA, group=name, consolidated=False)
        write_page(results, claims, draft / layout.PAGE)
    return table


def describe(table: xr.Dataset, folder: str) -> str:
    """The table of claims as text, for a terminal."""
    lines = [f"{'verdict':13}{'source':8}{'stated':13}{'ours':22}claim"]
    for row in table.to_dataframe().itertuples():
        ours = Estimate(row.ours, row.standard_error)
        lines.append(f"{row.verdict:13}{row.source:8}{row.stated:13}{ours!s:22}{row.Index}")
    return "\n".join([*lines, f"Figures: {layout.folder_of(folder) / layout.PAGE}"])
