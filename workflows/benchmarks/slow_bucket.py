"""Run a local S3 server behind a slow link, and workflows whose store is on it."""

import os
import socket
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple
from unittest.mock import patch

from distributed import Client
from harness import stored_at
from slow_link import SlowLink, slow_link

import gridfas
from gridfas.store.backend import Backend

ROUND_TRIP = 0.1  # seconds
BANDWIDTH = 12.5e6  # bytes a second, each way
SITES = {"sites": ["lab", "cloud"]}


class LinkRun(NamedTuple):
    """A run's result, and the bytes an event that crossed the link, up and down together."""

    result: gridfas.Result
    bytes_an_event: float


def _free_port() -> int:
    """Return a port of the loopback interface on which nothing listens."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _answers(port: int) -> bool:
    """Tell whether something listens on a port of the loopback interface."""
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _environment(port: int) -> dict[str, str]:
    """Return this process's variables, with those of AWS replaced by dummy keys and a local endpoint."""
    others = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    return others | {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }


@contextmanager
def slow_bucket() -> Iterator[SlowLink]:
    """Start a moto server with the bucket `runs`, and point this process and its children at a slow link to it."""
    import boto3

    port = _free_port()
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None and not _answers(port):
                time.sleep(0.1)
            with (
                slow_link(port, ROUND_TRIP, BANDWIDTH) as link,
                patch.dict(os.environ, _environment(link.port), clear=True),
            ):
                boto3.client("s3").create_bucket(Bucket="runs")
                yield link
        finally:
            server.kill()


@contextmanager
def finished_across(link: SlowLink, flow: gridfas.Workflow, client: Client) -> Iterator[LinkRun]:
    """Run a workflow with its store beyond the link, and yield the result. The store is deleted afterwards."""
    store = f"s3://runs/{uuid.uuid4().hex}.zarr"
    carried_before = link.carried()
    result = gridfas.run(stored_at(flow, store), client, progress=False)
    yield LinkRun(result, (link.carried() - carried_before) / result.events)
    Backend(store).delete("")
