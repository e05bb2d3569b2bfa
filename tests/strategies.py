"""Hypothesis strategies for lattices that are really cut.

A rule is compiled anew for each kind of edge that a tile can have. So a test names the kind, which settles the kernel
that it checks, and costs it one compilation.
"""

import enum
import itertools
import math

from hypothesis import strategies as st
from support import workflow

from gridfas.planning.setup import Setup

GAPS = st.sampled_from(["no-flux", "open"])
_MOST_TILES = {1: 4, 2: 3, 3: 2}  # along an axis, by the number of axes that are cut


class Edges(enum.StrEnum):
    """What a tile has at its edges, besides its frozen rim."""

    NONE = "fully cut"  # every axis is periodic and cut
    TABLES = "seams or fixed walls"  # a periodic axis is not cut or a wall is fixed, so neighbours need tables
    GAPS = "gaps"  # a wall is open or no-flux, so a neighbour may be missing


def _thinnest_tile(rim, cut_axes):
    """Return the least side at which the planner still cuts so many axes."""
    return 2 * rim * (len(cut_axes) + 1)


def _axes_to_cut(sizes, edges, rim):
    """List the sets of axes that are long enough to be cut together."""
    axes = range(len(sizes))
    counts = [len(sizes)] if edges == Edges.NONE else range(1, len(sizes) + 1)
    choices = [chosen for count in counts for chosen in itertools.combinations(axes, count)]
    return [chosen for chosen in choices if all(sizes[axis][1] >= 2 * _thinnest_tile(rim, chosen) for axis in chosen)]


@st.composite
def _boundaries(draw, ndim, edges, is_fully_cut, fixed):
    if edges == Edges.NONE:
        return ["periodic"] * ndim
    wall = st.just({"fixed": fixed})
    axis = draw(st.integers(0, ndim - 1))
    if edges == Edges.TABLES:
        boundary = [draw(st.just("periodic") | wall) for _ in range(ndim)]
        if is_fully_cut:
            boundary[axis] = draw(wall)
        return boundary
    sides = GAPS | wall
    any_boundary = st.just("periodic") | sides | st.fixed_dictionaries({"low": sides, "high": sides})
    boundary = [draw(any_boundary) for _ in range(ndim)]
    ends = draw(st.permutations(["low", "high"]))
    boundary[axis] = {ends[0]: draw(GAPS), ends[1]: draw(sides)}
    return boundary


@st.composite
def tilings(draw, sizes, edges, until=2, fixed=1, **keys):
    """Draw the keys of `support.workflow` for a lattice with several tiles.

    Args:
        sizes: The least and the greatest length of each axis. An axis that is cut is at least two tiles long.
        edges: The kind of edge that the tiles must have.
        until: The end of the run.
        fixed: The value of a fixed wall.
        keys: The model and further keys. They replace any that are drawn.
    """
    rule = Setup(workflow([most for _, most in sizes], until, **keys)).rule
    cut_axes = draw(st.sampled_from(_axes_to_cut(sizes, edges, rule.rim)))
    thinnest = _thinnest_tile(rule.rim, cut_axes)
    shape = []
    tile = []
    for axis, (least, most) in enumerate(sizes):
        if axis in cut_axes:
            size = draw(st.integers(max(least, 2 * thinnest), most))
            tile.append(size // draw(st.integers(2, min(size // thinnest, _MOST_TILES[len(cut_axes)]))))
        else:
            size = draw(st.integers(least, most))
            tile.append(size + draw(st.integers(0, 3)))
        shape.append(size)
    nodes = math.prod(shape)
    shortest_window = 1 if rule.is_stencil else nodes // 3
    drawn = {
        "shape": shape,
        "until": until,
        "tile": tile,
        "boundary": draw(_boundaries(len(sizes), edges, len(cut_axes) == len(sizes), fixed)),
        "window": draw(st.none() | st.integers(shortest_window, 3 * nodes)),
        "seed": draw(st.integers(0, 2**64 - 1)),
        "every": draw(st.sampled_from([0.5, 0.1, None])),
    }
    return drawn | keys


SIZES = {1: [(2, 400)], 2: [(2, 70)] * 2, 3: [(2, 26)] * 3}
UNTILS = {1: [7.3, 12.0], 2: [1.2, 3.3], 3: [0.6, 1.2]}  # in 1D, long enough that one of two frozen nodes is due


def schedules(ndim):
    """Draw the keys for an Ising model on a lattice with several tiles and no gaps."""
    kinds = st.sampled_from([Edges.NONE, Edges.TABLES] if ndim > 1 else [Edges.NONE])
    untils = st.sampled_from(UNTILS[ndim])
    return st.tuples(kinds, untils).flatmap(lambda drawn: tilings(SIZES[ndim], *drawn))
