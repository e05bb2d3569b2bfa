"""Graphs as people have them saved."""

import gzip
import logging
import random

import networkx as nx
import pytest
from graph_reading import arcs
from scipy import io, sparse

from gridfas import Graph, InputError
from gridfas.inputs.graphs.reading import load_network

EDGES = [(1, 2, 0.5), (2, 30, 2.0), (30, 1, 1.25), (30, 400, 1.0)]
PLAIN = "".join(f"{a} {b} {w}\n" for a, b, w in EDGES)
BOTH_WAYS = {(a, b): w for one, other, w in EDGES for a, b in ((one, other), (other, one))}


SAVED = {
    "plain": PLAIN,
    "comments": "# Nodes: 4\n% sym\n\n" + PLAIN.replace("\n2", "\n  # more\n2") + "\n\n",
    "remarks": PLAIN.replace("0.5", "0.5 # close"),
    "tabs": PLAIN.replace(" ", "\t"),
    "aligned": PLAIN.replace(" ", "   ").replace("\n", " \n  "),
    "tabs and spaces": PLAIN.replace(" ", "\t", 7),
    "commas": "Source,Target,Weight\n" + PLAIN.replace(" ", ", "),
    "title": "My network\n\nfirst,second,weight\n" + PLAIN.replace(" ", ","),
    "semicolons": "sep=;\nvon;nach;weight\n" + PLAIN.replace(" ", ";").replace(".", ","),
    "decimal commas": PLAIN.replace(".", ","),
    "quoted": "".join(f'"{a}","{b}","{w}"\n' for a, b, w in EDGES),
    "data frame": ",source,target,weight\n" + "".join(f"{i},{a},{b},{w}\n" for i, (a, b, w) in enumerate(EDGES)),
    "gephi": "Source,Target,Type,Id,Label,Weight\n" + "".join(f"{a},{b},Undirected,9,,{w}\n" for a, b, w in EDGES),
    "savetxt": "".join(f"{a:.18e} {b:.18e} {w:.18e}\n" for a, b, w in EDGES),
    "networkx": "".join(f"{a} {b} {{'weight': {w}}}\n" for a, b, w in EDGES),
    "bom and crlf": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": PLAIN.replace(" ", "\t").encode("utf-16"),
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
}


@pytest.mark.parametrize("form", SAVED)
def test_an_edge_list_however_it_was_saved(load, form):
    network = load(SAVED[form])
    assert network.ids.tolist() == [1, 2, 30, 400]
    assert arcs(network) == BOTH_WAYS


@pytest.mark.parametrize(
    ("text", "keys", "ids"),
    [
        ("0 1\n", {}, [0, 1]),
        ("-5 9007199254740993\n", {}, [-5, 9007199254740993]),
        ("007 7\n7 10\n", {}, ["007", "10", "7"]),
        ("1 2\n2 x\n", {"ids": "text"}, ["1", "2", "x"]),
        ("bob alice\nalice NA\n", {}, ["NA", "alice", "bob"]),
        ("from to\nbob alice\n", {}, ["alice", "bob"]),
        ("who whom\nbob alice\nbob cy\n", {"header": True}, ["alice", "bob", "cy"]),
        ("al di\nbob cy\n", {"header": False}, ["al", "bob", "cy", "di"]),
        ("0,1\n5,6\n6,7\n", {"header": True}, [5, 6, 7]),
        ('Zoë Li,"Ng, Al"\nZoë Li,Bo\n', {}, ["Bo", "Ng, Al", "Zoë Li"]),
        ("Zo\u00eb al\nZoe\u0308 bo\n", {}, ["Zo\u00eb", "al", "bo"]),
        ("from,to,remark\n1,2,old friends\n2,3,\n", {}, [1, 2, 3]),
        ("1 2 {}\n3 3 {}\n", {}, [1, 2, 3]),
    ],
)
def test_ids_are_the_users_own(load, text, keys, ids):
    assert load(text, **keys).ids.tolist() == ids


def test_ids_that_look_alike_are_pointed_out(load, caplog):
    assert load("al bob\nal Bob\n").size == 3
    assert "such as 'Bob' and 'bob', are different nodes" in caplog.text


def test_a_weight_column_is_chosen_or_ignored(load):
    text = "target,when,source,hours\n1,1700,2,0.5\n"
    assert arcs(load(text, weight="hours", directed=True)) == arcs(load(text, weight=4, directed=True)) == {(2, 1): 0.5}
    assert load(text, weight=False).weights is None


def test_repeats_reversals_and_loops_follow_the_rule_and_are_counted(load, caplog):
    text = "1 2\n1 2\n1 2\n2 1\n2 3\n4 4\n"
    with caplog.at_level(logging.INFO, "gridfas"):
        network = load(text)
    assert network.ids.tolist() == [1, 2, 3, 4]
    assert arcs(network) == {(1, 2): 1, (2, 1): 1, (2, 3): 1, (3, 2): 1}
    assert "1 self-loop dropped; 2 repeated edges merged; 1 edge given in both directions merged." in caplog.text
    assert arcs(load(text, directed=True)) == {(1, 2): 1, (2, 1): 1, (2, 3): 1}
    assert arcs(load(text, repeats="sum")) == {(1, 2): 4, (2, 1): 4, (2, 3): 1, (3, 2): 1}
    assert arcs(load(text, repeats="sum", directed=True)) == {(1, 2): 3, (2, 1): 1, (2, 3): 1}


@pytest.mark.parametrize("prefix", ["", "n"])
def test_the_order_of_lines_changes_nothing(load, prefix):
    dice = random.Random(1)
    edges = [(f"{prefix}{dice.randrange(12)}", f"{prefix}{dice.randrange(12)}", dice.random()) for _ in range(400)]
    digests = set()
    for _ in range(3):
        edges = [(b, a, w) if dice.random() < 0.5 else (a, b, w) for a, b, w in dice.sample(edges, len(edges))]
        digests.add(load("".join(f"{a} {b} {w}\n" for a, b, w in edges), repeats="sum").digest)
    assert len(digests) == 1


def test_every_kind_of_source_gives_the_same_graph(load, tmp_path):
    graph = nx.Graph()
    graph.add_weighted_edges_from([(3, 1, 0.5), (2, 3, 2.0), (10, 1, 1.0)] + [(i, i + 1, 3.0) for i in range(4, 9)])
    matrix, expected = nx.to_scipy_sparse_array(graph, sorted(graph)), load_network(Graph(data=graph))
    nx.write_graphml(graph, tmp_path / "g.graphml", encoding="iso-8859-1")
    nx.write_edgelist(graph, tmp_path / "g.edges")
    io.mmwrite(tmp_path / "g.mtx", matrix, symmetry="symmetric")
    for name in ("g.graphml", "g.edges", "g.mtx"):
        assert load_network(Graph(file=tmp_path / name)).digest == expected.digest
    assert load(gzip.compress((tmp_path / "g.mtx").read_text().encode("utf-16")), "any.gz").digest == expected.digest
    assert arcs(load_network(Graph(data=matrix))) == {(a - 1, b - 1): w for (a, b), w in arcs(expected).items()}


def test_a_one_way_matrix_is_directed_only_if_the_user_says_so():
    matrix = sparse.csr_array([[0, 2], [0, 0]])
    with pytest.raises(InputError, match=r"not symmetric\. Set graph\.directed"):
        load_network(Graph(data=matrix))
    assert arcs(load_network(Graph(data=matrix, directed=True))) == {(0, 1): 2}
    assert arcs(load_network(Graph(data=matrix, directed=False))) == {(0, 1): 2, (1, 0): 2}
    assert arcs(load_network(Graph(data=nx.DiGraph([("a", "b")])))) == {("a", "b"): 1}


MARKET = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2\n2 3\n# c\n4\n5 6\n", r"line 4: expected two node ids.*give its id twice"),
        ("4\n1 2\n2 3\n5 6\n", "line 1: expected two node ids"),
        ("4 x\n1 2\n2 3\n5 6\n", r"line 1: '4 x' may be a header, or an edge with a mistake"),
        ("1 2\n2 3\n3 4 5\n4 5\n", "line 3: expected two node ids in 2 columns"),
        ("1 2 1\n2 3\n3 4 5\n", "line 2: expected two node ids and a weight"),
        ("1,2\n,3\n3,4\n", "line 2: expected two node ids"),
        ("1 2\n\n2 3O\n3 4\n4 5\n", r"line 3: the id '3O' is not a whole number.*graph\.ids"),
        ("1 2\n2 3.5\n3 4\n", "line 2: the id '3.5'"),
        ("1 2 1\n2 3 high\n3 4 1\n", "line 2: the weight 'high'"),
        ("1 2 1\n\n2 3 nan\n", "line 3: the edge from 2 to 3 has weight nan"),
        ("1\t2\t1\n2\t3\t1,234\n", "line 2: the weight '1,234'"),
        ("# c\n1 2 1\n2 3 1\n2 1 4\n", r"line 4: .* weight 4\.0, but 1\.0 on line 2\. Set graph\.directed"),
        ("1 2 1 1700\n2 3 1 1701\n", r"line 1: it is not clear whether a weight is in column 3, 4"),
        ("from,to,year\n1,2,1999\n", r"line 1: it is not clear whether a weight is in column 'year'"),
        ("who whom\nbob alice\nbob cy\n", r"line 1: 'who whom' may be a header or an edge\. Set graph\.header"),
        ("bob\nbob alice\nbob cy\ncy di\n", "line 1: .* names a node"),
        ("al bo\nZoë al\n".encode("cp1252"), "line 2: this is not UTF-8"),
        ("# nothing\n", "holds no edges"),
        ("source,target\n", "holds no edges"),
        (b"PK\x03\x04\x00\x00" + b"a" * 100, "not a text file"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "cannot be read"),
        (MARKET + "3 3 2\n1 2 1\n2 x 1\n", "line 4: '2 x 1' is not plain numbers"),
        (MARKET + "3 3 2\n1 2 2,5\n2 1 2,5\n", "line 3: '1 2 2,5' is not plain numbers"),
        (MARKET + "3 3 2\n1 2 1\n2 9 1\n", "not valid Matrix Market: Line 4"),
        ('from,to\n"al\nbo",cy\ncy,di\ndi,ed\n', "line 2: a quote is not closed"),
        (MARKET + "2 3 1\n1 2 1\n", "square"),
        (MARKET + "9000000000 9000000000 1\n1 2 1\n", "the limit is 50,000,000"),
        ("<?xml version='1.0'?>\n<graphml>\n<graph></graphml>", "not valid GraphML: .*line 3"),
    ],
)
def test_a_broken_or_ambiguous_file_is_refused_by_its_line(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)
