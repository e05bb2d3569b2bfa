"""Let the many runs of a sweep share one loaded graph."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from gridfas.inputs.graphs.names import Names
from gridfas.inputs.graphs.reading import load_named
from gridfas.workflow.graph import Graph

_MOST_GRAPHS = 4
_loaded: ContextVar[list[tuple[Graph, Names]] | None] = ContextVar("loaded_graphs", default=None)


@contextmanager
def graphs_shared() -> Iterator[None]:
    """Within this, the last few graphs that were loaded are kept, and not read again."""
    token = _loaded.set([])
    try:
        yield
    finally:
        _loaded.reset(token)


def _is_same(one: Graph, other: Graph) -> bool:
    return one.data is other.data and all(value == getattr(other, key) for key, value in one if key != "data")


def load_shared(graph: Graph) -> Names:
    """Load a graph as `load_named` does, unless it is being kept."""
    if (loaded := _loaded.get()) is None:
        return load_named(graph)
    if not (found := next((names for kept, names in loaded if _is_same(kept, graph)), None)):
        loaded[:] = [(graph, found := load_named(graph)), *loaded[: _MOST_GRAPHS - 1]]
    return found
