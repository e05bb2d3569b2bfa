"""`deploy/tls.sh` on hosts whose tools are not the usual ones."""

import os
import subprocess

from dask.system import CPU_COUNT
from support import ROOT


def with_tool(folder, name, body, *arguments):
    """Run the script with a stand-in for one of the tools that it calls."""
    (folder / name).write_text(f"#!/bin/sh\n{body}\n")
    (folder / name).chmod(0o755)
    environment = os.environ | {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}", "OMP_NUM_THREADS": "1"}
    return subprocess.run([ROOT / "deploy/tls.sh", *arguments], env=environment, capture_output=True, text=True)


def test_a_failure_of_openssl_is_shown_and_leaves_no_folder(tmp_path):
    done = with_tool(tmp_path, "openssl", "echo 'unknown option' >&2; exit 1", "keys", tmp_path / "keys")
    assert (done.returncode, "unknown option" in done.stderr, (tmp_path / "keys").exists()) == (1, True, False)


def test_a_host_gets_a_worker_a_core_whatever_openmp_is_told(tmp_path):
    keys = tmp_path / "keys"
    subprocess.run([ROOT / "deploy/tls.sh", "keys", keys], check=True)
    subprocess.run(["openssl", "verify", "-x509_strict", "-CAfile", keys / "ca.pem", keys / "cluster.pem"], check=True)
    done = with_tool(tmp_path, "dask", 'echo "$@"', "worker", keys, "tls://127.0.0.1:1")
    assert f"--nworkers {CPU_COUNT} " in done.stdout
