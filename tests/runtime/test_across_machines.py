"""Opt-in: a scheduler, an S3 server and two sites on separate hosts, over TLS, with real delay.

Each site has one link, which carries the scheduler's messages as well as the store's bytes.
"""

import json
import os
import shutil
import subprocess
import sys

import pytest
from clusters import Processes, s3_environment
from namespaces import Network
from support import COMMAND, ROOT, assert_same_states, serial, wait_until, workflow, write_workflow

import gridfas
from gridfas.store.layout import ADVANCE, UPLOAD

SHAPE, UNTIL, ONE_WAY_MS = (768, 192), 160, 50


@pytest.mark.opt_in
def test_real_delay_and_a_cut_link(tmp_path, store):
    if os.geteuid() or not all(map(shutil.which, ("ip", "vde_switch", "wirefilter"))):
        pytest.skip("needs root, iproute2, vde-switch and vde-wirefilter")
    script, keys, workers = ROOT / "deploy/tls.sh", tmp_path / "keys", ["near", "far"]
    subprocess.run([script, "keys", keys], check=True)
    text = "[schedule]\ntile = [96, 192]\n[output]\nevery = 50\n[latency]\nsites = ['near', 'far']\n"
    file = write_workflow(tmp_path / "flow.toml", text, UNTIL, str(list(SHAPE)))
    with Processes() as processes:
        network = Network(processes, tmp_path, ["head", "s3", *workers])
        network.add_wires(workers)
        network.delay(0)
        at, start = network.addresses, processes.start
        address, env = f"tls://{at['head']}:8786", s3_environment(f"http://{at['s3']}:9000")

        def on_head(*command):
            return start(
                *network.on("head", script, "with", keys, *command), env=env, stdout=subprocess.PIPE, stderr=None
            )

        def python_on_head(code):
            return on_head(sys.executable, "-c", f"import s3fs, distributed; s3 = s3fs.S3FileSystem(); {code}").wait(
                200
            )

        def run(name, *more):
            return on_head(*COMMAND, "run", file, "--out", f"s3://runs/{name}", "--scheduler", address, "--json", *more)

        def seconds(driver):
            result = json.loads(driver.communicate(timeout=400)[0])
            assert driver.returncode == 0
            return result["seconds"]

        start(*network.on("s3", sys.executable, "-m", "moto.server", "-H", at["s3"], "-p", 9000))
        start(*network.on("head", script, "scheduler", keys, at["head"]))
        for host in workers:
            options = ["--nworkers", 1, "--host", at[host], "--name", host, "--local-directory", "/mnt"]
            start(*network.on(host, script, "worker", keys, address, *options), env=env)
        assert python_on_head(f"distributed.Client('{address}').wait_for_workers(2); s3.mkdir('runs')") == 0

        plain = seconds(run("plain"))
        network.delay(ONE_WAY_MS)
        real = seconds(run("real"))
        assert not list(tmp_path.glob("*/*/gridfas-near-*"))
        driver = run("cut")
        wait_until(lambda: list((tmp_path / "far").glob("*/gridfas-near-*/exchange/*/c/3")))
        network.cut("far", True)
        epochs = set((tmp_path / "near").glob("*/gridfas-near-*/exchange/*/c"))
        wait_until(lambda: set((tmp_path / "near").glob("*/gridfas-near-*/exchange/*/c")) - epochs)  # it goes on alone
        network.cut("far", False)
        seconds(driver)
        assert python_on_head("[s3.get(f'runs/{name}', name, recursive=True) for name in ('real', 'cut')]") == 0
    expected = serial(workflow(SHAPE, UNTIL, every=50, lst_every=0))
    for name in ("real", "cut"):
        assert_same_states(gridfas.open_dataset(tmp_path / "head" / name), expected)
    assert not list(tmp_path.glob("near/*/gridfas-near-*"))  # Dask may have closed the other worker for good
    trace = gridfas.open_dataset(tmp_path / "head/real", "trace")
    made, sent = (int(trace.bytes_written[trace.kind == kind].sum()) for kind in (ADVANCE, UPLOAD))
    assert (trace.attrs["sites"], sent < made / 2) == ({"near": "near", "far": "far"}, True)
    print(f"\n{plain:.1f} s without delay, {real:.1f} s with it; {sent / made:.0%} of the pieces' bytes crossed")
