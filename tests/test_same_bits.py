"""Every way to run a workflow gives the same bits: serially, as `run` chooses, in tiles, resumed, and in a sweep.

Each case is a random workflow, seeded by its name. Every form of initial state is drawn on every kind of space.
"""

import random
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas
import pytest
import xarray
from support import Shuffled, run_here, serial

import gridfas
from gridfas.runtime.work.tasks import Advance
from gridfas.store import journal

OF_THE_TILING = {"phase", "lst_phase"}
REACTIONS = {
    "name": "reactions",
    "species": ["*", "CO", "O"],
    "process": [
        {"name": "co", "change": "* <-> CO", "rate": [1.0, 0.4]},
        {"name": "o2", "change": "* + * -> O + O", "rate": 0.1},
        {"name": "react", "change": "CO + O -> * + *", "rate": 0.7},
    ],
}


@dataclass
class Physics:
    """A model, and the values that each of its fields may start from."""

    model: dict
    values: dict
    method: str | None = None


PHYSICS = {
    "ising": Physics({"name": "ising", "temperature": 2.5}, {"spin": [-1, 1]}),
    # Its energies are no multiples of a power of two, so the order of their sum shows.
    "ising in a field": Physics({"name": "ising", "temperature": 2.5, "field": 0.1}, {"spin": [-1, 1]}),
    "reactions": Physics(REACTIONS, {"state": [0, 2, 1]}),
    "wave": Physics({"name": "wave", "dt": 0.125}, {"u": [0.1, 0.7, 1.3], "velocity": [-0.3, 0.2]}),
    "kawasaki": Physics({"name": "kawasaki", "temperature": 3}, {"spin": [-1, 1]}),
    "sir": Physics({"name": "sir", "infection": 1.5}, {"state": [0, 0, 0, 1]}, "rejection-free"),
}


@dataclass
class Space:
    """A lattice or a graph as its workflow's table, with its dataset's axes, a cutting schedule, and some nodes."""

    table: dict
    coordinates: dict
    schedule: dict
    probes: list

    @property
    def shape(self):
        return tuple(map(len, self.coordinates.values()))


def lattice(draw, **more):
    shape = [draw.randint(26, 34), draw.randint(26, 34)]
    probes = [[draw.randrange(size) for size in shape] for _ in range(3)]
    axes = {"x": range(shape[0]), "y": range(shape[1])}
    return Space({"lattice": {"shape": shape, **more}}, axes, {"tile": [size // 2 for size in shape]}, probes)


def walled(draw):
    return lattice(draw, boundary=[{"low": {"fixed": 1}, "high": "no-flux"}, "periodic"])


def crystal(draw):
    space = lattice(draw, kind="honeycomb")
    space.coordinates["sublattice"] = ["A", "B"]
    space.probes = [[*cell, draw.choice("AB")] for cell in space.probes]
    return space


def graph(draw):
    """A weighted ring with short chords and an isolated node, whose ids say nothing of their places."""
    size = draw.randint(120, 160)
    ids = draw.sample(range(1000), size + 1)
    network = nx.empty_graph(ids)
    for place in range(size):
        for step in {1, draw.randint(1, 2)}:
            network.add_edge(ids[place], ids[(place + step) % size], weight=draw.choice([0.3, 1.0]))
    schedule = {"tile": size // 3, "window": 50}  # so few nodes are frozen that it would else end in two phases
    return Space({"graph": network}, {"node": sorted(ids)}, schedule, [ids[-1], *draw.sample(ids[:-1], 2)])


SPACES = {"lattice": lattice, "walled": walled, "crystal": crystal, "graph": graph}


class Start:
    """One field's random initial values, which each public method gives in another form."""

    def __init__(self, draw, space, name, values, folder):
        self.draw = draw
        self.space = space
        self.name = name
        self.values = values
        self.path = folder / name
        self.numbers = np.reshape(draw.choices(values, k=np.prod(space.shape)), space.shape)

    def number(self):
        return self.values[-1]

    def choice(self):
        return {"choice": self.values, "weights": [self.draw.randint(1, 3) for _ in self.values]}

    def random(self):
        return "random"

    def array(self):
        return self.numbers

    def nested_lists(self):
        return self.numbers.tolist()

    def labelled(self):
        labels = {axis: list(each) for axis, each in self.space.coordinates.items() if not isinstance(each, range)}
        in_order = xarray.DataArray(self.numbers, labels, tuple(self.space.coordinates), self.name)
        return in_order.isel(node=slice(None, None, -1)) if "node" in labels else in_order.T

    def function(self):
        if ids := self.space.coordinates.get("node"):
            return lambda nodes: self.numbers[np.searchsorted(ids, nodes)]
        return lambda *place: self.numbers[place]

    def npy(self):
        np.save(self.path.with_suffix(".npy"), self.numbers)
        return f"{self.path}.npy"

    def netcdf(self):
        self.labelled().to_netcdf(f"{self.path}.nc")
        return f"{self.path}.nc"

    def csv(self):
        if "node" in self.space.coordinates:
            self.series().rename_axis("node").to_csv(f"{self.path}.csv")
        else:
            np.savetxt(f"{self.path}.csv", self.numbers.reshape(-1, self.numbers.shape[-1]), "%g", ",")
        return f"{self.path}.csv"

    def series(self):
        return pandas.Series(self.numbers, self.space.coordinates["node"], name=self.name)[::-1]

    def by_id(self):
        return {"default": self.values[0], "nodes": self.series()[lambda each: each != self.values[0]].to_dict()}

    def by_sublattice(self):
        return {"A": self.choice(), "B": self.number()}


UNREAD = ["number", "choice", "random", "by_sublattice"]
EVERYWHERE = ["number", "choice", "random", "array", "nested_lists", "labelled", "function", "npy", "netcdf", "csv"]
FORMS = {
    "lattice": [*EVERYWHERE, "store"],
    "walled": ["choice", "array"],
    "crystal": [*EVERYWHERE, "store", "by_sublattice"],
    "graph": [*EVERYWHERE, "store", "series", "by_id"],
}
# Each pair of a space and a model costs several compilations, so a space's forms take turns among a few models.
EVERY_FORM = {"lattice": ["ising", "ising in a field"], "crystal": ["reactions"], "graph": ["ising in a field", "wave"]}
FURTHER_MODELS = {
    "lattice": ["reactions", "wave", "kawasaki"],
    "walled": ["ising in a field", "wave"],
    "crystal": ["ising in a field"],
    "graph": ["reactions", "sir"],
}
BY_DEFAULT = {"ising", "ising in a field"}


def cases():
    """Yield every form on every space, and then every further model with two forms."""
    for space, names in EVERY_FORM.items():
        for turn, form in enumerate(FORMS[space]):
            name = names[turn % len(names)]
            yield pytest.param(space, name, form, marks=pytest.mark.long if name in BY_DEFAULT else pytest.mark.slow)
    for space, names in FURTHER_MODELS.items():
        for name in names:
            for form in ("choice", "array"):
                yield pytest.param(space, name, form, marks=pytest.mark.slow)


def random_output(draw, space):
    output = draw.choice([{"every": 1}, {"every": 2.5}, {"times": [0.5, 3]}])
    measure = draw.choice([None, {"every": 0.25}, {"log": [0.25, 4, 5]}, [0.125, 2]])
    probes = {f"probe {number}": place for number, place in enumerate(space.probes)}
    return output | {"measure": measure, "probes": draw.choice([None, probes, probes])}


def random_workflow(space_name, physics_name, form, folder):
    """Return a workflow with no schedule, a schedule that cuts it, and the initial values that it must start from."""
    draw = random.Random(f"{space_name} {physics_name} {form}")
    space = SPACES[space_name](draw)
    physics = PHYSICS[physics_name]
    starts = {name: Start(draw, space, name, values, folder) for name, values in physics.values.items()}
    flow = gridfas.Workflow(
        seed=draw.getrandbits(64),
        until=draw.choice([5, 6.5]),
        model=physics.model,
        method=physics.method,
        initial={name: getattr(start, "array" if form == "store" else form)() for name, start in starts.items()},
        output=random_output(draw, space),
        **space.table,
    )
    known = {} if form in UNREAD else {name: start.numbers for name, start in starts.items()}
    if form == "store":
        earlier = run_here(flow.replace(seed=0, until=1, output={"store": folder / "earlier.zarr"}))
        flow = flow.replace(initial=dict.fromkeys(starts, str(folder / "earlier.zarr")))
        known = {name: earlier[name].isel(time=-1, missing_dims="ignore").values for name in starts}
    return flow, space.schedule, known


class StopAfterPhase(Shuffled):
    """Ctrl-C as the first tile of a phase ends. Earlier tasks go first, so the phases before it are published."""

    def __init__(self, phase):
        super().__init__(hold=lambda task: (task.phase, isinstance(task, Advance)), after=self._stop)
        self.phase = phase

    def _stop(self, task):
        if task.phase >= self.phase:
            raise KeyboardInterrupt


def results(dataset):
    """Keep every variable that the tiling may not change."""
    return dataset.drop_dims(OF_THE_TILING).drop_attrs(deep=False)


def assert_same_bits(found, expected):
    xarray.testing.assert_identical(found, expected)
    for name, variable in expected.data_vars.items():
        assert found[name].values.tobytes() == variable.values.tobytes(), name


@pytest.mark.parametrize(("space", "physics", "form"), list(cases()))
def test_every_way_to_run_gives_the_same_bits(space, physics, form, tmp_path, client):
    flow, cutting, known = random_workflow(space, physics, form, tmp_path)

    def stored(name, **schedule):
        return flow.replace(schedule=schedule, output=flow.output.replace(store=tmp_path / f"{name}.zarr"))

    reference = serial(flow)
    expected = results(reference)
    for name, values in known.items():
        np.testing.assert_array_equal(expected[name].isel(time=0, missing_dims="ignore"), values)
    assert reference.events.sum() > 0

    plain = gridfas.run(stored("plain"), client, progress=False).dataset.load()
    tiled = run_here(stored("tiled", **cutting), Shuffled(order=flow.seed))
    assert np.prod(tiled.attrs["gridfas"]["tiles"]) > 1
    assert tiled.sizes["phase"] > 2
    with pytest.raises(KeyboardInterrupt):
        run_here(stored("resumed", **cutting), StopAfterPhase(tiled.sizes["phase"] // 2))
    assert 0 < gridfas.open_dataset(tmp_path / "resumed.zarr").sizes["phase"] < tiled.sizes["phase"]
    resumed = run_here(stored("resumed", **cutting), resume=True)
    for found in (plain, tiled, resumed):
        assert_same_bits(results(found), expected)
        assert found.events.sum() == reference.events.sum()
    assert_same_bits(resumed.drop_attrs(deep=False), tiled.drop_attrs(deep=False))

    swept = gridfas.sweep(flow, {"seed": [flow.seed]}, client, folder=tmp_path / "sweep", progress=False)
    curves = [name for name, variable in expected.data_vars.items() if not {"x", "node"} & set(variable.dims)]
    assert_same_bits(swept.squeeze("seed", drop=True).drop_attrs(deep=False), expected[curves])
    (entry,) = journal.read(tmp_path / "sweep")
    assert (entry.tasks, entry.events) == (1, reference.events.sum())
