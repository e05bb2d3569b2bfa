import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import run_here, workflow

import gridfas
from gridfas.geometry.lattice import tiling as lattice_tiling
from gridfas.geometry.lattice.boxes import Box, Grid
from gridfas.geometry.lattice.tiling import LatticeTiling, nearest_counts
from gridfas.geometry.lattice.walls import OpenWall
from gridfas.kernels.lattice.padded_tile import PaddedTile

WALLS = (OpenWall(), OpenWall())


@st.composite
def tilings(draw, any_period=False):
    axes = draw(st.lists(st.tuples(st.integers(1, 40), st.integers(3, 40), st.booleans()), min_size=1, max_size=3))
    shape, wish, walled = zip(*axes, strict=True)
    rim, shifting = draw(st.integers(1, 2)), any_period or draw(st.booleans())
    grid = Grid(shape, tuple(WALLS if each else None for each in walled))
    period = draw(st.integers(2, 4)) if any_period else None
    return LatticeTiling(grid, nearest_counts(shape, wish, rim, shifting), period, 0 if shifting else rim), rim


def frozen_everywhere(tiling, rim):
    frozen = np.ones(tiling.grid.size, bool)
    for phase in range(tiling.period):
        for tile in range(tiling.tiles(phase)):
            box = tiling.region(phase, tile)
            frozen[tiling.grid.node_ids(box)[PaddedTile(tiling.grid, box, rim).interior]] = False
    return frozen.reshape(tiling.grid.shape)


@settings(max_examples=200)
@given(tilings(), st.integers(1, 5))
def test_pieces_carry_every_node_to_its_place(drawn, phase):
    tiling, rim = drawn
    grid = tiling.grid
    assert not frozen_everywhere(tiling, rim).any()
    assert tiling.always_frozen(rim) is None
    sent = [piece for tile in range(tiling.tiles(phase - 1)) for piece in tiling.outputs(phase - 1, tile)]
    assert len({(piece.source, piece.slot) for piece in sent}) == len(sent)
    assert max(piece.slot for piece in sent) < tiling.most_slots
    received = []
    for tile in range(tiling.tiles(phase)):
        ids = grid.node_ids(tiling.region(phase, tile))
        filled = np.zeros(ids.shape, int)
        for piece in tiling.inputs(phase, tile):
            assert (
                grid.node_ids(tiling.region(phase - 1, piece.source))[piece.in_source] == ids[piece.in_target]
            ).all()
            filled[piece.in_target] += 1
            received.append(piece)
        assert (filled == 1).all()
    assert sorted(map(repr, received)) == sorted(map(repr, sent))


@settings(max_examples=300)
@given(tilings(), st.integers(0, 3), st.data())
def test_any_region_is_covered_once(drawn, phase, data):
    tiling, rim = drawn
    grid = tiling.grid
    start = [data.draw(st.integers(0, size - 1)) for size in grid.shape]
    shape = [data.draw(st.integers(1, size - low)) for size, low in zip(grid.shape, start, strict=True)]
    region, _ = grid.around(Box(tuple(start), tuple(shape)), rim)
    ids, filled = grid.node_ids(region), np.zeros(region.shape, int)
    for piece, part, place in tiling.covering(phase, region):
        assert (grid.node_ids(tiling.region(phase, piece.source))[piece.in_source][part] == ids[place]).all()
        filled[place] += 1
    assert (filled == 1).all()


@settings(max_examples=300)
@given(tilings(any_period=True))
def test_the_cover_check_agrees_with_brute_force(drawn):
    tiling, rim = drawn
    node, frozen = tiling.always_frozen(rim), frozen_everywhere(tiling, rim)
    assert frozen[node] if node else not frozen.any()


def test_the_papers_two_tilings_are_refused_in_2d(monkeypatch):
    monkeypatch.setattr(lattice_tiling, "shifts_needed", lambda counts: 2)
    with pytest.raises(gridfas.InputError, match="frozen in every tiling"):
        run_here(workflow((24, 24), tile=12))


def test_a_run_that_stops_advancing_fails(monkeypatch):
    monkeypatch.setattr(lattice_tiling, "shifts_needed", lambda counts: 2)
    monkeypatch.setattr(LatticeTiling, "always_frozen", lambda self, rim: None)
    with pytest.raises(gridfas.RunError, match="stopped advancing"):
        run_here(workflow((24, 24), tile=12))


@pytest.mark.parametrize(
    ("shape", "wish", "counts"),
    [
        ((1536, 1536), (384, 384), (4, 4)),
        ((101,), (30,), (3,)),
        ((10, 100), (500, 3), (1, 25)),
        ((9, 60), (4, 6), (1, 10)),
    ],
)
def test_the_nearest_workable_tile_is_used(shape, wish, counts):
    assert nearest_counts(shape, wish, 1, True) == counts
