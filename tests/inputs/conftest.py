import pytest

from gridfas import Graph
from gridfas.inputs.graphs.reading import load_network


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def save(content, name="edges.txt"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(folder / name)

    return save


@pytest.fixture(scope="module")
def load(save):
    return lambda content, name="edges.txt", **keys: load_network(Graph(file=save(content, name), **keys))
