"""A real link: two workers at two sites, with the store on a local S3 server behind 100 ms and 100 Mbit/s."""

import os
import socket
import subprocess
import sys
import time
import uuid
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
from measuring import finished, interleaved, ratios, show, workflow
from slow_link import SlowLink, slow_link

import gridfas
from gridfas.forecast.plan import make_plan
from gridfas.runtime.dask.cluster import local_client
from gridfas.store.backend import Backend

ROUND_TRIP, BANDWIDTH = 0.1, 12.5e6
SITES = {"sites": ["lab", "cloud"]}
SIDE, UNTIL = 2064, 1200


@contextmanager
def s3_behind(round_trip: float = ROUND_TRIP, bandwidth: float = BANDWIDTH) -> Iterator[SlowLink]:
    """Start a moto server with the bucket `runs`, and point this process and its children at a link to it."""
    import boto3

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **quiet) as server, slow_link(port, round_trip, bandwidth) as link:
        environment = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")} | {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{link.port}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            **dict.fromkeys(("NO_PROXY", "no_proxy"), "127.0.0.1"),
        }
        try:
            while server.poll() is None and not _answers(port):
                time.sleep(0.1)
            with patch.dict(os.environ, environment, clear=True):
                boto3.client("s3").create_bucket(Bucket="runs")
                yield link
        finally:
            server.kill()


def _answers(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def across(
    link: SlowLink, flow: gridfas.Workflow, client: Any, look: Callable[[gridfas.Result], None] = lambda _: None
) -> tuple[gridfas.Result, float]:
    """Run through the link. Returns the result, and the bytes an event that crossed, up and down together.

    `look` may read the store before it is deleted.
    """
    before, store = link.carried(), f"s3://runs/{uuid.uuid4().hex}.zarr"
    result = gridfas.run(flow.replace(output=flow.output.replace(store=store)), client, progress=False)
    carried = link.carried() - before
    look(result)
    Backend(store).delete("")
    return result, carried / result.events


def _in_folder(flow: gridfas.Workflow, client: Any) -> gridfas.Result:
    with finished(flow, client) as result:
        return result


def _between_sites(side: int) -> gridfas.Workflow:
    return workflow((side, side), UNTIL, latency=SITES)


def measure(options: Namespace) -> None:
    """The time and the bytes of the link, and how well `plan` foresees the time. About two minutes a round."""
    flow = _between_sites(SIDE)
    with s3_behind() as link, local_client(2) as client:
        _, smaller = across(link, _between_sites(SIDE // 2), client)
        plan = make_plan(flow, 2, 2, f"{ROUND_TRIP}s", f"{BANDWIDTH}B/s")
        # A folder gets no LST surfaces either, so that it is not charged for what the link is spared.
        plain = workflow((SIDE, SIDE), UNTIL, output={"lst_every": 0})
        runs = {"folder": lambda: _in_folder(plain, client), "link": lambda: across(link, flow, client)}
        found = interleaved(runs, options.repeats)
    folder, seconds = [each.seconds for each in found["folder"]], [each.seconds for each, _ in found["link"]]
    carried = [size for _, size in found["link"]]
    show(f"a folder, tile {found['folder'][0].tile}", folder, "s")
    show(f"100 ms and 100 Mbit/s, tile {found['link'][0][0].tile}", seconds, "s")
    show("time across the link, over the folder's", ratios(seconds, folder), "×", most=1.25)
    show("bytes an event on the link", carried, "B", most=0.085)
    show(f"the same, over that of {SIDE // 2}²", [size / smaller for size in carried], "×")
    show(
        f"error of plan's time (limit: {plan['limit']})",
        [abs(plan["seconds"] / each - 1) for each in seconds],
        "",
        most=0.25,
    )


def larger(options: Namespace) -> None:
    """Bytes an event with four times the nodes. About four minutes."""
    with s3_behind() as link, local_client(2) as client:
        small, large = (across(link, _between_sites(side), client)[1] for side in (SIDE, 2 * SIDE))
    show(f"bytes an event on the link, {2 * SIDE}²", [large], "B")
    show(f"the same, over that of {SIDE}²", [large / small], "×")


def long_delay(options: Namespace) -> None:
    """Five seconds on every exchange, with the default tile. About six minutes a round.

    The run without delay has its own default tile. It is a third as long, and the two are compared by their rates.
    """
    side, until = 4128, 2250
    flows = {
        "no delay": workflow((side, side), until // 3, output={"lst_every": 0}),
        "5 s": workflow((side, side), until, latency={"delay": 5}, output={"lst_every": 0}),
    }
    with local_client(2) as client:
        runs = {name: lambda flow=flow: _in_folder(flow, client) for name, flow in flows.items()}
        found = interleaved(runs, options.repeats)
    rates = {name: [each.events / each.seconds / 1e6 for each in results] for name, results in found.items()}
    for name, samples in rates.items():
        show(f"{name}, tile {found[name][0].tile}", samples, "M/s")
    show("phases at 5 s", [each.phases for each in found["5 s"]], "", least=30)
    show("slowdown at 5 s", ratios(*rates.values()), "×", most=1.05)


def clients(options: Namespace) -> None:
    """The two S3 clients that Zarr can use, writing and then reading 32 objects side by side. About 30 s."""
    from obstore.store import S3Store
    from zarr.storage import ObjectStore

    def cost(backend: Backend, size: int) -> tuple[float, float]:
        objects = dict.fromkeys(map(str, range(32)), np.zeros(size, np.uint8))
        began = time.process_time(), time.perf_counter()
        backend.put(objects)
        assert all(len(data) == size for data in backend.get(objects))
        return (time.process_time() - began[0]) / 64 * 1e3, time.perf_counter() - began[1]

    with s3_behind():
        ours, theirs = Backend("s3://runs/s3fs"), Backend("s3://runs/obstore")
        theirs.store = ObjectStore(S3Store("runs", prefix="obstore", client_options={"allow_http": True}))
        for backend in (ours, theirs):
            cost(backend, 1)  # which opens the connections
        for size in (1000, 400_000):
            rounds = {"s3fs": lambda size=size: cost(ours, size), "obstore": lambda size=size: cost(theirs, size)}
            found = {
                name: np.array(each).T.tolist() for name, each in interleaved(rounds, max(options.repeats, 3)).items()
            }
            for name, (cpu, _) in found.items():
                show(f"{size:,} bytes: CPU a request, {name}", cpu, "ms")
            show(f"{size:,} bytes: wall time, s3fs over obstore", ratios(found["s3fs"][1], found["obstore"][1]), "×")
