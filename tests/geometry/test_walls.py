"""Each kind of wall means the same to a trial in Python and to a tile that is laid out for a kernel."""

import numpy as np
import pytest

import gridfas
from gridfas.geometry.lattice.walls import WALL_KINDS
from gridfas.kernels.lattice.padded_tile import PaddedTile
from gridfas.kernels.stencils.ghosts import refresh_ghosts
from gridfas.rules.trial_patch import Patch

RIM = 3


def with_ghosts(values, boundary):
    """Return a stencil's values with their ghosts, as a tile has them and as a trial finds them."""
    grid = gridfas.Lattice(shape=values.shape, boundary=boundary).grid(["u"])
    tile = PaddedTile(grid, grid.whole, RIM)
    flat = tile.lay(values, "u")
    refresh_ghosts(tile, flat)

    patch = Patch(grid, grid.whole)
    in_trial = np.empty(tile.shape)
    for padded in np.ndindex(tile.shape):
        spot = tuple(at - RIM for at in padded)
        in_trial[padded] = patch.value({"u": values}, "u", spot, is_stencil=True)
    return tile.padded(flat), in_trial


@pytest.mark.parametrize(
    ("boundary", "expected"),
    [
        ("fixed", [0, 0, 0, 1, 3, 0, 0, 0]),
        ({"fixed": 7}, [7, 7, 7, 1, 3, 7, 7, 7]),
        ("no-flux", [3, 3, 1, 1, 3, 3, 1, 1]),
        ("open", [-5, -3, -1, 1, 3, 5, 7, 9]),
    ],
)
def test_the_ghosts_beyond_a_wall(boundary, expected):
    in_tile, in_trial = with_ghosts(np.array([1.0, 3.0]), boundary)
    assert in_tile.tolist() == expected
    assert in_trial.tolist() == expected


@pytest.mark.parametrize("shape", [(1,), (2,), (5,), (4, 2)])
@pytest.mark.parametrize("kind", WALL_KINDS)
def test_a_trial_finds_the_ghosts_that_a_tile_has(kind, shape):
    values = np.random.default_rng(0).random(shape)
    in_tile, in_trial = with_ghosts(values, {"low": kind, "high": "no-flux"} if len(shape) == 1 else kind)
    np.testing.assert_array_equal(in_trial, in_tile)
