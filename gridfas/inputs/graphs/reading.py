"""Load the graph that a `[graph]` table describes, from a file or a Python object."""

from gridfas.common import files
from gridfas.geometry.graph.network import Network
from gridfas.inputs.graphs.attributed import from_networkx
from gridfas.inputs.graphs.canonical import network_of
from gridfas.inputs.graphs.edges import Edges, refuse_keys
from gridfas.inputs.graphs.formats import read_file
from gridfas.inputs.graphs.frames import from_pandas
from gridfas.inputs.graphs.matrices import from_scipy
from gridfas.inputs.graphs.names import Names
from gridfas.workflow.graph import Graph


def _read_edges(graph: Graph) -> Edges:
    """Read the edges of the user's file, pandas table, SciPy matrix or NetworkX graph."""
    if graph.file:
        return read_file(files.location_of(graph.file), graph)
    if hasattr(graph.data, "itertuples"):
        refuse_keys(graph, "a pandas table", "names")
        return from_pandas(graph.data, graph)
    if hasattr(graph.data, "tocoo"):
        refuse_keys(graph, "a SciPy matrix", "format", "columns", "names")
        return from_scipy(graph.data, graph)
    refuse_keys(graph, "a NetworkX graph", "format", "columns", "bipartite")
    return from_networkx("The NetworkX graph", graph.data, graph)


def load_named(graph: Graph) -> Names:
    """Load a graph with the index of its nodes' names, and log in one line what was read.

    Raises:
        InputError: If the source is broken or too large, or has two plausible readings.
    """
    edges = _read_edges(graph)
    return Names(network_of(edges, graph), edges.aliases)


def load_network(graph: Graph) -> Network:
    """Load a graph, as `load_named` does, for a caller that looks up no node by name."""
    return load_named(graph).network
