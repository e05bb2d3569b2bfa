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
    """Keep the last few graphs that are loaded within this context, so that they are not read again."""
    token = _loaded.set([])
    try:
        yield
    finally:
        _loaded.reset(token)


def _is_same(one: Graph, other: Graph) -> bool:
    """Tell whether two `[graph]` tables have equal keys, and hold the very same object if they hold one."""
    if one.data is not other.data:
        return False
    return all(value == getattr(other, key) for key, value in one if key != "data")


def load_shared(graph: Graph) -> Names:
    """Load a graph as `load_named` does, or return the copy that `graphs_shared` has kept."""
    loaded = _loaded.get()
    if loaded is None:
        return load_named(graph)
    for kept, names in loaded:
        if _is_same(kept, graph):
            return names
    names = load_named(graph)
    loaded.insert(0, (graph, names))
    del loaded[_MOST_GRAPHS:]
    return names
