"""`Reactions` at work: against the serial reference, the master equation, and results from the literature."""

import math
import shutil

import networkx as nx
import numpy as np
import pytest
from master_equation import assert_follows, ring_neighbours
from support import ROOT, Shuffled, StopAfter, assert_agrees, assert_same_states, run_here, serial, workflow

import gridfas
from gridfas import InputError, RunError
from gridfas.planning.setup import Setup

METHODS = ["rejection-free", pytest.param("thinning", marks=pytest.mark.slow)]
EMPTY, A, B = range(3)


def reactions(species, *processes, **parameters):
    """Each process is a dict, or (change, rate)."""
    tables = [each if isinstance(each, dict) else {"change": each[0], "rate": each[1]} for each in processes]
    return {"name": "reactions", "species": list(species), "parameters": parameters, "process": tables}


SURFACE = reactions(
    "*AB",
    {"name": "a", "change": "* <-> A", "rate": ["k", 0.4]},
    {"name": "b", "change": "* + * -> B + B", "rate": 0.5},
    {"name": "react", "change": "A + B -> * + *", "rate": 1.5},
    {"name": "split", "change": "* + * -> A + B", "rate": 0.2},
    {"name": "hop", "change": "B + * -> * + B", "rate": 0.9},
    {"name": "react", "change": "B + A -> * + *", "rate": 0.3},
    {"name": "turn", "change": "B + B -> B + A", "rate": 0.6},
    k=0.7,
)


def surface_moves(state, bonds):
    """SURFACE, written out by hand. `bonds` lists each bond once."""
    for node, species in enumerate(state):
        if species != B:
            yield (0.7, {node: A}) if species == EMPTY else (0.4, {node: EMPTY})
    for bond in bonds:
        if state[bond[0]] == state[bond[1]] == EMPTY:
            yield 0.5, dict.fromkeys(bond, B)
        for i, j in (bond, bond[::-1]):
            yield {
                (A, B): (1.8, {i: EMPTY, j: EMPTY}),
                (EMPTY, EMPTY): (0.2, {i: A, j: B}),
                (B, EMPTY): (0.9, {i: EMPTY, j: B}),
                (B, B): (0.6, {j: A}),
            }.get((state[i], state[j]), (0, {}))


def assert_books_balance(run):
    """From an empty start, the counts of SURFACE give the number of each species exactly."""
    n = {str(name): run["count"].sel(process=name).values for name in run.process.values}
    nodes = np.rint(run.coverage.mean(run.coverage.dims[2:]) * run.state[0].size)
    np.testing.assert_array_equal(nodes.sel(species="A"), n["a"] - n["a_reverse"] - n["react"] + n["split"] + n["turn"])
    np.testing.assert_array_equal(nodes.sel(species="B"), 2 * n["b"] - n["react"] + n["split"] - n["turn"])
    assert min(each[-1] for each in n.values()) > 0


class TestOnALine:
    @pytest.mark.parametrize("method", METHODS)
    def test_a_ring_follows_the_master_equation(self, method):
        states = run_here(workflow(3, 6000, SURFACE, every=0.3, method=method)).state.values
        bonds = [(node, others[0]) for node, others in enumerate(ring_neighbours((3,)))]
        assert_follows(states[:-1], states[1:], 0.3, range(3), lambda state: surface_moves(state, bonds))

    @pytest.mark.slow
    def test_a_fixed_wall_takes_part_in_pairs_from_either_side(self):
        def moves(state):
            for rate, changes in surface_moves((*state, B, EMPTY), [(3, 0), (0, 1), (1, 2), (2, 4)]):
                yield rate, {node: value for node, value in changes.items() if node < 3}

        walls = {"low": {"fixed": B}, "high": {"fixed": EMPTY}}
        states = run_here(workflow(3, 6000, SURFACE, every=0.3, boundary=walls)).state.values
        assert_follows(states[:-1], states[1:], 0.3, range(3), moves)

    @pytest.mark.parametrize("method", METHODS)
    @pytest.mark.parametrize("scheme", ["fas", "barrier"])
    def test_any_tiling_gives_the_serial_states_and_counts(self, method, scheme):
        flow = workflow(90, 6, SURFACE, every=0.25, method=method, scheme=scheme, tile=20, window=15)
        assert_same_states(run := run_here(flow, Shuffled(3)), serial(flow))
        assert_books_balance(run)
        np.testing.assert_array_equal(run.coverage, np.stack([(run.state == s).mean("x") for s in range(3)], axis=1))
        assert run["count"].dims == ("time", "process") and run["count"].dtype == np.int64
        assert (run.state.flag_values, run.state.flag_meanings) == ([0, 1, 2], "* A B")
        assert run.attrs["format_version"] == 2
        if method == "rejection-free":
            assert run["count"][-1].sum() == run.events.sum()

    @pytest.mark.parametrize("measure", [None, {"every": 0.25}, {"times": [0.25, 1, 5.5]}])
    def test_counts_outlive_interruptions_and_extensions(self, store, measure):
        expected = serial(workflow(90, 6, SURFACE, every=0.25))
        output = {"store": store, "measure": measure, "every": None if measure else 0.25, "probes": {"p": 7}}
        flow = workflow(90, 6, SURFACE, tile=20, window=15).replace(output=output)
        first = flow.replace(until=5.5)
        for turn in range(3):
            with pytest.raises(KeyboardInterrupt):
                run_here(first, StopAfter(30, turn), resume=turn > 0)
        run_here(first, resume=True)
        run = run_here(flow, resume=True)
        assert run["count"].dims[0] == run.coverage.dims[0] == ("measured" if measure else "time")
        for name in ("count", "coverage"):
            np.testing.assert_array_equal(run[name], expected[name].sel(time=run.measured.values))
        np.testing.assert_array_equal(run.state_at[:, 0], expected.state.sel(time=run.measured.values)[:, 7])

    @pytest.mark.slow
    @pytest.mark.parametrize("measure", [None, {"every": 0.05}])
    def test_coverages_add_up_over_chunks(self, measure):
        run = run_here(workflow(1_300_000, 0.1, SURFACE, tile=500_000, lst_every=0, output__measure=measure))
        assert run.state.encoding["chunks"][1] < run.sizes["x"]
        assert_books_balance(run)
        np.testing.assert_array_equal(run.coverage[-1], np.bincount(run.state[-1]) / run.sizes["x"])

    def test_a_stored_run_goes_on_from_its_pieces(self, store):
        """The store was stopped midway by the first version that had reactions. It is never regenerated."""
        shutil.copytree(ROOT / "tests/data/format-2-reactions.zarr", store)
        assert 0 < gridfas.open_dataset(store).sizes["time"] < 9
        flow = workflow(40, 2, SURFACE, store, every=0.25, tile=20, window=15, lst_every=0)
        assert_same_states(run_here(flow, resume=True), serial(flow))

    def test_dimers_jam_at_florys_coverage(self):
        run = run_here(workflow(100_000, 40, reactions("*O", ("* + * -> O + O", 1)), output__times=[1]))
        blocks = run.state.values[1:].reshape(2, 100, -1).mean(axis=2).T
        assert_agrees(blocks, [1 - math.exp(-2 * (1 - math.exp(-1))), 1 - math.exp(-2)], largest_error=0.002)

    def test_a_parameter_needs_no_new_compile_nor_does_a_process(self):
        many = reactions("*ABCDE", *((f"* + {a} -> {b} + *", 1) for a in "ABCDE" for b in "ABCDE" for _ in range(50)))
        flows = [workflow(9, 1, SURFACE), workflow(9, 1, SURFACE, model__parameters__k=0), workflow(9, 1, many)]
        jobs = (setup.job(setup.workload(1), "") for setup in map(Setup, flows))
        assert len({job.kernel().compiler.spec.digest for job in jobs}) == 1

    def test_the_stream_is_kept(self):
        run = run_here(workflow(12, 3, SURFACE))
        assert run.state[-1].values.tolist() == [1, 2, 0, 0, 1, 2, 1, 1, 0, 1, 1, 0]
        assert run["count"][-1].values.tolist() == [14, 6, 5, 7, 2, 4, 3]


@pytest.mark.slow
def test_a_sweep_gives_langmuirs_isotherms(client):
    """For dissociative adsorption, the coverage goes as the square root of the pressure."""
    model = reactions("*AB", ("* <-> A", ["p", 1]), ("* + * <-> B + B", ["q", 1]), p=1, q=1)
    flow = workflow(2000, 30, model, output__measure={"times": [30]})
    values = {"model.parameters.p": [0.25, 3], "model.parameters.q": [0, 4], "seed": range(8)}
    results = gridfas.sweep(flow, values, client, progress=False)
    for p in (0.25, 3):
        for q in (0, 4):
            weights = np.array([1, p, math.sqrt(q)])
            found = results.coverage.sel({"model.parameters.p": p, "model.parameters.q": q, "measured": 30})
            assert_agrees(found.values, weights / weights.sum(), largest_error=0.008)
    alone = run_here(workflow(2000, 30, model, seed=5, tile=500, model__parameters={"p": 3, "q": 4}))
    chosen = results.sel({"model.parameters.p": 3, "model.parameters.q": 4, "seed": 5, "measured": 30})
    np.testing.assert_array_equal(chosen["count"], alone["count"][-1])
    assert list(chosen.process.values) == ["* -> A", "A -> *", "* + * -> B + B", "B + B -> * + *"]
    with pytest.raises(InputError, match=r"model.parameters.pp: unknown parameter. Did you mean 'p'"):
        gridfas.sweep(flow, {"model.parameters.pp": [1]}, client)


SEIR = reactions("SEIR", ("I + S -> I + E", 0.8), ("E -> I", 1.1), ("I -> R", 0.7), ("R -> S", 1.3))


class TestOnGraphs:
    @pytest.mark.slow
    def test_infection_follows_directed_weighted_edges(self):
        edges = [(0, 1, 2.0), (1, 2, 0.5), (2, 0, 1.0), (0, 2, 3.0)]
        graph = nx.DiGraph()
        graph.add_weighted_edges_from(edges)

        def moves(state):
            for node, species in enumerate(state):
                yield (0.1, 1.1, 0.7, 1.3)[species], {node: (species + 1) % 4}
            for source, target, weight in edges:
                yield 0.8 * weight * ((state[source], state[target]) == (2, 0)), {target: 1}

        model = SEIR | {"process": [*SEIR["process"], {"change": "S -> E", "rate": 0.1}]}
        states = run_here(workflow(None, 4000, model, graph=graph, every=0.4)).state.values
        assert_follows(states[:-1], states[1:], 0.4, range(4), moves)

    @pytest.mark.slow
    @pytest.mark.parametrize("scheme", ["fas", "conservative"])
    def test_tiles_give_the_serial_epidemic(self, scheme):
        graph = nx.connected_watts_strogatz_graph(150, 4, 0.03, seed=1)
        nx.set_edge_attributes(graph, {edge: 1 + sum(edge) % 3 for edge in graph.edges}, "weight")
        start = {"default": "S", "nodes": {3: "I", 80: "I", 120: "E"}}
        flow = workflow(None, 6, SEIR, graph=graph, every=0.5, tile=40, scheme=scheme, initial__state=start)
        assert_same_states(run := run_here(flow), serial(flow))
        infected = np.rint(150 * run.coverage.sel(species="I"))
        np.testing.assert_array_equal(infected, 2 + run["count"][:, 1] - run["count"][:, 2])
        assert run["count"][-1, 0] > 20


def crowded(model, node):
    others = 0
    for other in node.neighbours:
        others += other.state == A
    return gridfas.exp(model.repulsion * others)


def towards_b(model, first, second):
    others = 0
    for other in second.neighbours:
        others += other.state == B
    return 0.3 + others + 0 * first.state


def lateral(function=towards_b, bound=2.3, repulsion=0.5):
    return reactions(
        "*AB",
        {"change": "* <-> A", "rate": [0.8, crowded], "max_rate": "exp(2 * repulsion)"},
        {"name": "hop", "change": "A + * -> * + A", "rate": function, "max_rate": bound},
        {"name": "seed", "change": "A + * -> A + B", "rate": function, "max_rate": 2.3},
        ("B -> *", 0.6),
        repulsion=repulsion,
    )


class TestRateFunctions:
    @pytest.mark.slow
    def test_they_follow_the_master_equation(self):
        near = ring_neighbours((4,))

        def moves(state):
            for i, species in enumerate(state):
                leaving = math.exp(0.5 * sum(state[j] == A for j in near[i]))
                yield [(0.8, {i: A}), (leaving, {i: EMPTY}), (0.6, {i: EMPTY})][species]
                for j in (j for j in near[i] if (species, state[j]) == (A, EMPTY)):
                    rate = 0.3 + sum(state[k] == B for k in near[j])
                    yield from ((rate, {i: EMPTY, j: A}), (rate, {j: B}))

        states = run_here(workflow(4, 8000, lateral(), every=0.3)).state.values
        assert_follows(states[:-1], states[1:], 0.3, range(3), moves)

    @pytest.mark.slow
    def test_tiles_agree_and_an_edited_function_cannot_resume(self, store):
        flow = workflow(120, 4, lateral(), store, every=0.5, tile=30)
        assert_same_states(run_here(flow), serial(flow))

        def edited(model, first, second):
            return 0.3

        edited.__name__ = towards_b.__name__
        with pytest.raises(InputError, match="the code of the model reactions has changed"):
            run_here(workflow(120, 5, lateral(edited), store, every=0.5, tile=30), resume=True)
        assert run_here(flow.replace(until=5), resume=True).time[-1] == 5

    def test_one_that_passes_its_bound_is_named(self, monkeypatch):
        with pytest.raises(InputError, match=r"the function of process hop or seed gives more than its max_rate"):
            run_here(workflow(120, 4, lateral(bound=1)))
        monkeypatch.setattr("gridfas.rules.trial.Trial.run", lambda *_: None)  # as if it were rare
        with pytest.raises(RunError, match=r"process hop or seed gives more than its max_rate.* at node"):
            run_here(workflow(120, 4, lateral(bound=1)))
