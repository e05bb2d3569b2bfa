"""Files that look like plain edge lists and are not, and plain edge lists that look like something else."""

import logging
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from graph_reading import advice_of, arcs, following_advice, spelled
from graph_samples import MIXED_GRAPHML, SAMPLES, words
from scipy.spatial import Delaunay
from support import ROOT

from gridfas import Graph, InputError
from gridfas.inputs.graphs.reading import load_network

OCTAHEDRON = "1 2 3\n1 3 4\n1 4 5\n1 5 2\n6 3 2\n6 4 3\n6 5 4\n6 2 5\n"


@pytest.mark.parametrize(
    "comment",
    [
        "undirected, so not a directed graph",
        "This isn't a directed network",
        "no directed edges",
        "Directed graph: no",
        "directed? no",
        "Undirected version of the directed graph",
        "converted from directed to undirected",
        "symmetrised from a directed network",
        "for directed percolation",
        "not a bipartite graph",
        "bipartite: false",
        "projection of a bipartite network",
    ],
)
def test_a_comment_that_only_uses_the_word_changes_nothing(load, caplog, comment):
    assert spelled(load(f"# {comment}\n1 2\n2 3\n3 1\n")) == words("1-2 2-3 1-3")
    assert not caplog.messages


@pytest.mark.parametrize(
    "comment",
    [
        "Directed graph: no self-loops",
        "Directed graph, not symmetrized",
        "Directed graph; can be made undirected",
        "Directed graph; the symmetrised copy is in b.txt",
        "Directed graph made from an undirected one",
    ],
)
def test_a_directed_graph_stays_so_whatever_else_its_comment_says(load, comment):
    assert spelled(load(f"# {comment}\n1 2\n")) == {"1>2"}


@pytest.mark.parametrize(
    "comment",
    [
        "Edges are directed. In the paper they were symmetrized.",
        "The edges are directed; run sym.py to get the symmetrized graph",
    ],
)
def test_a_comment_that_says_both_is_asked_about(load, comment):
    with pytest.raises(InputError, match=r"graph\.directed = true"):
        load(f"# {comment}\n1 2\n")


@pytest.mark.parametrize("header", ["referee,paper", "child,club", "parent,event", "movie,parental_rating"])
def test_people_and_things_that_share_ids_are_asked_about(load, header):
    with pytest.raises(InputError, match="bipartite"):
        load(f"{header}\n1,1\n1,2\n2,1\n")


@pytest.mark.parametrize("comment", ["directed version of the undirected graph", "no loops, and directed"])
def test_a_comment_that_may_mean_directed_is_asked_about(load, comment):
    with pytest.raises(InputError, match="may mean that the graph is directed"):
        load(f"# {comment}\n1 2\n")


@pytest.mark.parametrize(
    "text",
    ["0,1\n1,2\n2,3\n3,1\n", "0 1\n5 6\n6 7\n7 5\n", "0,1,2\n0,2,0.5\n1,2,0.25\n2,3,1.5\n3,4,0.75\n"],
)
def test_a_first_row_that_may_be_pandas_header_draws_a_warning_that_either_key_ends(load, caplog, text):
    rows = text.count("\n")
    assert load(text).edges == rows
    (warning,) = caplog.messages
    assert [load(text, **keys).edges for keys in advice_of(warning)] == [rows - 1, rows]
    assert caplog.messages == [warning]


@pytest.mark.parametrize("text", ["0,1\n1,2\n2,3\n", "0,1\n0,2\n1,2\n", "0,1,2\n0,2,3\n1,2,1\n2,3,4\n"])
def test_an_ordinary_first_edge_from_0_to_1_is_only_mentioned(load, caplog, text):
    with caplog.at_level(logging.INFO, "gridfas"):
        assert load(text).edges == text.count("\n")
    (said,) = caplog.records
    assert said.levelno == logging.INFO
    assert "line 1 is taken as an edge" in said.message


@pytest.mark.parametrize("delimiter", " ,\t;")
@pytest.mark.parametrize(
    "graph",
    [nx.grid_2d_graph(2, 3), nx.hypercube_graph(3), nx.path_graph([("a", 0.5), ("b", (1, 2)), (-1,)])],
)
def test_tuples_are_the_ids_that_the_networkx_graph_has(load, graph, delimiter):
    expected = load_network(Graph(data=graph)).digest
    for data in (True, False):
        assert load("\n".join(nx.generate_edgelist(graph, delimiter, data))).digest == expected
    assert load("\n".join(nx.generate_adjlist(graph)), "g.adjlist").digest == expected


def test_tuples_may_have_weights_and_brackets_may_be_parts_of_names(load):
    assert arcs(load("(0, 0) (0, 1) {'weight': 2.5}\n", directed=True)) == {("(0, 0)", "(0, 1)"): 2.5}
    assert load("Paris (TX, US)\tRome\nRome\t(none)\n").ids.tolist() == ["(none)", "Paris (TX, US)", "Rome"]


@pytest.mark.parametrize("text", ["(1, 2)\n(2, 3)\n", "[1, 2],\n[2, 3],\n", "(1, 2, 1.0)\n(2, 3, 1.0)\n"])
def test_edges_in_brackets_are_refused_until_those_are_removed(load, text):
    with pytest.raises(InputError, match=r"line 1: .* If they enclose an edge, remove them"):
        load(text)
    assert spelled(load(re.sub(r"[][()]", "", text))) == words("1-2 2-3")


def test_following_the_manual_turns_refused_triangles_into_their_sides(load, tmp_path, monkeypatch):
    mesh = Delaunay(np.random.default_rng(1).random((40, 2)))
    monkeypatch.chdir(tmp_path)
    np.savetxt("triangles.txt", mesh.simplices, "%d")
    with pytest.raises(InputError, match=r'third corners of a mesh.*"Meshes" in docs/files.md'):
        load_network(Graph(file="triangles.txt"))
    with pytest.raises(InputError, match="row 0: column 3 may hold weights, or the third corners"):
        load_network(Graph(data=pd.DataFrame(mesh.simplices)))
    section = (ROOT / "docs/files.md").read_text("utf-8").partition("### Meshes")[2]
    exec(section.partition("```python")[2].partition("```")[0], {"cells": np.loadtxt("triangles.txt", int)})
    starts, neighbours = mesh.vertex_neighbor_vertices
    expected = {(node, other): 1 for node in range(40) for other in neighbours[starts[node] : starts[node + 1]]}
    assert arcs(load_network(Graph(file="sides.txt"))) == expected


def test_triangles_are_weights_by_the_key_and_a_few_draw_a_warning(load, caplog):
    network, keys = following_advice(load, OCTAHEDRON)
    assert keys == {"weight": 3}
    assert spelled(network) == words("1-2:3 1-3:4 1-4:5 1-5:2 3-6:2 4-6:3 5-6:4 2-6:5")
    assert not caplog.messages
    assert load(OCTAHEDRON[:24]).edges == 4
    assert "third corners of a mesh" in caplog.text


@pytest.mark.parametrize(
    ("content", "name", "form"),
    [
        ("$MeshFormat\n4.1 0 8\n$EndMeshFormat\n", "a.txt", "Gmsh"),
        (b"$MeshFormat\n4.1 1 8\n\x01" + b"\0\xff" * 200, "a.msh", "Gmsh"),
        ("OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n", "a.off", "OFF"),
        ("# a sail\nv 0 0 0\nv 1 0 0\nv 0 1.5 0\nf 1 2 3\n", "a.obj", "OBJ"),
        ("ply\nformat ascii 1.0\n", "a.ply", "PLY"),
        (b"\0" * 84, "a.stl", "STL"),
        ('<?xml version="1.0"?>\n<VTKFile>', "a.vtu", "VTK"),
        ("*HEADING\nA sail\n*NODE\n", "a.inp", "Abaqus"),
    ],
    ids=range(8),
)
def test_a_mesh_file_is_named_with_what_to_do(load, content, name, form):
    with pytest.raises(InputError, match=f"is a mesh in {form} format.*meshio"):
        load(content, name)


@pytest.mark.parametrize("name", ["a.msh", "a.graph", "a.sif"])
def test_an_edge_list_is_read_under_the_suffix_of_another_format(load, name):
    network, keys = following_advice(load, "1 2\n2 3\n3 1\n", name)
    assert spelled(network) == words("1-2 2-3 1-3")
    assert bool(keys) == (name == "a.sif")


@pytest.mark.parametrize(
    ("text", "is_lost"),
    [("1 2 -1\n2 2 0.5\n", True), (",a,b\na,0.5,1\nb,1,0\n", True), ("1 2 3\n7 7 0\n", False), ("1 2\n7 7\n", False)],
)
def test_weights_on_self_loops_are_said_to_be_lost(load, caplog, text, is_lost):
    assert load(text).edges == 1
    assert ("line 2: the weights of self-loops are lost, such as 0.5" in caplog.text) == is_lost
    assert ("lost" in "".join(caplog.messages)) == is_lost


@pytest.mark.parametrize("keys", [{"header": True}, {"format": "edges"}, {"columns": [1, 2]}, {"weight": 3}])
def test_counted_nodes_are_kept_under_other_keys(load, keys):
    text, graph, _ = SAMPLES["gset"]
    assert spelled(load(text, **keys)) == words(graph)


def test_a_first_line_that_does_not_count_what_follows(load):
    with pytest.raises(InputError, match="line 1: this seems to count 3 edges, but 2 follow"):
        load("5 3\n1 2 1\n2 3 1\n")
    assert spelled(load("1 2\n2 3 5\n3 4 5\n", weight=False)) == words("1-2 2-3 3-4")
    assert spelled(load("2019,2020\n1,2\n2,3\n", header=True)) == words("1-2 2-3")
    with pytest.raises(InputError, match="the limit is 50,000,000"):
        load("60000000 1\n1 2 1\n")


def test_mixed_graphml_made_undirected_counts_each_edge_once(load):
    assert spelled(load(MIXED_GRAPHML, directed=False, repeats="sum")) == words("a-b:3 b-c")


@pytest.mark.parametrize(
    ("text", "keys", "graph"),
    [
        ("0,1\n5,6\n6,7\n", {"header": False}, "0-1,5-6,6-7"),
        (SAMPLES["gset"][0], {"header": True, "format": "edges"}, "1-2,2-4:-1,1-4"),
        (SAMPLES["gset"][0], {"header": False, "weight": False}, "3-5,1-2,2-4,1-4"),
        ("(0, 0) (1, 0) {}\n(0, 0) (0, 1) {}\n", {"weight": False, "ids": "split"}, "(0-0) (1,(0-0) (0"),
        ("(1, 2)\n(1, 3)\n", {"ids": "split"}, "(1-2),(1-3)"),
        ("# Directed graph: no\n1 2\n", {"directed": True}, "1>2"),
    ],
)
def test_keys_spell_out_what_the_second_release_read(load, text, keys, graph):
    assert spelled(load(text, **keys)) == set(graph.split(","))


def test_a_row_of_an_adjacency_list_needs_its_node(load):
    with pytest.raises(InputError, match="Each line needs a node"):
        load("a,b,c\n,a,b\nb,c,\n", "g.adjlist")


def test_a_tree_and_undirected_edges_between_two_kinds_are_read_unasked(load):
    assert load_network(Graph(data=pd.DataFrame({"item": [2, 3, 4], "parent": [1, 1, 2]}))).size == 4
    assert load("item,parent\n2,1\n3,1\n4,2\n").size == 4
    mixed = {"user": ["a", "b", "c"], "movie": ["x", "y", "x"], "Type": ["Directed", "Undirected", "Directed"]}
    assert spelled(load_network(Graph(data=pd.DataFrame(mixed)))) == {"a>x", "b>y", "y>b", "c>x"}


def test_a_graph_that_is_stated_to_be_undirected_may_tell_of_its_past(load):
    found = load("# Undirected graph\n# The original is directed; it was symmetrized.\n1 2\n")
    assert spelled(found) == spelled(load("1 2\n"))


def test_a_pandas_table_of_two_kinds_of_node_is_asked_about_as_a_file_is():
    ratings = pd.DataFrame({"userId": [1, 1, 2], "movieId": [2, 3, 3]})
    with pytest.raises(InputError, match="two kinds of node"):
        load_network(Graph(data=ratings))
    assert load_network(Graph(data=ratings, bipartite=True)).size == 4
    assert load_network(Graph(data=ratings, bipartite=False)).size == 3
