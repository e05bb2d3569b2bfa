import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import Edges, tilings
from support import (
    Shuffled,
    StopAfter,
    assert_cut_and_run,
    assert_same_states,
    assert_tiles_give_the_serial_states,
    run_here,
    serial,
    workflow,
)

import gridfas
from gridfas import Field, StencilModel
from gridfas.kernels.stencils import lattice as stencils
from gridfas.kernels.stencils import shares
from gridfas.kernels.stencils.shares import tile_threads, trapezoids_and_wedges
from gridfas.planning.links import local_worker_cores
from gridfas.planning.run_plan import plan_run
from gridfas.planning.setup import Setup
from gridfas.runtime.dask.cluster import local_client, worker_cores_of
from gridfas.runtime.executor import InProcess

HEAT = {"name": "heat", "dt": 0.1, "diffusivity": 1.3}
NOISE = {"u": "random"}


class Everything(StencilModel):
    """Coupled fields, radius 2, diagonals, two time levels, a varying coefficient and a moving source."""

    u = Field(initial="random")
    v = Field("float32", initial={"normal": [0, 1]})
    stiffness = Field(initial="random", constant=True)
    reach, neighbourhood = 2, "moore"

    def step(self, old, new):
        x, y = old.position
        new.u = 0.3 * old.at(2, -2).u + 0.2 * old.at(-1, 2).v * old.at(-2, 0).stiffness + 0.4 * old.previous.u
        if x % 2:
            new.v = 0.5 * old.at(-2, -1).v + old.time * (x - y) / 1000 + 0.1 * new.u


class Corners(StencilModel):
    u = Field(initial="random")
    neighbourhood = "moore"

    def step(self, old, new):
        x, y, z = old.position
        new.u = 0.5 * old.at(1, 1, 1).u + 0.3 * old.at(-1, 1, -1).u + 0.2 * old.at(-1, -1, 1).u + x - y * z


def pad(values, reach, boundary):
    for axis, sides in enumerate(boundary):
        for end in ("low", "high"):
            side = sides[end] if isinstance(sides, dict) and end in sides else sides
            values = np.moveaxis(values, axis, 0)
            core = values if end == "low" else values[reach:]
            k = np.arange(1, reach + 1).reshape(-1, *[1] * (values.ndim - 1))
            edge, inner = (core[0], core[1]) if end == "low" else (core[-1], core[-2])
            if side in ("periodic", "no-flux"):
                widths = [(reach, reach)] + [(0, 0)] * (values.ndim - 1)
                both = np.pad(core, widths, "wrap" if side == "periodic" else "symmetric")
                ghosts = both[:reach] if end == "low" else both[-reach:]
            else:
                line = edge.astype(float) + k * (edge.astype(float) - inner) if side == "open" else 0 * k * edge + 0.5
                ghosts = (line[::-1] if end == "low" else line).astype(values.dtype)
            values = np.moveaxis(np.concatenate([ghosts, values] if end == "low" else [values, ghosts]), 0, axis)
    return values


def neighbour(padded, reach, *offset):
    return padded[tuple(slice(reach + d, size - reach + d) for d, size in zip(offset, padded.shape, strict=True))]


@st.composite
def tiled(draw, ndim, largest, edges, **keys):
    scheme = draw(st.sampled_from(["fas", "fas", "conservative"]))
    return draw(tilings([(2, largest)] * ndim, edges, until=1.3, fixed=0.5, scheme=scheme, **keys))


@pytest.mark.long
@pytest.mark.parametrize("edges", [Edges.TABLES, Edges.GAPS, pytest.param(Edges.NONE, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("ndim", "largest"), [(1, 200), (2, 50), (3, 20)])
@settings(max_examples=3)
@given(data=st.data())
def test_heat_equals_plain_numpy_stepping(ndim, largest, edges, data):
    keys = data.draw(tiled(ndim, largest, edges, model=HEAT, initial=NOISE))
    found = assert_tiles_give_the_serial_states(workflow(**keys), Shuffled(keys["seed"]))
    u, steps = found.u[0].values, sorted(tuple(way * row) for row in np.eye(ndim, dtype=int) for way in (1, -1))
    for _ in range(13):
        padded = pad(u, 1, keys["boundary"])
        u = u + 1.3 * 0.1 * (sum(neighbour(padded, 1, *step) for step in steps) - 2 * ndim * u)
    np.testing.assert_array_equal(found.u[-1], u)


@pytest.mark.slow
@pytest.mark.parametrize("edges", [Edges.TABLES, Edges.GAPS, Edges.NONE])
@settings(max_examples=settings().max_examples // 2)
@given(data=st.data())
def test_a_wide_coupled_stencil_equals_plain_numpy_stepping(edges, data):
    keys = data.draw(tiled(2, 60, edges, model=Everything(dt=0.1)))
    found = run_here(workflow(**keys))
    assert_cut_and_run(found)
    previous = u = found.u[0].values
    v, stiffness, (x, y) = found.v[0].values, pad(found.stiffness.values, 2, keys["boundary"]), np.indices(u.shape)
    for step in range(13):
        pu, pv = pad(u, 2, keys["boundary"]), pad(v, 2, keys["boundary"]).astype(float)
        coupling = 0.2 * neighbour(pv, 2, -1, 2) * neighbour(stiffness, 2, -2, 0)
        previous, u = u, 0.3 * neighbour(pu, 2, 2, -2) + coupling + 0.4 * previous
        v = np.where(x % 2, 0.5 * neighbour(pv, 2, -2, -1) + step / 10 * (x - y) / 1000 + 0.1 * u, v).astype("f4")
    np.testing.assert_array_equal(found.u[-1], u)
    np.testing.assert_array_equal(found.v[-1], v, strict=True)


@pytest.mark.long
@pytest.mark.parametrize(
    "edges",
    [Edges.GAPS, pytest.param(Edges.TABLES, marks=pytest.mark.slow), pytest.param(Edges.NONE, marks=pytest.mark.slow)],
)
@settings(max_examples=4)
@given(data=st.data())
def test_corner_ghosts_in_3d(edges, data):
    assert_tiles_give_the_serial_states(workflow(**data.draw(tiled(3, 20, edges, model=Corners(dt=0.1)))))


@pytest.mark.long
def test_positions_in_a_3d_tile_that_lies_across_periodic_edges():
    keys = {"boundary": ["no-flux", "periodic", "periodic"], "tile": [5, 12, 12], "every": 0.5}
    assert_tiles_give_the_serial_states(workflow((5, 24, 24), 1, Corners(dt=0.1), **keys))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "initial"),
    [
        ({"name": "wave", "speed": 5}, {"u": "random", "velocity": "random"}),
        ({"name": "burgers", "viscosity": 1}, NOISE),
        ({"name": "gray_scott", "dtype": "float32"}, {"v": "random"}),
    ],
    ids=["wave", "burgers", "gray_scott"],
)
@settings(max_examples=4)
@given(data=st.data())
def test_each_model_over_random_tilings(model, initial, data):
    keys = data.draw(tiled(2, 50, Edges.GAPS, model={"dt": 0.1, **model}, initial=initial))
    assert_tiles_give_the_serial_states(workflow(**keys))


@pytest.mark.long
@pytest.mark.parametrize(
    ("strip", "cache"),
    [(7, 1500), pytest.param(16, 6000, marks=pytest.mark.slow), pytest.param(27, 12_000, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize(
    ("model", "shape", "boundary"),
    [
        (HEAT, (300,), "open"),
        (HEAT, (70, 190), "periodic"),
        (HEAT, (30, 32, 100), "no-flux"),
        (Everything(dt=0.1), (60, 170), "open"),
    ],
)
def test_small_cache_blocks_and_rounds_change_nothing(monkeypatch, model, shape, boundary, strip, cache):
    for name, value in {"_CACHE_BYTES": cache, "_STRIP_CELLS": (strip, strip), "_ROUND_LEVELS": 5}.items():
        monkeypatch.setattr(stencils, name, value)
    flow = workflow(shape, 2.1, model, initial=NOISE, every=0.7, tile=[size // 2 for size in shape], boundary=boundary)
    assert_same_states(run_here(flow), serial(flow))


@pytest.mark.parametrize(
    ("shape", "tile"),
    [((150,), 150), ((37, 70), 70), ((3, 70), 70), ((60, 70), (20, 70)), ((9, 14, 41), 41), ((30, 7, 41), (15, 7, 41))],
)
def test_blocks_lean_across_seams(monkeypatch, shape, tile):
    monkeypatch.setattr(stencils, "_CACHE_BYTES", 4000)
    monkeypatch.setattr(stencils, "_STRIP_CELLS", (16, 16))
    rings, blocking = [], stencils.StencilKernel._blocking
    monkeypatch.setattr(stencils.StencilKernel, "_blocking", lambda *args: rings.append(blocking(*args)) or rings[-1])
    flow = workflow(shape, 3.5, {"name": "heat", "dt": 0.1}, initial=NOISE, every=0.7, tile=tile)
    assert_same_states(run_here(flow), serial(flow))
    depth, *_, shares = rings[-1]
    assert depth > 2 and sum(share.low_slope > 0 for share in shares) == np.greater_equal(tile, shape).sum()


class ThreeCores(InProcess):
    def start(self, *args):
        super().start(*args)
        self.runner.kernel.threads = tile_threads(self.runner.job.rule, self.runner.job.tiling, 3)
        assert self.runner.kernel.threads == 3


@pytest.mark.parametrize("boundary", ["periodic", "fixed", "open", "no-flux"])
@pytest.mark.parametrize(("name", "shape"), [("heat", (50, 9, 41)), ("wave", (101, 70))])
def test_threads_share_one_tile(monkeypatch, name, shape, boundary):
    for module, key, value in (
        (stencils, "_CACHE_BYTES", 9000),
        (stencils, "_ROUND_LEVELS", 17),
        (shares, "_NODES_A_THREAD", 1),
    ):
        monkeypatch.setattr(module, key, value)
    keys = {"initial": NOISE, "every": 0.7, "tile": 200, "window": 40 * np.prod(shape).item(), "boundary": boundary}
    flow = workflow(shape, 6, {"name": name, "dt": 0.1}, **keys)
    assert_same_states(run_here(flow, ThreeCores()), serial(flow))


@pytest.mark.parametrize("is_seam", [False, True])
@pytest.mark.parametrize(("rows", "reach", "threads"), [(32, 1, 2), (101, 2, 3), (900, 1, 2)])
def test_a_part_waits_for_every_part_that_it_reads(is_seam, rows, reach, threads):
    """Whatever the order of the threads: each step of each row is done once, after the steps that it needs."""
    done_by, after = {}, []
    for number, (share, levels, needs) in enumerate(trapezoids_and_wedges(rows, is_seam, reach, 7, 23, threads)):
        after.append({number}.union(*(after[other] for other in needs)))
        for lag, level in enumerate(range(*levels)):
            for row in range(share.low + share.low_slope * lag, share.high + share.high_slope * lag):
                read = (other % rows for other in range(row - reach, row + reach + 1) if is_seam or 0 <= other < rows)
                assert all(done_by[other, level - 1] in after[number] for other in read if level)
                assert done_by.setdefault((row % rows, level), number) == number
    assert len(done_by) == rows * 23


def test_cores_of_one_worker_make_one_tile_the_default_in_3d():
    setup = Setup(workflow((256,) * 3, 50, {"name": "heat", "dt": 0.125}))
    assert setup.workload(8).tiles > 1
    assert setup.workload(8, worker_cores=8).threads == 8
    assert local_worker_cores(setup.workflow, 8) == 8
    assert local_worker_cores(setup.workflow.replace(latency={"slowdown": [2]}), 8) == 1


def test_a_real_worker_with_two_threads_shares_its_tile(store):
    flow = workflow((800, 700), 2, {"name": "heat", "dt": 0.1}, store=store, initial=NOISE, tile=800)
    with local_client(1, threads=2) as client:
        assert plan_run(flow, lambda: 2, False, False, worker_cores=lambda: worker_cores_of(client)).load.threads == 2
        assert_same_states(gridfas.run(flow, client).dataset, serial(flow))


def test_a_wave_resumes_and_extends_with_both_time_levels(store):
    keys = {"model": {"name": "wave", "dt": 0.1}, "initial": NOISE, "tile": 12, "every": 0.5, "boundary": "no-flux"}
    with pytest.raises(KeyboardInterrupt):
        run_here(workflow(until=2.5, store=store, **keys), StopAfter(25))
    run_here(workflow(until=2.5, store=store, **keys), resume=True)
    assert_same_states(run_here(workflow(until=4, store=store, **keys), resume=True), serial(workflow(until=4, **keys)))


def errors_on_finer_grids(model, dt_of, until, exact, sizes=(16, 32, 64), **start):
    """On a strip one cell wide, which needs no other kernel than the 2D tests do."""
    errors = []
    for size in sizes:
        dx = 2 * math.pi / size
        x = np.arange(size)[:, None] * dx
        dt = until / round(until / dt_of(dx))
        initial = {"u": exact(x, 0), **{name: values(x) for name, values in start.items()}}
        found = run_here(workflow((size, 1), until, {**model, "dx": dx, "dt": dt}, initial=initial, tile=size // 2))
        errors.append(np.abs(found.u[-1].values - exact(x, until)).max())
    return np.array(errors)


def cole_hopf(x, t):
    decay = np.exp(-0.5 * t)
    return 2 * 0.5 * decay * np.sin(x) / (1.5 + decay * np.cos(x))


@pytest.mark.parametrize(
    ("model", "dt_of", "exact", "start"),
    [
        ({"name": "heat", "diffusivity": 0.5}, lambda dx: dx * dx / 10, lambda x, t: np.exp(-t / 2) * np.sin(x), {}),
        (
            {"name": "wave", "speed": 2},
            lambda dx: dx / 7.854,
            lambda x, t: np.sin(x - 2 * t),
            {"velocity": lambda x: -2 * np.cos(x)},
        ),
        ({"name": "burgers", "viscosity": 0.5}, lambda dx: dx * dx / 10, cole_hopf, {}),
    ],
    ids=["heat", "wave", "burgers"],
)
def test_second_order_convergence_to_a_closed_form(model, dt_of, exact, start):
    errors = errors_on_finer_grids(model, dt_of, 1.0, exact, **start)
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.12)
    assert errors[-1] < 2e-3


def test_gray_scott_settles_on_its_uniform_fixed_point():
    feed, kill = 0.06, 0.04
    root = math.sqrt(1 - 4 * (feed + kill) ** 2 / feed)
    model = {"name": "gray_scott", "dt": 1, "feed": feed, "kill": kill, "dtype": "float32"}
    found = run_here(
        workflow((6, 6), 1000, model, initial={"u": 0.25, "v": {"uniform": [0.4, 0.5]}}, boundary="no-flux")
    )
    np.testing.assert_allclose([found.mean_u[-1], found.mean_v[-1]], [(1 - root) / 2, 0.3 * (1 + root)], atol=1e-5)


def test_no_flux_walls_keep_the_heat_in_and_fixed_ones_give_a_line():
    kept = run_here(workflow((20,), 30, HEAT, initial=NOISE, boundary="no-flux")).mean_u
    assert float(kept[-1]) == pytest.approx(float(kept[0]), abs=1e-14)
    line = run_here(workflow((9,), 300, HEAT, boundary=[{"low": {"fixed": 0}, "high": {"fixed": {"u": 10}}}])).u
    np.testing.assert_allclose(line[-1], np.arange(1, 10), atol=1e-9)


def test_until_is_a_count_of_steps():
    found = run_here(workflow((10,), 0.3, HEAT, every=0.1))
    assert (found.time.values.tolist(), int(found.events.sum())) == ([0, 0.1, 0.2, 0.3], 30)
    assert (found.lst[-1] == 0.3).all()
    with pytest.raises(gridfas.InputError, match=r"until: must be a whole number of steps.*nearest is 0\.3"):
        workflow((10,), 0.32, HEAT)


@pytest.mark.parametrize(
    ("model", "initial", "largest"),
    [
        ({"name": "heat", "diffusivity": 3}, {}, 0.0833333),
        ({"name": "wave"}, {}, 0.707106),
        ({"name": "burgers", "viscosity": 0.1}, {"u": np.full((24, 24), -2.0)}, 0.05),
    ],
)
def test_an_unstable_dt_is_refused_with_the_largest_stable_one(model, initial, largest):
    with pytest.raises(gridfas.InputError, match=rf"largest stable dt is {largest}\."):
        run_here(workflow(until=1, model={**model, "dt": 1}, initial=initial))


class Explosion(StencilModel):
    u = Field()

    def step(self, old, new):
        new.u = old.u * old.u


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["fas", "serial"])
def test_overflow_stops_the_run_and_says_when_and_where(store, scheme):
    start = np.ones(90)
    start[61] = 2  # 2^(2^10) overflows
    flow = workflow(
        (90,), 50, Explosion(dt=0.5), initial={"u": start}, tile=30, scheme=scheme, store=store, boundary="no-flux"
    )
    with pytest.raises(gridfas.RunError, match=re.escape("step sets u to infinity at node (61,) and time 4.5")):
        run_here(flow)
    assert np.isfinite(gridfas.open_dataset(store).u).all()
