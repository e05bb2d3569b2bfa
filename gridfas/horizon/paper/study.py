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


def _real_run(ensemble: Ensemble, store: Path, client: Client | None, **keys: object) -> xr.Dataset:
    """Do a real run with the lattice and seed of an ensemble's first run, and return its dataset.

    `keys` are the rest of its workflow. Without a `client`, it has one worker.
    """
    workflow = {
        "seed": ensemble.seeds[0],
        "lattice": {"shape": ensemble.scheme.shape},
        "output": {"store": store, "lst_every": 1},
        **keys,
    }
    workers = None if client else 1
    return api.run(workflow, client, workers=workers, progress=False).dataset.load()


@notes_hidden()
def _engine_runs(
    scale: Scale,
    planned: Mapping[str, Ensemble],
    draft: Path,
    local_client: Client | None,
) -> dict[str, xr.Dataset]:
    """Do two runs with `gridfas.run`, a saw and a serial Ising lattice, and return their datasets by name.

    The study's own results are compared with them. They stay on this machine, since remote workers may not see the
    folder `draft`.
    """
    saw = _real_run(
        planned["saw"],
        draft / layout.RUN,
        local_client,
        model=Horizon(),
        until=(SHIFTS + 2) * scale.tooth / 2,  # no clock reaches this in the phases that are shown
        schedule={"tile": scale.tooth},
    )
    ising = _real_run(
        planned[scale.exact_ensemble],
        draft / "serial.zarr",
        client=None,
        model=CRITICAL_ISING,
        until=scale.arenas["2d"].until,
        schedule={"scheme": "serial"},
    )
    return {"engine_saw": saw, "engine_ising": ising}


def _simulate_all(planned: Mapping[str, Ensemble], client: Client, progress: bool) -> dict[str, xr.Dataset]:
    """Run every ensemble, and return their datasets by name, in the order of `planned`."""
    console = Console(stderr=True)
    shows_bar = progress and console.is_terminal
    finished = {}
    with Progress(console=console, transient=True, disable=not shows_bar) as bar:
        task = bar.add_task("experiments", total=len(planned))
        for name, dataset in simulate_each(planned, client):
            finished[name] = trimmed(name, dataset)
            bar.advance(task)
    return {name: finished[name] for name in planned}


def _claims_dataset(by_topic: Mapping[str, list[Claim]], scale: Scale) -> xr.Dataset:
    """Return the claims as a dataset, along the dimension `claim`."""
    claims = []
    topics = []
    for topic, topic_claims in by_topic.items():
        claims += topic_claims
        topics += [topic] * len(topic_claims)
    texts = {
        "claim": [claim.text for claim in claims],
        "topic": topics,
        "source": [claim.source for claim in claims],
        "stated": [claim.stated for claim in claims],
        "verdict": [claim.verdict for claim in claims],
    }
    numbers = {
        "expected": [claim.expected for claim in claims],
        "ours": [claim.ours.value for claim in claims],
        "standard_error": [claim.ours.error for claim in claims],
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

    worker_count = cluster.local_worker_count(workers, client)
    destination = layout.folder_of(folder)
    scale = QUICK if quick else FULL
    planned = ensembles(scale)
    with ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(cluster.remote_client(client))
        if client is not None and not cluster.cores_of(client):
            raise InputError("The Dask cluster has no workers. Start some, or leave it out to use this machine.")
        draft = stack.enter_context(layout.drafting(destination))
        with ExitStack() as local_cluster:
            local_client = None
            if client is None:
                local_client = local_cluster.enter_context(cluster.local_client(worker_count))
                client = local_client
            real_runs = _engine_runs(scale, planned, draft, local_client)
            simulated = _simulate_all(planned, client, progress)

        results = Results(scale, real_runs | simulated)
        claims = all_claims(results)
        table = _claims_dataset(claims, scale)
        table.to_zarr(draft / layout.DATA, consolidated=False)
        for name, dataset in simulated.items():
            dataset.to_zarr(draft / layout.DATA, group=name, consolidated=False)
        write_page(results, claims, draft / layout.PAGE)
    return table


def describe(table: xr.Dataset, folder: str) -> str:
    """Return the table of claims as text for a terminal, with the path of the page in `folder`."""
    lines = [f"{'verdict':13}{'source':8}{'stated':13}{'ours':22}claim"]
    for row in table.to_dataframe().itertuples():
        ours = Estimate(row.ours, row.standard_error)
        lines.append(f"{row.verdict:13}{row.source:8}{row.stated:13}{ours!s:22}{row.Index}")
    lines.append(f"Figures: {layout.folder_of(folder) / layout.PAGE}")
    return "\n".join(lines)
