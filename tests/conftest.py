import gc
import logging
import signal

import dask
import pytest
from clusters import threads_cluster
from distributed import Client
from hypothesis import HealthCheck, Phase, settings

from gridfas.runtime.dask import cluster
from gridfas.store import lease, local_disk

settings.register_profile(
    "default",
    deadline=None,
    max_examples=10,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate],  # shrinking whole runs takes many minutes
)
settings.register_profile(
    "thorough", settings.get_profile("default"), max_examples=400, derandomize=False, phases=list(Phase)
)
settings.load_profile("default")
gc.set_threshold(50_000)  # compiled kernels leave millions of objects for each search to visit

STARTS_PROCESSES = {"client", "processes", "command", "in_browser", "local_client", "Processes", "subprocess"}
NOT_QUICK = {"long", "slow", "opt_in"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test is `quick` unless it has a marker of `NOT_QUICK`, or names a fixture or helper that starts a process."""
    for item in items:
        names = {*item.fixturenames, *item.function.__code__.co_names}
        markers = {marker.name for marker in item.iter_markers()}
        if not (names & STARTS_PROCESSES or markers & NOT_QUICK):
            item.add_marker("quick")


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """Tests make a thousand tiny runs. Those in other processes still sync."""
    monkeypatch.setattr(local_disk, "fsync", lambda path: None)
    monkeypatch.setattr(lease, "_SETTLE_SECONDS", 0)


@pytest.fixture(autouse=True)
def heeding_ctrl_c():
    """Give every test, and every process that it starts, the usual SIGINT. A background shell hands down "ignore"."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.fixture(autouse=True)
def default_log_level():
    """Undo the level that the command line gives the logger, which would otherwise show notes to later tests."""
    yield
    logging.getLogger("gridfas").setLevel(logging.NOTSET)


@pytest.fixture
def caplog(caplog):
    """A local cluster silences every handler on Dask's logger while it lives, and pytest has put its own there."""
    caplog.handler.setLevel(0)
    return caplog


@pytest.fixture(scope="session")
def client():
    """A real cluster of two worker processes. All tests share it, so one that kills workers needs its own."""
    with cluster.local_client(2) as client:
        yield client


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def pair():
    """A real cluster of two workers that share this process, and so its patches and its environment."""
    with (
        dask.config.set({"distributed.worker.profile.enabled": True}),  # Dask's default, which `client` turns off
        threads_cluster(2, memory_limit="20GB") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
