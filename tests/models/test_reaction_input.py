"""What `Reactions` reads, and what it says of mistakes. Nothing here compiles."""

import logging
import math

import networkx as nx
import numpy as np
import pytest
from support import ROOT, workflow

import gridfas
from gridfas import InputError
from gridfas.experiments.cases import checked_cases
from gridfas.experiments.design import design_of
from gridfas.geometry.lattice.boxes import Box
from gridfas.models import Reactions
from gridfas.models.reactions.changes import read_change
from gridfas.models.reactions.parameters import Parameters
from gridfas.planning.setup import Setup

SPECIES = ["*", "CO", "O", "Na+", "OH-", "CO₂"]


def model(parameters=None, **process):
    process = {"name": "mine", "change": "* -> CO", "rate": 1} | process
    return {"name": "reactions", "species": SPECIES, "parameters": parameters or {}, "process": [process]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("*->CO", ((0,), (1,), False)),
        ("  O+CO\t→ *  +\N{NO-BREAK SPACE}* ", ((2, 1), (0, 0), False)),
        ("Na++OH-<->CO₂+Na+", ((3, 4), (5, 3), True)),
        ("OH-->*", ((4,), (0,), False)),
        ("* ⇌ O", ((0,), (2,), True)),
    ],
)
def test_changes_are_read_however_they_are_spaced(text, expected):
    assert read_change(text, SPECIES) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * 3 - 8 / 4 / 2", 6),
        ("-2^2 + 2**-1 + 2^3^2", 508.5),
        ("lambda * (β − 1) × 1_000", 4000),
        ("sqrt(16) * 1e-1 + .5E+1 + 9^0.5", 8.4),
        ("2^1.5 * log(exp(2))", 4 * math.sqrt(2)),
        ("kB", 8.617333262e-5),  # CODATA, in eV/K
        ("kB * 300 / h", 6.25098574e12),
    ],
)
def test_arithmetic(text, expected):
    assert Parameters({"lambda": "β - 1", "β": 3.0}).number(text) == pytest.approx(expected, rel=1e-9)


def one_node(model, node):
    return 1.0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"change": "* -> C0"}, "unknown species 'C0'"),
        ({"change": "* + * -> 2 O"}, "as in 'O + O'"),
        ({"change": "O + CO -> *"}, "differ in length: 2 and 1"),
        ({"change": "O + O + O -> * + * + *"}, "has 3 nodes"),
        ({"change": "CO ->"}, "a species is missing"),
        ({"change": "CO = *"}, "needs one arrow"),
        ({"change": "O -> O"}, "changes nothing"),
        ({"change": "* <-> O"}, "<-> needs two"),
        ({"rate": [1, 2]}, "-> needs one"),
        ({"rate": -1}, "is -1, but a rate cannot be negative"),
        ({"rate": "1 - 3"}, "comes to -2, but a rate cannot be negative"),
        ({"rate": math.nan}, "must be a finite number"),
        ({"rate": True}, "must be a finite number"),
        ({"rate": ""}, "ends too soon"),
        ({"rate": "2 k"}, "unexpected 'k'"),
        ({"rate": "1,5"}, "unexpected ','"),
        ({"rate": "(1"}, "lacks a closing bracket"),
        ({"rate": "kb"}, "names 'kb', which is no parameter"),
        ({"rate": "1 / 0"}, "divides by 0"),
        ({"rate": "1 / exp(1000)"}, "beyond the largest number"),
        ({"rate": "9^9^9^9"}, "beyond the largest number"),
        ({"rate": "sqrt(-1)"}, "takes sqrt of -1"),
        ({"rate": "(" * 900 + "1" + ")" * 900}, "nested too deeply"),
        ({"rate": "print(1)"}, "no function here"),
        ({"rate": "(1).real"}, "unexpected '.'"),
        ({"on": "cus"}, "unknown sublattice 'cus': this lattice has none"),
        ({"on": ["a", "b"]}, "must name one sublattice"),
        ({"max_rate": 3}, "only with a rate that is a function"),
        ({"rate": one_node}, "needs max_rate"),
        ({"rate": one_node, "max_rate": 1, "change": "* + * -> O + O"}, "must take (model, first, second)"),
    ],
)
def test_a_mistake_names_its_process(keys, message):
    with pytest.raises(InputError) as error:
        Setup(workflow(9, 1, model(**keys)))
    assert str(error.value).startswith("model.process[0]: 'mine': ") and message in str(error.value)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model__species": ["A", "A"]}, "'A' is there twice"),
        ({"model__species": ["*", "C O"]}, "'C O' cannot be a name"),
        ({"model__species": [f"s{n}" for n in range(257)]}, "from 2 to 256 names"),
        ({"model__process": model()["process"] * 5001}, "from 1 to 5,000 processes"),
        ({"model__process": model()["process"][0]}, "in double brackets"),
        ({"model__parameters": {"a": "b", "b": "2 * a"}}, "model.parameters.a: depends on itself: a -> b -> a"),
        ({"model__parameters__k": 2}, "model.parameters.k: unknown parameter"),
        ({"initial__state": "C0"}, "initial.state: unknown species 'C0'"),
        ({"initial__state": {"choice": ["O", "N"]}}, "initial.state.choice: unknown species 'N'"),
        ({"shape": None, "graph": nx.Graph([(0, 1, {"weight": -1})])}, "needs weights of 0 or more"),
    ],
)
def test_other_mistakes(keys, message):
    with pytest.raises(InputError) as error:
        Setup(workflow(model=model(), **keys)).check_start()
    assert message in str(error.value)


def test_a_parameter_that_nothing_uses_is_pointed_out(caplog):
    with caplog.at_level(logging.WARNING, "gridfas"):
        Setup(workflow(model=model({"a": 1, "b": "a", "c": 3}, rate="b")))
    assert caplog.messages == ["model.parameters.c is ignored, since no rate uses it."]


def test_a_start_from_which_nothing_can_happen_is_pointed_out(caplog):
    with caplog.at_level(logging.WARNING, "gridfas"):
        Setup(workflow(model=model(change="* + O -> O + O"), initial__state="random"))
        Setup(workflow(model=model(change="* + O -> O + O")))
    assert caplog.messages == ["Every node starts as '*', so nothing will happen. Set initial.state."]


@pytest.mark.parametrize(
    "given",
    [["O", "*", "CO"], np.array(["O", "*", "CO"]), [2, 0, "CO"], lambda x: np.array(["O", "*", "CO"])[x]],
)
def test_initial_states_may_name_species(given):
    setup = Setup(workflow(3, 1, model(), initial__state=given))
    assert setup.initial_state(setup.space.whole)["state"].tolist() == [2, 0, 1]


@pytest.mark.parametrize("text", ["node,state\na,CO\nc,O\n", "a CO\nc O\n", "\ufeffid;State\r\na;CO\r\nc;2\r\n"])
def test_a_table_by_node_may_name_species(tmp_path, text):
    def start(text):
        (path := tmp_path / "start.csv").write_bytes(text.encode())
        setup = Setup(
            workflow(None, 1, model(), graph=nx.path_graph("abc"), initial__state={"file": path, "default": "*"})
        )
        return setup.sources[0].read(Box((0,), (3,))).tolist()

    assert start(text) == [1, 0, 2]
    with pytest.raises(InputError, match="'C0' is not a species"):
        start(text + "b" + ("," if "," in text else ";" if ";" in text else " ") + "C0\n")


def test_a_wall_may_name_a_species():
    space = Setup(workflow(9, 1, model(), boundary={"low": {"fixed": "O"}, "high": {"fixed": {"state": "CO"}}})).space
    assert [wall.values for wall in space.walls[0]] == [(("state", 2),), (("state", 1),)]
    with pytest.raises(InputError, match=r"lattice.boundary: a fixed value must be a finite number, not 'O'"):
        Setup(workflow(9, 1, boundary={"fixed": "O"}))


def test_a_species_in_a_file_is_not_taken_for_a_path():
    setup = Setup(gridfas.Workflow.load(ROOT / "workflows/reactions.toml", {"initial.state": "O"}))
    assert (setup.initial_state(setup.space.whole)["state"] == 2).all()
    assert isinstance(setup.workflow.model, Reactions)


ARRHENIUS = "1e13 * exp(-E / (kB * T))"


def warnings_of(caplog, given, **keys):
    caplog.clear()
    with caplog.at_level(logging.WARNING, "gridfas"):
        Setup(workflow(model=given, **keys))
    return caplog.messages


@pytest.mark.parametrize(
    ("parameters", "rate", "message"),
    [
        ({"E": 50_000, "T": 300}, ARRHENIUS, "becomes 0. It has E = 50000, T = 300."),  # J/mol
        ({"E": 50, "T": 300}, ARRHENIUS, "becomes 0"),  # kJ/mol
        ({"E": 10, "T": 300}, ARRHENIUS, "is only 1.02e-155"),
        ({"E": 5, "T": 300}, ARRHENIUS, "nothing will happen by time 10"),
        ({"E": 8e-20, "T": 300}, ARRHENIUS, "as if there were no barrier"),  # J
        ({"E": -10, "T": 300}, ARRHENIUS, "is as large as 9.83e+180"),
        ({"E": 50, "T": 300, "k": ARRHENIUS}, "-sqrt(k)^2 / -2 + 0", "becomes 0"),
        ({"E": 0.5, "T": 300, "kB": 1.38e-23}, ARRHENIUS, "the unit of your parameter kB"),
        ({"kB": 1.38e-23}, "kB * 300 / h", "mixes your kB, in joules, with the built-in h"),
        ({"k": 1e-200}, "k * k", "becomes 0"),
    ],
)
def test_an_absurd_rate_is_pointed_out_with_the_unit_of_kb(caplog, parameters, rate, message):
    (warning,) = warnings_of(caplog, model(parameters, rate=rate))
    assert warning.startswith("model.process[0]: 'mine': its rate") and message in warning and "eV/K" in warning


@pytest.mark.parametrize(
    ("parameters", "rate"),
    [
        ({}, 0),
        ({"p": 0}, "2e8 * p"),
        ({"p": 0, "E": 50, "T": 300}, f"p * {ARRHENIUS}"),
        ({"p": 1}, "1 - p + log(p)"),
        ({"E": 0, "T": 300}, ARRHENIUS),
        ({"E": 1.2, "T": 300}, ARRHENIUS),
        ({"E": 50_000, "T": 300, "kB": 8.314}, ARRHENIUS),
        ({"kB": 1.38e-23, "h": 6.63e-34}, "kB * 300 / h"),
    ],
)
def test_an_ordinary_rate_gets_no_warning(caplog, parameters, rate):
    assert warnings_of(caplog, model(parameters, rate=rate)) == []


def test_a_way_back_may_be_very_slow_but_not_absurdly_so(caplog):
    both = {"change": "* <-> CO", "rate": [1, ARRHENIUS]}
    assert warnings_of(caplog, model({"E": 4.6, "T": 300}, **both)) == []
    (warning,) = warnings_of(caplog, model({"E": 46, "T": 300}, **both), shape=None, graph=nx.path_graph(3))
    assert "'mine_reverse'" in warning


def test_an_underflow_behind_a_function_is_pointed_out(caplog):
    def from_parameter(model, node):
        return model.k

    parameters = {"E": 50, "T": 300, "k": ARRHENIUS}
    assert "its max_rate 'k'" in warnings_of(caplog, model(parameters, rate=from_parameter, max_rate="k"))[0]
    assert "parameters: 'k' is too small" in warnings_of(caplog, model(parameters, rate=from_parameter, max_rate=1))[0]


@pytest.mark.parametrize("energy", [-12, -50_000])
def test_an_overflow_names_the_unit_of_kb(energy):
    with pytest.raises(InputError, match=r"'mine'.*kB is in eV/K"):
        Setup(workflow(model=model({"E": energy, "T": 300}, rate=ARRHENIUS)))


def test_one_wrong_unit_gives_few_warnings(caplog):
    given = model({"E": 50, "T": 300}, rate=ARRHENIUS)
    warnings = warnings_of(caplog, given | {"process": given["process"] * 40})
    assert len(warnings) == 6 and "35 more rates" in warnings[-1]


def test_a_sweep_names_the_values_of_its_absurd_case(caplog, tmp_path):
    flow = workflow(9, 1, model({"E": 0.7, "T": 300}, rate=ARRHENIUS))
    design = design_of(flow.replace(method="thinning"), {"model.parameters.E": [0.7, 70]}, str(tmp_path))
    with caplog.at_level(logging.WARNING, "gridfas"):
        checked_cases(design)
    (warning,) = caplog.messages
    assert "E = 70," in warning
