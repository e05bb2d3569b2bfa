"""Whole runs in `gs://` and `az://` buckets, on local servers."""

import base64
import hmac
import os
import shutil
import urllib.request
from email.utils import formatdate

import pytest
from clusters import Processes, answers, free_port
from relay import Relay
from support import assert_same_states, command_here, run_here, serial, wait_until, workflow

from gridfas.store.backend import Backend

ACCOUNT, KEY = "gridfas", base64.b64encode(b"a dummy key").decode()


def put(url, headers):
    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        urllib.request.Request(url, None, headers, method="PUT")
    )


def google(processes):
    """obstore speaks Google's XML API, which is S3's but for a header's name. Google's emulators speak only JSON."""

    def name_the_source_as_s3_does(request):
        if source := request.headers["x-goog-copy-source"]:
            request.headers["x-amz-copy-source"] = source

    relay = processes.enter_context(Relay(processes.s3()))
    relay.meddle = name_the_source_as_s3_does
    endpoint = relay.endpoint
    put(f"{endpoint}/runs", {})
    return {"GOOGLE_BASE_URL": endpoint, "GOOGLE_BEARER_TOKEN": "dummy"}


def azurite(processes):
    if not shutil.which("azurite-blob"):
        pytest.skip("needs Azurite, from npm")
    options = ["--blobHost", "127.0.0.1", "--blobPort", port := free_port(), "--inMemoryPersistence"]
    quiet = ["--disableTelemetry", "--silent", "--skipApiVersionCheck"]
    processes.start("azurite-blob", *options, *quiet, env={"AZURITE_ACCOUNTS": f"{ACCOUNT}:{KEY}"})
    wait_until(lambda: answers(port))
    endpoint, headers = (
        f"http://127.0.0.1:{port}/{ACCOUNT}",
        {"x-ms-date": formatdate(usegmt=True), "x-ms-version": "2023-11-03"},
    )
    lines = ["PUT", *[""] * 11, *map(":".join, headers.items()), f"/{ACCOUNT}/{ACCOUNT}/runs", "restype:container"]
    signature = base64.b64encode(hmac.digest(base64.b64decode(KEY), "\n".join(lines).encode(), "sha256")).decode()
    put(f"{endpoint}/runs?restype=container", headers | {"Authorization": f"SharedKey {ACCOUNT}:{signature}"})
    return {"AZURE_STORAGE_ENDPOINT": endpoint, "AZURE_STORAGE_ACCOUNT_NAME": ACCOUNT, "AZURE_STORAGE_ACCOUNT_KEY": KEY}


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "server"), [("gs", google), pytest.param("az", azurite, marks=pytest.mark.opt_in)])
def test_a_run_is_made_extended_and_replaced_beside_a_neighbour(scheme, server, monkeypatch, capsys):
    for name in [name for name in os.environ if name.startswith(("GOOGLE_", "AZURE_"))]:
        monkeypatch.delenv(name)
    with Processes() as processes:
        for name, value in (server(processes) | {"NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}).items():
            monkeypatch.setenv(name, value)
        store, neighbour = f"{scheme}://runs/run[1] é.zarr", Backend(f"{scheme}://runs/run[1] é.zarr-b")
        neighbour.put_json({"notes": 1})
        run_here(workflow(until=2, tile=12, store=store), load=False)
        assert_same_states(run_here(workflow(until=4, store=store), resume=True), serial(workflow(until=4, every=2)))
        assert command_here(capsys, "status", store, "--verify")[0] == 0
        assert run_here(workflow(until=1, tile=12, store=store), overwrite=True).time.values.tolist() == [0, 1]
        assert (neighbour.get_json("notes"), "driver" in Backend(store).names()) == (1, False)
