"""Plausible slips get a warning or a refusal, and right input gets neither."""

import logging
import random
import re
from contextlib import suppress
from functools import partial

import networkx as nx
import numpy as np
import pytest
from scipy import stats
from support import ROOT, command_here, run_here, workflow, write_workflow

import gridfas
from gridfas import Field
from gridfas.experiments.cases import checked_cases
from gridfas.experiments.design import design_of, read_design
from gridfas.planning.setup import Setup
from gridfas.workflow.workflow import as_workflow

WAVE = {"name": "wave", "dt": 0.5}
HEAT32 = {"name": "heat", "dt": 0.2, "dtype": "float32"}
RING = {"shape": None, "graph": nx.cycle_graph(512)}
COSINE = np.cos(2 * np.pi * np.arange(512) / 512)


@pytest.fixture
def warnings_of(caplog):
    """Check a workflow as `run`, `plan` and `sweep` do, and return its warnings as one text."""

    def check(*args, **keys):
        caplog.clear()
        Setup(workflow(*args, **keys)).check_start()
        return "\n".join(record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING)

    return check


class Clockwork(gridfas.EventModel):
    spin = Field(values=(-1, 1))

    def wait(self, node):
        return 1.0

    def event(self, node):
        node.spin = -node.spin


def test_a_chain_with_one_seed(store, warnings_of):
    first = run_here(workflow(until=2, store=store, seed=2**64 - 1))
    for given in (store, first.spin, first.spin[-1], gridfas.open_dataset(store).spin.isel(time=-1)):
        assert f"initial.spin comes from a run with seed {2**64 - 1}" in warnings_of(
            initial__spin=given, seed=2**64 - 1
        )
        assert not warnings_of(initial__spin=given, seed=2)
    assert not warnings_of(initial__spin=first.spin[0], seed=2**64 - 1)  # the same run over again
    assert not warnings_of(model=Clockwork(), initial__spin=store, seed=2**64 - 1)
    heat = {"name": "heat", "dt": 0.1}
    assert not warnings_of(model=heat, initial__u={"file": store, "variable": "spin"}, seed=2**64 - 1)


def test_a_chain_from_a_graph_of_the_first_release(warnings_of):
    store = ROOT / "tests/data/format-1-graph.zarr"
    first = gridfas.open_dataset(store)
    keys = {"graph": nx.cycle_graph(first.node.values.tolist()), "initial__spin": store}
    seed = first.attrs["workflow"]["seed"]
    assert f"seed {seed}" in warnings_of(None, seed=seed, **keys)
    assert not warnings_of(None, seed=seed + 1, **keys)


def test_a_sweep_names_the_one_seed_that_repeats(store, tmp_path, caplog):
    run_here(workflow(until=2, store=store))
    checked_cases(design_of(workflow(initial__spin=store), {"seed": range(3)}, str(tmp_path)))
    assert re.findall(r"with seed (\d+)", caplog.text) == ["1"]


@pytest.mark.long
def test_plan_warns_too(store, tmp_path, capsys):
    run_here(workflow(until=2, store=store))
    path = write_workflow(tmp_path / "second.toml", '[initial]\nspin = "run.zarr"')
    code, _, said = command_here(capsys, "plan", path, "--workers", 1)
    assert code == 0
    assert "seed 1" in said


class Leapfrog(gridfas.StencilModel):
    u = Field()
    heat = Field()

    def step(self, old, new):
        new.u = 2 * old.u - old.previous.u
        new.heat = old.heat + old.u


def test_a_wave_from_an_earlier_run(store, warnings_of):
    first = run_here(workflow((16,), 2, WAVE, store, initial__u="random", initial__velocity=1))
    wave = partial(warnings_of, (16,), 2, WAVE)
    for given in (store, first.u[-1]):
        assert "initial.u is the state of an earlier run at time 2, but its velocity" in wave(initial__u=given)
        assert not wave(initial__u=given, initial__velocity=(first.u[-1] - first.u[-2]) / 2)
        assert "velocity" in warnings_of((16,), 2, Leapfrog(dt=1), initial__u=given)
    for stale in (store, first.velocity):
        assert "velocity" in wave(initial__u=store, initial__velocity=stale)
    assert not wave(initial__u=first.u[0])
    assert not warnings_of((16,), 2, Leapfrog(dt=1), initial__heat=first.u[-1])
    assert not warnings_of((16,), 2, {"name": "heat", "dt": 0.1}, initial__u=store)


class Rod(gridfas.StencilModel):
    u = Field()
    k = Field(constant=True, initial=1)
    source = Field(constant=True, initial=2)

    def conductivity(self, old, other):
        return other.k

    def step(self, old, new):
        flux = old.source
        for other in old.neighbours:
            flux += self.conductivity(old, other) * (other.u - old.u)
        new.u = old.u + self.dt * flux


class CarefulRod(Rod):
    def conductivity(self, old, other):
        return old.k if other.outside else other.k


class Dilute(gridfas.EventModel):
    spin = Field(values=(-1, 1))
    present = Field(values=(0, 1), constant=True)

    def event(self, node):
        other = node.random_neighbour()
        if other.present:
            node.spin = other.spin


@pytest.mark.parametrize(
    ("model", "boundary", "setting"),
    [
        (Rod(dt=0.1), {"fixed": {"u": 100}}, "k to 0"),
        (Rod(dt=0.1), {"fixed": 100}, "k to 100"),
        (Rod(dt=0.1), "fixed", "k to 0"),
        (Rod(dt=0.1), ["periodic", {"low": "no-flux", "high": {"fixed": {"u": 1}}}], "k to 0"),
        (Rod(dt=0.1), {"fixed": {"k": 1}}, "u to 0"),
        (Dilute(), {"fixed": {"spin": 1}}, "present to 0"),
        ({"name": "gray_scott", "dt": 1}, {"fixed": {"v": 0.2}}, "u to 0"),
        (Rod(dt=0.1), {"fixed": {"u": 100, "k": 1}}, None),
        (Rod(dt=0.1), {"fixed": 1}, None),
        (Rod(dt=0.1), "no-flux", None),
        (CarefulRod(dt=0.1), {"fixed": 100}, None),
        (WAVE, {"fixed": 1}, None),
        ({"name": "gray_scott", "dt": 1}, "fixed", None),
    ],
)
def test_a_field_that_a_wall_sets_in_passing(warnings_of, model, boundary, setting):
    said = warnings_of((20, 3), 1, model, boundary=boundary)
    assert f"so it sets {setting}, which the rule reads" in said if setting else not said


def test_a_field_that_a_crystals_wall_sets_in_passing(warnings_of):
    assert "present to 0" in warnings_of(model=Dilute(), lattice__kind="honeycomb", boundary={"fixed": {"spin": 1}})


class Cooling(gridfas.StencilModel):
    u = Field("float32", initial=300)

    def step(self, old, new):
        new.u = old.u - self.dt * 1e-5


class Counter(gridfas.EventModel):
    gain: float
    u = Field("float32", initial=300)

    def event(self, node):
        node.u += self.gain


class Reset(gridfas.EventModel):
    u = Field("float32", initial=0.1)

    def event(self, node):
        node.u = 0.1


@pytest.mark.parametrize(
    ("keys", "warns"),
    [
        ({"initial__u": 300 + COSINE}, True),
        ({"initial__u": 300 + COSINE, "until": 20}, True),
        ({"initial__u": (300 + COSINE).astype("float32")}, True),
        ({"initial__u": 300 + COSINE, **RING}, True),
        ({"initial__u": lambda x, y: 300 + COSINE[y], "shape": (4, 512)}, True),
        ({"initial__u": 300.0 + (COSINE > 0)}, True),
        ({"initial__u": 300, "boundary": {"fixed": 301}}, True),
        ({"model": Cooling(dt=1)}, True),
        ({"model": Counter(gain=1e-6)}, True),
        ({"model": Counter(gain=0.1)}, False),
        ({"model": Reset()}, False),
        ({"initial__u": 300 + COSINE, "model__dtype": "float64"}, False),
        ({"initial__u": COSINE}, False),
        ({"initial__u": COSINE, **RING}, False),
        ({"initial__u": 300}, False),
        ({"initial__u": "random"}, False),
        ({"initial__u": 300 + COSINE[::32], "shape": (16,)}, False),
        ({"initial__u": lambda x: np.tanh((x - 256) / 40), "boundary": "no-flux"}, False),
        ({"initial__u": lambda x: np.exp(-((x - 256.0) ** 2) / 50)}, False),
        ({"initial__u": np.linspace(0, 1, 512, dtype="float32"), "boundary": "open"}, False),
        ({"initial__u": COSINE, "model": WAVE | {"dtype": "float32"}}, False),
    ],
)
def test_steps_that_float32_cannot_hold(warnings_of, keys, warns):
    said = warnings_of(**{"shape": (512,), "until": 5000, "model": HEAT32} | keys)
    assert said.startswith("u is float32, whose numbers near") if warns else not said


DICE = np.random.default_rng(0)


def coin():
    return random.choice([-1, 1])


@pytest.mark.parametrize(
    ("function", "warns"),
    [
        (lambda *at: np.random.choice([-1, 1]), True),
        (lambda *at: DICE.permutation([-1, 1])[0], True),
        (lambda *at: coin(), True),
        (lambda *at: 2 * stats.bernoulli.rvs(0.5) - 1, True),
        (partial(lambda dice, *at: dice.permutation([-1, 1])[:1], DICE), True),
        (lambda x, *at: DICE.choice([-1, 1], x.shape), False),
        (lambda *at: 1, False),
    ],
)
@pytest.mark.parametrize("keys", [{}, RING], ids=["lattice", "graph"])
def test_one_draw_for_all_nodes(warnings_of, function, warns, keys):
    said = warnings_of(initial__spin=function, **keys)
    assert said.count("initial.spin: the function draws 1 random number for") == 1 if warns else not said


@pytest.mark.slow
def test_one_draw_of_a_species_or_of_a_row(warnings_of):
    model = {"name": "reactions", "species": ["*", "A"], "process": [{"change": "* -> A", "rate": 1}]}
    assert "1 random number" in warnings_of(model=model, initial__state=lambda x, y: DICE.choice(["*", "A"]))
    assert "24 random numbers for 576" in warnings_of(initial__spin=lambda x, y: DICE.choice([-1, 1], len(x)))


def test_the_checks_take_no_numbers_from_a_seeded_generator(warnings_of):
    dice = np.random.default_rng(5)
    out_of_sight = {"draw": dice.random}
    keys = {"initial__u": lambda x: out_of_sight["draw"](x.shape), "boundary": {"fixed": 1}}
    warnings_of((16,), 1, WAVE | {"dtype": "float32"}, **keys)
    assert dice.random() == np.random.default_rng(5).random(17)[-1]  # the state is read once, for its digest


class Rod(gridfas.StencilModel):
    u = Field()
    length: int

    @property
    def conductivity(self):
        return np.linspace(1, 2, self.length)

    def step(self, old, new):
        flow = 0.0
        for other in old.neighbours:
            flow += self.conductivity[other.position[0]] * (other.u - old.u)
        new.u = old.u + self.dt * flow


def test_a_table_that_ends_at_the_high_wall_is_refused_before_the_run(warnings_of):
    with pytest.raises(gridfas.InputError, match="16"):
        warnings_of((16,), 1, Rod(dt=0.1, length=16), boundary="no-flux")
    assert not warnings_of((16,), 1, Rod(dt=0.1, length=17), boundary="no-flux")
    assert not warnings_of((16,), 1, Rod(dt=0.1, length=16))


class Returns(gridfas.EventModel):
    spin = Field(values=(-1, 1))

    def event(self, node):
        return -node.spin


class ReturnsRarely(Returns):
    def rate(self, node):
        return 1e-12


class ReturnsAStep(gridfas.StencilModel):
    u = Field()

    def step(self, old, new):
        return old.u + self.dt


def flip(node):
    node.spin = -node.spin


class AssignsRarely(Returns):
    def event(self, node):
        if node.random() < 1e-12:
            flip(node)
        return node.spin


class Rebinds(ReturnsAStep):
    def step(self, old, new):
        new = old.u + self.dt  # noqa: F841


@pytest.mark.parametrize(
    ("keys", "fix"),
    [
        ({"model": Returns()}, "node.spin"),
        ({"model": Returns(), **RING}, "node.spin"),
        ({"model": ReturnsRarely(), "method": "rejection-free"}, "node.spin"),
        ({"model": ReturnsAStep(dt=1)}, "new.u"),
    ],
)
def test_a_rule_that_returns_its_value_is_refused(warnings_of, keys, fix):
    with pytest.raises(gridfas.InputError, match=rf"test_slips.py, line \d+: \w+ returns a value .* as in {fix} = "):
        warnings_of(**keys)


def test_a_rule_may_assign_and_return_but_should_assign(warnings_of):
    assert not warnings_of(model=AssignsRarely())
    assert "Rebinds.step assigns to no field" in warnings_of(model=Rebinds(dt=1))


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "workflows").glob("*.toml")), ids=lambda path: path.stem)
def test_no_example_gets_a_warning(path, caplog):
    if "[experiment" in path.read_text(encoding="utf-8"):
        flow = read_design(str(path), {}, None).cases[0]
    else:
        keys = {"graph": nx.cycle_graph(1000)} if path.stem in ("epidemic", "seir") else {}
        flow = gridfas.Workflow.load(path, keys)
    Setup(flow).check_start()
    assert not [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README", "docs/getting-started", "docs/tutorial", "docs/graphs", "docs/measuring"])
def test_no_run_in_the_manual_gets_a_warning(page, tmp_path, monkeypatch, caplog):
    """Each run or sweep is only checked, so a block of code is followed no further than its first."""
    checked = []

    class Checked(Exception):
        pass

    def run(flow, *args, **keys):
        Setup(as_workflow(flow)).check_start()
        checked.append(flow)
        raise Checked

    def sweep(flow, values, *args, **keys):
        checked.extend(checked_cases(design_of(flow, values, str(tmp_path))))
        raise Checked

    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(gridfas, "run", run, raising=False)
    monkeypatch.setattr(gridfas, "sweep", sweep, raising=False)
    monkeypatch.setattr(gridfas, "check_model", lambda model: None, raising=False)
    names = {"__name__": "manual", "gridfas": gridfas}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / f"{page}.md").read_text(encoding="utf-8"), re.DOTALL):
        if re.search(r"^(class|import) |gridfas\.(run|sweep)\(", block, re.MULTILINE):
            with suppress(Checked):
                exec(block, names)
    assert checked
    assert not [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]
