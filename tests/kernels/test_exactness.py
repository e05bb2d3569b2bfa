"""Saved states equal those of one global event queue, bit for bit, whatever the schedule."""

import heapq
import math
import os
import subprocess
import sys
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import SIZES, UNTILS, Edges, tilings
from support import ROOT, Shuffled, assert_same_states, assert_tiles_give_the_serial_states, run_here, serial, workflow

import gridfas
from gridfas import maths
from gridfas.models import Ising
from gridfas.runtime.executor import InProcess


class TiedIsing(Ising):
    """Waits are `least` or one more, so neighbours' clocks are equal all the time. A wait of 0 must move a clock."""

    least: float = 1.0

    def wait(self, node):
        return self.least + node.integer(2)


@pytest.mark.long
@pytest.mark.parametrize("edges", [Edges.NONE, Edges.TABLES])
@pytest.mark.parametrize("ndim", [1, 2, 3])
@settings(max_examples=settings().max_examples // 2)
@given(data=st.data(), order=st.integers(0, 999))
def test_any_shape_tile_window_seed_and_task_order(ndim, edges, data, order):
    until = data.draw(st.sampled_from(UNTILS[ndim]))
    flow = workflow(**data.draw(tilings(SIZES[ndim], edges, until)))
    assert_tiles_give_the_serial_states(flow, Shuffled(order))


@pytest.mark.parametrize("shape", [(90,), (30, 34), (16, 18, 20)])
def test_a_run_that_ends_before_most_nodes_fire(shape):
    flow = workflow(shape, until=0.01, tile=9)
    assert_same_states(run_here(flow), serial(flow))


@pytest.mark.parametrize("shape", [(90,), (30, 34), (7, 8, 9)])
def test_one_tile_in_many_windows(shape):
    flow = workflow(shape, until=2, every=0.3, tile=99, window=math.prod(shape) // 3)
    found = run_here(flow)
    assert found.sizes["phase"] > 4
    assert_same_states(found, serial(flow))


@pytest.mark.long
@pytest.mark.parametrize("edges", [Edges.TABLES, pytest.param(Edges.NONE, marks=pytest.mark.slow)])
@pytest.mark.parametrize("least", [1, 0], ids=["tied", "stuck"])
@settings(max_examples=settings().max_examples // 2)
@given(data=st.data(), order=st.integers(0, 999))
def test_equal_clocks(least, edges, data, order):
    keys = data.draw(tilings(SIZES[2], edges, until=3.3, model=TiedIsing(temperature=2.5, least=least)))
    assert_tiles_give_the_serial_states(workflow(**keys), Shuffled(order))


@pytest.mark.long
def test_the_tied_model_really_ties():
    surface = run_here(workflow(model=TiedIsing(temperature=2.5), tile=(12, 24))).lst[1].values
    assert (surface == np.roll(surface, 1, 0)).mean() > 0.2


@pytest.mark.parametrize("shape", [(211,), (97, 101), (2, 300), (300, 3), (1, 1), (23, 29, 31), (60, 2, 3)])
def test_primes_strips_and_tiny_lattices(shape):
    flow = workflow(shape, until=3, every=1, tile=14)
    assert_same_states(run_here(flow), serial(flow))


def test_an_axis_of_one_node_is_as_good_as_absent():
    strip, chain = (run_here(workflow(shape, tile=10)) for shape in ((40, 1), (40,)))
    assert_same_states(strip.squeeze("y"), chain)


@pytest.mark.long
def test_rows_of_every_length_keep_their_rim_frozen():
    for width in range(64, 64 + 16):
        flow = workflow((12, 2 * width), until=0.8, tile=(6, width), lst_every=0)
        assert_same_states(run_here(flow), serial(flow))


@pytest.mark.long
def test_a_tile_larger_than_the_cache_band():
    flow = workflow((600, 640), until=5, every=2, tile=(300, 320))
    assert_same_states(run_here(flow), serial(flow))


def test_a_3d_tile_deeper_than_the_band(monkeypatch):
    monkeypatch.setattr("gridfas.kernels.events.scan_plan._BAND_IN_3D", 128)
    flow = workflow((120, 48, 48), until=3, every=2, tile=(60, 48, 48))
    assert_same_states(run_here(flow), serial(flow))


@pytest.mark.long
@pytest.mark.parametrize("tile", [(30, 200), (100, 100), 20])
def test_chunks_are_published_in_blocks_with_the_same_sums(tile, store, monkeypatch):
    monkeypatch.setattr("gridfas.store.layout._CHUNK_NODES", 700)
    monkeypatch.setattr("gridfas.store.layout._SMALL_CHUNK_NODES", 1)
    keys = {"model": {"name": "heat", "dt": 0.1}, "initial": {"u": "random"}, "tile": tile}
    flow, executor = workflow((120, 200), until=0.4, store=store, **keys), Shuffled()
    assert_same_states(run_here(flow, executor), serial(flow))
    most = max(len(task.chunks) for task in executor.done if hasattr(task, "chunks"))
    assert (most > 1) == (tile != 20)


@pytest.mark.long
def test_a_lattice_of_several_chunks():
    flow = workflow((1201, 1103), until=0.5, every=0.25, tile=(400, 300))
    found = run_here(flow)
    assert_same_states(found, serial(flow))
    spin = found.spin.astype(float)
    energy = -(spin * (spin.roll(x=1) + spin.roll(y=1))).mean(["x", "y"])
    assert found.spin.encoding["chunks"][1] < 1201
    np.testing.assert_allclose(found.energy, energy, rtol=0, atol=1e-14)
    np.testing.assert_allclose(found.magnetisation, spin.mean(["x", "y"]), rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    "noise",
    ["exponential", "constant", *(pytest.param(each, marks=pytest.mark.slow) for each in ("uniform", "gaussian"))],
)
def test_bare_clocks_end_where_the_serial_ones_do(noise):
    flow = workflow((90,), until=60, model={"name": "horizon", "noise": noise}, tile=20)
    found, expected = run_here(flow), serial(flow)
    np.testing.assert_array_equal(found.lst[-1], expected.lst[-1])
    assert found.events.sum() == expected.events.sum()


@pytest.mark.long
@pytest.mark.parametrize("window", [None, 700])
def test_sampling_and_task_order_change_neither_states_nor_lst(window):
    runs = [
        run_here(workflow((50, 44), until=12, tile=20, window=window, every=every), Shuffled(order))
        for order, every in enumerate((3.0, 0.1, 0.3, 1.5))
    ]
    for other in runs[1:]:
        assert_same_states(other.sel(time=runs[0].time), runs[0])
        for name in ("lst", "lst_min", "lst_mean", "lst_width2", "events"):
            np.testing.assert_array_equal(other[name], runs[0][name])


@pytest.mark.slow
def test_worker_count_changes_nothing(client, tmp_path):
    flow = workflow((60, 50), until=9, tile=20, every=3)
    two = gridfas.run(flow.replace(output=flow.output.replace(store=tmp_path / "two")), client).dataset
    three = gridfas.run(flow.replace(output=flow.output.replace(store=tmp_path / "three")), workers=3).dataset
    for other in (run_here(flow, InProcess()), three):
        assert_same_states(other, two)
        np.testing.assert_array_equal(other.lst, two.lst)
    assert_same_states(two, serial(flow))


@pytest.mark.slow
def test_a_generic_cpu_gives_the_same_bits(store):
    flow = "workflow((150, 140), until=8, every=2, tile=70, window=9000, store=%r)"
    script = f"from support import *; run_here({flow % str(store)})"
    path = os.pathsep.join(map(str, (ROOT, ROOT / "tests")))
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "PYTHONPATH": path}
    subprocess.run([sys.executable, "-c", script], env=os.environ | generic, check=True)
    found, expected = gridfas.open_dataset(store), run_here(eval(flow % None))
    assert_same_states(found, expected)
    np.testing.assert_array_equal(found.lst, expected.lst)


def test_the_serial_scheme_is_the_algorithm_that_the_docs_state():
    """In plain Python, from docs/how-it-works.md. This also pins the random stream for good."""
    gamma, mask, rows, columns, seed, until = 0x9E3779B97F4A7C15, 2**64 - 1, 5, 7, 2**63 + 11, 9.0

    def mix(z):
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & mask
        z = (z ^ z >> 27) * 0x94D049BB133111EB & mask
        return z ^ z >> 31

    def uniform(bits):
        return ((bits >> 12) + 0.5) / 2**52

    assert mix(gamma) == 0xE220A8397B1DCDAF  # SplitMix64's published first output for seed 0
    keys = [(node * gamma + mix(seed + gamma & mask)) & mask for node in range(rows * columns)]
    spin = [1 if uniform(mix(mix(key) ^ (0xFFF8 << 48 | zlib.crc32(b"spin")))) >= 0.5 else -1 for key in keys]
    queue = sorted((-maths.log(uniform(mix(key ^ mask))), key, node) for node, key in enumerate(keys))
    while queue[0][0] < until:
        now, key, node = queue[0]
        x, y = divmod(node, columns)
        pull = sum(
            spin[(x + dx) % rows * columns + (y + dy) % columns] for dx, dy in ((1, 0), (-1, 0), (0, 1), (0, -1))
        )
        event = mix(key ^ maths.as_bits(now))
        spin[node] = 1 if uniform(mix(event + gamma & mask)) < 1 / (1 + maths.exp(-2 * pull / 2.5)) else -1
        heapq.heapreplace(queue, (now - maths.log(uniform(event)), key, node))

    found = serial(workflow((rows, columns), until=until, seed=seed))
    assert found.spin[-1].values.ravel().tolist() == spin
    assert found.lst[-1].values.ravel().tolist() == [clock for clock, _, _ in sorted(queue, key=lambda entry: entry[2])]
