import gc

import pytest
from clusters import threads_cluster
from distributed import Client
from hypothesis import HealthCheck, Phase, settings

from gridfas.kernels.lattice.topology import LatticeTopology
from gridfas.runtime.dask import cluster
from gridfas.store import backend, lease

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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test is `quick` unless it is marked `long` or `slow`, or names a fixture or helper that starts a process."""
    for item in items:
        names = {*item.fixturenames, *item.function.__code__.co_names}
        if not (names & STARTS_PROCESSES or item.get_closest_marker("long") or item.get_closest_marker("slow")):
            item.add_marker("quick")


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """Tests make a thousand tiny runs. Those in other processes still sync."""
    monkeypatch.setattr(backend, "_fsync", lambda path: None)
    monkeypatch.setattr(lease, "_SETTLE_SECONDS", 0)


@pytest.fixture
def caplog(caplog):
    """A local cluster silences every handler on Dask's logger while it lives, and pytest has put its own there."""
    caplog.handler.setLevel(0)
    return caplog


@pytest.fixture
def one_compilation(monkeypatch):
    """Use the most general lattice kernel for every boundary and tiling, unless the profile is thorough."""
    if settings.default.max_examples < 100:
        general = classmethod(
            lambda cls, grid, rule, has_seams: cls(grid.axes, True, not rule.is_stencil, grid.crystal)
        )
        monkeypatch.setattr(LatticeTopology, "of", general)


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
    with threads_cluster(2, memory_limit="20GB") as cluster, Client(cluster, set_as_default=False) as client:
        yield client
