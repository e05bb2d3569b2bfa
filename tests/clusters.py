"""Real schedulers, workers and S3 servers, as processes on the loopback interface."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest
from distributed import LocalCluster
from support import committed_phases, wait_until

BIN = Path(sys.executable).parent
QUIET = ["--dashboard-address", "127.0.0.1:0", "--host", "127.0.0.1"]
SECRET = "dummy-secret-that-must-not-leak"


def s3_environment(endpoint):
    keys = {"AWS_ACCESS_KEY_ID": "dummy-key", "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_DEFAULT_REGION": "us-east-1"}
    nothing_else = {
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "*",
        "no_proxy": "*",
    }
    return keys | nothing_else | {"AWS_ENDPOINT_URL": endpoint, "AWS_EC2_METADATA_DISABLED": "true"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def answers(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def kill(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


class Processes(ExitStack):
    """Everything that it starts is killed at the end."""

    def start(self, *command, **options):
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, **options}
        options["env"] = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"} | options.get("env", {})
        process = self.enter_context(subprocess.Popen(list(map(str, command)), start_new_session=True, **options))
        self.callback(kill, process)
        return process

    def s3(self):
        """Start an S3 server, and return its port."""
        self.start(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port := free_port())
        wait_until(lambda: answers(port))
        return port

    def seaweedfs(self, folder):
        """Start a real S3 server, with its telemetry off, and return its port."""
        if not shutil.which("weed"):
            pytest.skip("needs SeaweedFS's `weed` on the path")
        credentials = [{"accessKey": "dummy-key", "secretKey": SECRET}]
        identity = {"name": "tests", "credentials": credentials, "actions": ["Admin", "Read", "Write", "List"]}
        (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
        roles = ("master", "volume", "filer", "s3")
        ports = {f"{role}.port{kind}": free_port() for role in roles for kind in ("", ".grpc")}
        options = ["-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-s3.port.iceberg=0"]
        options += [f"-dir={folder}", "-s3", f"-s3.config={folder}/s3.json"]
        options += ["-volume.max=100", "-master.volumeSizeLimitMB=64"]
        self.start("weed", "server", *options, *(f"-{name}={port}" for name, port in ports.items()), cwd=folder)
        wait_until(lambda: answers(ports["s3.port"]))
        return ports["s3.port"]

    def scheduler(self, *more, **options):
        port = free_port()
        process = self.start("dask", "scheduler", "--port", port, *QUIET, *more, **options)
        wait_until(lambda: answers(port))
        return process, f"tcp://127.0.0.1:{port}"

    def worker(self, address, *more, **options):
        return self.start("dask", "worker", address, "--no-nanny", *QUIET, *more, **options)


def threads_cluster(workers, **options):
    """A real scheduler and real workers, which are quick to start since they share this process."""
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    threads = {"processes": False, "protocol": "tcp", "silence_logs": False}
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, **addresses, **threads, **{"memory_limit": 0} | options
    )


@contextmanager
def meanwhile(store, *actions):
    """Do each action in turn, each once the run has made a new checkpoint."""
    done = []

    def act():
        for action in actions:
            before = committed_phases(store)
            wait_until(lambda before=before: committed_phases(store) > before)
            action()
            done.append(action)

    thread = threading.Thread(target=act, daemon=True)
    thread.start()
    yield
    assert len(done) == len(actions), "the run ended too soon to be disturbed"
