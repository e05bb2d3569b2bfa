"""The field's formats and layouts are read rightly, or refused with advice that leads to the right reading."""

import bz2
import gzip
import logging
import lzma
import re

import networkx as nx
import pandas as pd
import pytest
from graph_reading import advice_of, following_advice, spelled
from graph_samples import SAMPLES, graphml, weighed_graphml, words

from gridfas import Graph, InputError
from gridfas.inputs.graphs import formats
from gridfas.inputs.graphs.reading import load_named, load_network

SPELLINGS = {
    "plain": str.encode,
    "notepad": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "powershell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "old mac, gzip": lambda text: gzip.compress(text.replace("\n", "\r").encode()),
    "bzip2": lambda text: bz2.compress(text.encode(), 1),
    "xz, blank lines": lambda text: lzma.compress(f"{text}\n\n".encode(), preset=0),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_is_read_rightly_at_once_or_by_following_advice(load, name):
    text, graph, needed = SAMPLES[name]
    for spell in SPELLINGS.values():
        network, keys = following_advice(load, spell(text))
        assert (spelled(network), keys) == (words(graph), needed)


@pytest.mark.parametrize("name", ["contacts", "contacts with classes", "relation in the middle", "adjacency list"])
def test_ignoring_the_weights_does_not_get_round_a_doubt(load, name):
    text, _, needed = SAMPLES[name]
    with pytest.raises(InputError) as refusal:
        load(text, weight=False)
    assert advice_of(refusal.value)[0] == needed


@pytest.mark.parametrize(
    ("name", "keys", "graph"),
    [
        ("contacts by name", {"columns": [1, 2], "weight": False, "ids": "text"}, "20-al 40-bo 60-al"),
        ("contacts from time 20", {"weight": 3}, "20-31:15 40-48:15 31-40:52 52-60:48"),
        ("contacts from time 20", {"columns": [1, 2]}, "20-31:15 40-48:15 31-40:52 52-60:48"),
        ("years", {"weight": 3}, "1-2:1999 2-3:1987 1-3:2004"),
        ("snap directed", {"directed": False}, "14-30 30-33"),
        ("gephi directed", {"directed": False}, "a-b:1.5 b-c"),
        ("konect bip", {"bipartite": False, "weight": False}, "1-2"),
        ("r table", {"columns": [1, 2], "weight": 3}, "1-5:6 2-6:7"),
        ("metis ring", {"format": "edges"}, "2-4 1-3"),
        ("counts first", {"header": False}, "3-4 1-2 2-3 2-4"),
        ("adjacency", {"format": "edges", "weight": False}, "0-2 0-1"),
        ("hashtags", {"comments": True}, "#up-al #on-bo"),
        ("graphml with Weight", {"weight": False}, "a-b"),
    ],
)
def test_keys_spell_out_what_the_first_release_read(load, name, keys, graph):
    assert spelled(load(SAMPLES[name][0], **keys)) == words(graph)


@pytest.mark.parametrize(
    ("text", "keys", "graph"),
    [
        ("when,who,whom\n5,al,bo\n", {"columns": ["whom", "who"], "directed": True, "weight": "when"}, "bo>al:5"),
        ("0.5 1 2\n3 2 3\n", {"weight": 1}, "1-2:0.5 2-3:3"),
        ("20 1 2\n40 2 1\n60 2 3\n", {"columns": [2, 3], "repeats": "sum"}, "1-2:2 2-3"),
        ("user,film\n1,1\n2,1\n", {"bipartite": True}, "L1-R1 L2-R1"),
        ("a: b c\nb: c\n", {"format": "adjlist", "directed": True}, "a>b a>c b>c"),
        ('*Vertices 2\n1 "x"\n2 "y"\n*Arcs\n1 2 5\n', {"names": False, "directed": False, "weight": False}, "1-2"),
    ],
)
def test_keys_choose_a_reading(load, text, keys, graph):
    assert spelled(load(text, **keys)) == words(graph)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("3 1 2\n1 2 3\n2 1 3\n7 3 4\n", {"columns": [2, 3]}, "not clear whether a weight is in column 1"),
        (",5,1.5\n1,2,0.5\n2,3,1\n", {}, "line 1: "),
        ("Source,Target,Type\n1,2,Directed\n2,3,\n", {}, "line 3: '' is neither Directed nor Undirected"),
        ("1 2\n", {"columns": [1, 3]}, "has no column 3; it has 2"),
        ("1 2\n", {"columns": [1, 1]}, "must be two different columns"),
        ("1 2\n", {"weight": 2}, "holds node ids"),
        ("1 2\n", {"names": "label"}, "graph.names: does not apply"),
        ("1 2\n", {"format": "metsi"}, "format: must be 'edges'"),
        (",a,b\na,0,1\nb,1,x\n", {}, "line 3: 'x' is not a plain number"),
        (",a,b\na,0,1\nc,1,0\n", {"format": "adjacency"}, "has a column 'b', but no such row"),
        (",a,b,c\na,0,1,1\nb,1,0,0\nc,1,0,0\nTotal,2,1,1\n", {}, 'Set graph.format = "adjacency"'),
        ("0 1 0\n1 0 1\n", {"format": "adjacency"}, "2 rows of 3 entries"),
        ("3 2\n2\n1 3\n", {"format": "metis"}, "counts 3 nodes and 2 edges, but"),
        ("3 1\n2\n3\n\n", {"format": "metis"}, "line 2: node 1 lists 2, which does not list it back"),
        ("2 1\n2\n7\n", {"format": "metis"}, "line 3: there is no node 7"),
        ("2 1 1\n2 5\n1\n", {"format": "metis"}, "line 3: expected its neighbours, each with a weight"),
        ("p edge 3 3\ne 1 2\ne 2 3\n", {}, "line 1: this counts 3 edges, but 2 follow"),
        ("p edge 3 2\ne 1 2\ne 0 3\n", {}, "line 3: nodes are whole numbers from 1 to 3"),
        ("p min 2 1\na 1 2 0 4 9\n", {}, "a column's number from 4 to 6"),
        ("*Vertices 2\n*Edges\n1 3\n", {}, "line 3: '3' is not a vertex's number"),
        ("*Vertices 2\n*Matrix\n0 1\n1\n", {}, "the matrix ends after 3 entries"),
        ("*Vertices 1\n*Network b\n*Vertices 2\n", {}, "line 2: a second network"),
        ("graph [ node [ id 0 ]", {}, "not valid GML"),
        ("graph [ " + "a [ " * 2000, {}, "nested too deeply"),
        ("digraph g {\n a -> b\n b -> c\n}\n", {}, "a format that cannot be read"),
        ('<?xml version="1.0"?>\n<gexf></gexf>', {}, "a format that cannot be read"),
        ("p edge 60000000 1\ne 1 2\n", {}, "the limit is 50,000,000"),
        ("*Vertices 60000000\n", {}, "the limit is 50,000,000"),
        ("5 300000000\n", {"format": "metis"}, "the limit is 200,000,000"),
    ],
)
def test_a_broken_file_or_a_wrong_key_is_named(load, text, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(text, **keys)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("name", ["gml with values", "graphml with value", "pajek lists", "metis", "pace", "adjacency"])
def test_size_limits_hold_packed_or_not(load, monkeypatch, name, pack):
    monkeypatch.setattr(formats, "MAX_MARKUP_BYTES" if name.startswith("g") else "MAX_FILE_BYTES", 2000)
    with pytest.raises(InputError, match="larger than the limit of 2 kB"):
        load(pack((SAMPLES[name][0] + "\n" * 2000).encode()))


def test_a_name_in_graphml_leads_to_the_key_that_uses_it(save):
    nodes = "".join(f'<node id="{at}"><data key="label">{name}</data></node>' for at, name in enumerate(["yew", "0"]))
    path = save(graphml([("label", "node", "string")], nodes + '<edge source="0" target="1"/>'))
    names = load_named(Graph(file=path))
    assert names.place(1) == 1
    with pytest.raises(InputError, match="'yew' is the label of node 0, not an id") as refusal:
        names.place("yew")
    assert spelled(load_network(Graph(file=path, **advice_of(refusal.value)[0]))) == {"0-yew"}
    with pytest.raises(InputError, match="is the label of node 1, and the id of another"):
        names.place(0)
    assert load_named(Graph(file=path, names=False)).place(0) == 0


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("1 2\n", "as an edge list: 2 nodes, 1 undirected edge, no weights."),
        (SAMPLES["gephi directed"][0], "3 nodes, 2 directed edges, weights from column 'Weight' between 1 and 1.5."),
        (weighed_graphml("km"), "as GraphML: 2 nodes, 1 undirected edge, no weights; graph.weight could name 'km'."),
    ],
)
def test_one_line_says_what_was_read(load, caplog, text, line):
    with caplog.at_level(logging.INFO, "gridfas"):
        load(text)
    (said,) = caplog.messages
    assert said.startswith("Read edges.txt as ")
    assert said.endswith(line)


@pytest.mark.parametrize(
    ("frame", "keys", "graph"),
    [
        (pd.DataFrame({"weight": [2, 3], "target": ["b", "c\nd"], "source": "a"}), {}, "a-b:2,a-c\nd:3"),
        (pd.DataFrame([(1.0, 2.0, 0.5), (2.0, 3.0, 1.0)]), {}, "1-2:0.5 2-3"),
        (pd.DataFrame({"x": [1, 2], "y": [2, 3]}, index=[7, 3]), {}, "1-2 2-3"),
        (pd.DataFrame({"x": ["#a", "007"], "y": ["7", "#a"]}), {}, "#a-7 #a-007"),
        (pd.DataFrame({"Source": [1, 2], "Target": [2, 3], "Type": ["Directed", "Undirected"]}), {}, "1>2 2>3 3>2"),
        (pd.DataFrame({"a": [1], "b": [2], "km": [7]}), {"columns": ["b", "a"], "weight": "km"}, "1-2:7"),
        (nx.to_pandas_edgelist(nx.path_graph(3)), {"directed": True}, "0>1 1>2"),
        (nx.to_pandas_adjacency(nx.path_graph("abc")), {}, "a-b b-c"),
        (nx.to_pandas_adjacency(nx.path_graph(4)), {}, "0-1 1-2 2-3"),
        (pd.crosstab(pd.Series(["a", "a", "b"]), pd.Series(["x", "y", "y"])), {"format": "incidence"}, "a-x a-y b-y"),
    ],
)
def test_a_pandas_table(frame, keys, graph):
    assert spelled(load_network(Graph(data=frame, **keys))) == words(graph)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"source": [1, None], "target": [2, 3]}), "row 1: an end is missing"),
        (
            pd.DataFrame({"source": [1], "target": [2], "weight": ["high"]}),
            "row 0: the edge from 1 to 2 has weight nan",
        ),
        (pd.DataFrame({"source": [1], "target": [2], "km": [3]}), "whether a weight is in column 'km'"),
        (pd.DataFrame({"source": [], "target": []}), "holds no edges"),
        (pd.DataFrame({"a": [None] * 3, "b": [4, 7, 9]}), "only its last column is filled"),
    ],
)
def test_a_broken_pandas_table_is_named(frame, message):
    with pytest.raises(InputError, match=message):
        load_network(Graph(data=frame))
