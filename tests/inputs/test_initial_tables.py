"""Initial states in text tables, with the labels that pandas and R add."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from gridfas import Graph, InputError
from gridfas.inputs.graphs.reading import load_named
from gridfas.inputs.initial.id_table import read_values_by_id
from gridfas.inputs.initial.text_grid import read_grid
from gridfas.models import SIS
from gridfas.rules.rule import field_specs

VALUES = np.arange(12).reshape(4, 3) + 0.5
(STATE,) = field_specs(SIS(infection=1))


@pytest.mark.parametrize("style", [{}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"quoting": 1}])
@pytest.mark.parametrize("labels", [{}, {"index": False}, {"header": False}, {"index_label": "x"}])
@pytest.mark.parametrize("columns", [None, list("abc")])
def test_a_lattice_that_pandas_saved(save, style, labels, columns):
    text = pd.DataFrame(VALUES, columns=columns).to_csv(**style, **labels)
    np.testing.assert_array_equal(read_grid(save(text), (4, 3), "u"), VALUES)


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ('"V1" "V2"\n"1" 1 2\n"2" 3 4\n', (2, 2)),
        ('"","V1","V2"\n"1",1,2\n"2",3,4\n', (2, 2)),
        ("row,a,b\ntop,1,2\nlow,3,4\n", (2, 2)),
        (",0.0,0.5\n0.0,1,2\n0.5,3,4\n", (2, 2)),
        (",0\n0,1\n1,2\n2,3\n3,4\n", (4,)),
        ("x,u\n0.0,1\n0.5,2\n1.0,3\n1.5,4\n", (4,)),
        (",,\n,1,2\n,3,4\n", (2, 2)),
    ],
)
def test_labels_are_not_values(save, text, shape):
    np.testing.assert_array_equal(read_grid(save(text), shape, "u"), np.arange(1, 5).reshape(shape))


def test_a_chain_with_decimal_commas(save):
    assert read_grid(save("u\n0,5\n-2,25\n7,0\n"), (3,), "u").tolist() == [0.5, -2.25, 7]


def test_values_that_look_like_labels_are_kept(save):
    assert read_grid(save("0,1,2\n1,5,6\n2,7,8\n"), (3, 3), "u").tolist() == [[0, 1, 2], [1, 5, 6], [2, 7, 8]]


def values_by_id(path, nodes):
    names = load_named(Graph(data=nx.path_graph(nodes)))
    return {names.network.name(place): value for place, value in read_values_by_id(path, STATE, None, names).items()}


@pytest.mark.parametrize(
    ("text", "nodes"),
    [
        (",0\nyew,1\nbox,0\n", ["yew", "box"]),
        (",node,state\n0,1,1\n1,0,0\n", [1, 0]),
        (",person,state\n0,7,1\n1,5,0\n", [7, 5]),
        ('"x"\n"yew" 1\n"box" 0\n', ["yew", "box"]),
        ('"node" "state"\n"1" 2 1\n"2" 1 0\n', [2, 1]),
        ("state;person\n1;7\n0;5\n", [7, 5]),
        ("# tags\n#up,1\nal,0\n", ["#up", "al"]),
        ("id,1\nname,0\n", ["id", "name"]),
    ],
)
def test_values_by_id(save, text, nodes):
    assert values_by_id(save(text), nodes) == dict(zip(nodes, [1, 0], strict=True))


def test_an_index_that_may_be_the_ids_is_refused(save):
    with pytest.raises(InputError, match="the ids may be in column 1 or in column 2"):
        values_by_id(save(",person,state\n0,1,1\n1,0,0\n"), [0, 1])
