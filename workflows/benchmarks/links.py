"""Measure two workers at two sites, whose store is on a local S3 server behind 100 ms and 100 Mbit/s."""

import time
from functools import partial
from typing import NamedTuple

import numpy as np
from distributed import Client
from harness import NO_SURFACES, Options, interleaved, ratios, relative_errors, result_of, show, workflow
from slow_bucket import BANDWIDTH, ROUND_TRIP, SITES, LinkRun, finished_across, slow_bucket
from slow_link import SlowLink

import gridfas
from gridfas.forecast.plan import make_plan
from gridfas.runtime.dask.cluster import local_client
from gridfas.store.backend import Backend

_SIDE = 2064
_UNTIL = 1200
_OBJECTS = 32


def _between_sites(side: int) -> gridfas.Workflow:
    """Return 2D Ising at two sites."""
    return workflow((side, side), _UNTIL, latency=SITES)


def _across(link: SlowLink, side: int, client: Client) -> LinkRun:
    """Run 2D Ising with its store beyond the link."""
    with finished_across(link, _between_sites(side), client) as run:
        return run


def measure(options: Options) -> None:
    """Measure the time and the bytes of the link, and how well `plan` foresees the time."""
    # A folder gets no LST surfaces either, so that it is not charged for what the link is spared.
    plain = workflow((_SIDE, _SIDE), _UNTIL, output=NO_SURFACES)
    with slow_bucket() as link, local_client(2) as client:
        smaller = _across(link, _SIDE // 2, client)
        plan = make_plan(_between_sites(_SIDE), 2, sites=2, round_trip=f"{ROUND_TRIP}s", bandwidth=f"{BANDWIDTH}B/s")
        contenders = {"folder": partial(result_of, plain, client), "link": partial(_across, link, _SIDE, client)}
        found = interleaved(contenders, options.rounds)
    in_folder = [result.seconds for result in found["folder"]]
    across = [run.result.seconds for run in found["link"]]
    carried = [run.bytes_an_event for run in found["link"]]
    show(f"a folder, tile {found['folder'][0].tile}", in_folder, "s")
    show(f"100 ms and 100 Mbit/s, tile {found['link'][0].result.tile}", across, "s")
    show("time across the link, over the folder's", ratios(across, in_folder), "×", most=1.25)
    show("bytes an event on the link", carried, "B", most=0.085)
    show(f"the same, over that of {_SIDE // 2}²", [size / smaller.bytes_an_event for size in carried], "×")
    show("error of plan's time: the link", relative_errors([plan["seconds"]] * len(across), across), most=0.25)


def larger(_: Options) -> None:
    """Measure the bytes an event with four times the nodes."""
    with slow_bucket() as link, local_client(2) as client:
        small = _across(link, _SIDE, client).bytes_an_event
        large = _across(link, 2 * _SIDE, client).bytes_an_event
    show(f"bytes an event on the link, {2 * _SIDE}²", [large], "B")
    show(f"the same, over that of {_SIDE}²", [large / small], "×")


class _RequestCost(NamedTuple):
    """The CPU seconds of one request, and the wall time of them all."""

    cpu: float
    seconds: float


def _write_and_read(backend: Backend, size: int) -> _RequestCost:
    """Write some objects of one size side by side, and then read them."""
    objects = {str(number): np.zeros(size, np.uint8) for number in range(_OBJECTS)}
    cpu_before = time.process_time()
    began = time.perf_counter()
    backend.put(objects)
    assert all(len(data) == size for data in backend.get(objects))
    cpu = time.process_time() - cpu_before
    return _RequestCost(cpu / (2 * _OBJECTS), time.perf_counter() - began)


def clients(options: Options) -> None:
    """Compare the two S3 clients that Zarr can use."""
    from obstore.store import S3Store
    from zarr.storage import ObjectStore

    with slow_bucket():
        backends = {name: Backend(f"s3://runs/{name}") for name in ("s3fs", "obstore")}
        other_client = S3Store("runs", prefix="obstore", client_options={"allow_http": True})
        backends["obstore"].store = ObjectStore(other_client)
        for backend in backends.values():
            _write_and_read(backend, 1)  # opens the connections
        for size in (1000, 400_000):
            contenders = {name: partial(_write_and_read, backend, size) for name, backend in backends.items()}
            found = interleaved(contenders, options.rounds)
            cpu = {name: [1e3 * cost.cpu for cost in costs] for name, costs in found.items()}
            seconds = {name: [cost.seconds for cost in costs] for name, costs in found.items()}
            show(f"{size:,} bytes: CPU a request, s3fs", cpu["s3fs"], "ms")
            show("  over that of obstore", ratios(cpu["s3fs"], cpu["obstore"]), "×")
            show("  wall time, over that of obstore", ratios(seconds["s3fs"], seconds["obstore"]), "×")
