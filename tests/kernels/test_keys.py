"""The keys that compiled code works out from a tile's flat indices."""

import numpy as np
import pytest
from support import workflow

from gridfas.geometry.lattice.boxes import Box, Grid
from gridfas.kernels.lattice.keys import key_finder, key_recipe
from gridfas.kernels.lattice.padded_tile import PaddedTile
from gridfas.planning.setup import Setup
from gridfas.rules.compiled.draws import GAMMA, seed_key


def keys_of_cells(compiler):
    key_of = key_finder(compiler)

    @compiler.inline
    def kernel(recipe, cells, keys):
        for i in range(len(cells)):
            keys[i] = key_of(recipe, cells[i])

    return kernel


@pytest.mark.parametrize("shape", [(2**40 + 3,), (2**33 + 1, 70_001), (5_000, 2**32 + 7, 4_099)])
def test_a_tile_that_wraps_round_a_vast_lattice(shape):
    setup = Setup(workflow((9,) * len(shape)))
    job, seed = setup.job(setup.workload(1), ""), 2**63 + 11
    box = Box(tuple(side - 3 for side in shape), (7, 5, 40)[-len(shape) :])
    tile, keys = PaddedTile(Grid(shape, job.space.walls), box, 1), np.zeros(box.size, np.uint64)
    job.kernel().compiler.entry(keys_of_cells)(key_recipe(tile, seed), tile.indices(tile.everything), keys)
    places = (np.indices(box.shape).reshape(len(shape), -1).T + box.start) % shape
    numbers = np.ravel_multi_index(places.T, shape).tolist()
    assert keys.tolist() == [(number * int(GAMMA) + int(seed_key(seed))) % 2**64 for number in numbers]
