import pytest
from hypothesis import HealthCheck, Phase, settings

from gridfas.runtime import cluster

settings.register_profile(
    "default",
    deadline=None,
    max_examples=20,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate],  # shrinking whole runs takes many minutes
)
settings.register_profile(
    "thorough", settings.get_profile("default"), max_examples=400, derandomize=False, phases=list(Phase)
)
settings.load_profile("default")


@pytest.fixture(scope="module")
def client():
    """A real cluster of two worker processes."""
    with cluster.local_client(2) as client:
        yield client


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"
