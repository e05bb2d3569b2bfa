"""Seeded properties of the readers: what a writer saved comes back, and no bytes make a reader crash."""

import contextlib
import io
import random

import networkx as nx
import pytest
from graph_reading import arcs, following_advice
from graph_samples import SAMPLES
from scipy import io as scipy_io
from test_round_trips import LOGS

from gridfas import Graph, InputError
from gridfas.inputs.graphs.reading import load_named
from gridfas.inputs.initial.id_table import read_values_by_id
from gridfas.inputs.initial.text_grid import read_grid
from gridfas.inputs.round_trips import read_round_trips
from gridfas.models import SIS
from gridfas.rules.rule import field_specs
from gridfas.workflow.graph import Format

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]


def random_graph(dice, numbered):
    size = dice.randrange(5, 40)
    graph = nx.gnm_random_graph(size, 2 * size, seed=dice.randrange(10**6))
    nx.add_path(graph, dice.sample(range(size), size))
    draw = dice.choice([lambda: 1, lambda: dice.randrange(1, 9), lambda: dice.randrange(1, 99), dice.random])
    nx.set_edge_attributes(graph, {edge: draw() for edge in graph.edges}, "weight")
    name = (lambda at: at + 1) if numbered else dice.choice([lambda at: 7 * at + 100, lambda at: f"zoë_{at}"])
    return nx.relabel_nodes(graph, name)


def csv_style(dice):
    return dice.choice([{}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"sep": "|"}, {"quoting": 1}, {"quoting": 2}])


def edge_table(graph, dice):
    frame = nx.to_pandas_edgelist(graph).sample(frac=1, random_state=dice.randrange(99))
    return frame[dice.sample(list(frame), 3)].to_csv(index=dice.random() < 0.5, **csv_style(dice))


def matrix_market(graph, dice):
    scipy_io.mmwrite(saved := io.BytesIO(), nx.to_scipy_sparse_array(graph, sorted(graph)), precision=17)
    return saved.getvalue().decode()


def dimacs(graph, dice):
    lines = [f"a {a} {b} {weight}" for a, b, weight in graph.to_directed().edges(data="weight")]
    return "\n".join([f"p sp {len(graph)} {len(lines)}", *lines])


def metis(graph, dice):
    nx.set_edge_attributes(graph, {edge: dice.randrange(1, 9) for edge in graph.edges}, "weight")
    lines = (" ".join(f"{other} {data['weight']}" for other, data in graph[node].items()) for node in sorted(graph))
    return "\n".join([f"{len(graph)} {graph.number_of_edges()} 1", *lines])


WRITERS = {
    "plain": lambda graph, dice: "\n".join(nx.generate_edgelist(graph, dice.choice(" \t,;"), ["weight"])),
    "dictionaries": lambda graph, dice: "\n".join(nx.generate_edgelist(graph)),
    "edge table": edge_table,
    "adjacency": lambda graph, dice: nx.to_pandas_adjacency(graph).to_csv(**csv_style(dice)),
    "gml": lambda graph, dice: "\n".join(nx.generate_gml(graph)),
    "graphml": lambda graph, dice: "\n".join(nx.generate_graphml(graph)),
    "pajek": lambda graph, dice: "\n".join(nx.generate_pajek(graph)),
    "matrix market": matrix_market,
    "dimacs": dimacs,
    "metis": metis,
}


@pytest.mark.parametrize("writer", WRITERS)
def test_what_a_writer_saved_comes_back_without_a_key(load, writer):
    for seed in range(25):
        dice = random.Random(seed)
        graph = random_graph(dice, numbered=writer in ("matrix market", "dimacs", "metis"))
        text = WRITERS[writer](graph, dice).replace("\n", dice.choice(["\n", "\r\n"]))
        expected = {(a, b): weight for a, b, weight in graph.to_directed().edges(data="weight")}
        assert arcs(load(text.encode(dice.choice(ENCODINGS)))) == expected, seed


@pytest.mark.parametrize("rows", [12, 300, 30_000])
@pytest.mark.parametrize("start", [20, 31220, 1385982020])
def test_times_in_a_list_of_contacts_never_become_nodes_or_weights(load, start, rows):
    dice = random.Random(start + rows)
    people = dice.sample(range(1100, 1900), min(rows // 2, 200))
    pairs = [dice.sample(people, 2) for _ in range(rows)]
    for layout in ("{0} {1} {2}\n", "{1}\t{2}\t{0}\n"):
        text = "".join(layout.format(start + 20 * (at // 2), *pair) for at, pair in enumerate(pairs))
        assert arcs(following_advice(load, text)[0]) == {(a, b): 1 for pair in pairs for a, b in (pair, pair[::-1])}


PIECES = [
    *'\n\n\t ,;|"#%*-.e{}[]<>=:0019x\0é²\x0c\u2028',
    "1e999",
    "nan",
    "9" * 30,
    "9" * 5000,
    "*Matrix\n",
    "\np sp 2 1\n",
]


def damaged(text, dice):
    data = text if isinstance(text, bytes) else text.encode()
    for _ in range(dice.choice([1, 1, 2, 3, 8])):
        at = dice.randrange(len(data) + 1)
        new = dice.choice([b"", dice.choice(PIECES).encode(), dice.choice(PIECES).encode(), dice.randbytes(1)])
        data = data[:at] + new + data[at + dice.choice([0, 0, 1, 1, 4, 20, len(data)]) :]
    return data


def fuzz(save, seed):
    dice = random.Random(seed)
    texts = [text for text, *_ in (*SAMPLES.values(), *LOGS.values())]
    keys = [
        *({"format": form} for form in Format.__args__),
        *({key: value} for key in ("header", "directed", "bipartite", "comments") for value in (True, False)),
        *({"weight": value} for value in (False, 1, 3, "weight")),
        *({"columns": value} for value in ([2, 3], [3, 1], ["from", "to"])),
        {"ids": "text"},
        {"names": "label"},
        *[{}] * 20,
    ]
    names, (field,) = load_named(Graph(data=nx.path_graph(9))), field_specs(SIS(infection=1))
    for text in texts:
        path = save(data := damaged(text, dice))
        chosen = dice.choice(keys) | dice.choice(keys)
        for reader, *arguments in (
            (load_named, Graph(file=path, **chosen)),
            (read_round_trips, path, None, "ms"),
            (read_grid, path, dice.choice([(3,), (3, 3), (2, 2, 2)]), "u"),
            (read_values_by_id, path, field, None, names),
        ):
            try:
                with contextlib.suppress(InputError):
                    reader(*arguments)
            except Exception as error:
                raise AssertionError(f"{data[:300]!r} with {chosen}") from error


@pytest.mark.parametrize("seed", range(10))
def test_any_bytes_give_a_result_or_an_input_error(save, seed):
    fuzz(save, seed)
