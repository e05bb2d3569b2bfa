"""Crystals' neighbours against ASE, and the mistakes that can be made in describing one."""

import json
import re

import numpy as np
import pytest
from ase import build
from ase.neighborlist import neighbor_list
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import gridfas
from gridfas import InputError, Lattice


def shells_of(crystal, own):
    return sorted(round(float(np.linalg.norm(bond.displacement)), 6) for bond in crystal.bonds[own])


def kagome():
    atoms = build.fcc111("Cu", (2, 2, 1), a=2**0.5, vacuum=9)
    del atoms[0]
    return atoms


BY_ASE = {
    "triangular": lambda: build.fcc111("Cu", (1, 1, 1), a=2**0.5, vacuum=9),
    "honeycomb": lambda: build.graphene(a=3**0.5, vacuum=9),
    "kagome": kagome,
    "fcc": lambda: build.bulk("Cu", "fcc", a=2**0.5, cubic=True),
    "bcc": lambda: build.bulk("Fe", "bcc", a=2 / 3**0.5, cubic=True),
    "diamond": lambda: build.bulk("C", "diamond", a=4 / 3**0.5, cubic=True),
}


@pytest.mark.parametrize("kind", BY_ASE)
def test_the_shells_of_a_named_kind_are_those_of_ase(kind):
    atoms = BY_ASE[kind]()
    owners, distances = neighbor_list("id", atoms, 3.0)
    distances = np.sort(distances[owners == 0].round(6))
    for shells, radius in enumerate(np.unique(distances)[:3], 1):
        crystal = Lattice(shape=(9,) * sum(atoms.pbc), kind=kind, shells=shells).crystal
        for own, bonds in enumerate(crystal.bonds):
            assert shells_of(crystal, own) == distances[distances <= radius].tolist()
            assert max(bond.shell for bond in bonds) == shells


@settings(max_examples=100)
@given(seed=st.integers(0, 10**6), nodes=st.integers(1, 4), slab=st.booleans())
def test_any_atoms_have_the_neighbours_that_ase_finds(seed, nodes, slab):
    dice = np.random.default_rng(seed)
    atoms = build.bulk("Cu", "sc", a=2).repeat((nodes, 1, 1))
    atoms.set_cell(2 * np.eye(3) + dice.uniform(-0.6, 0.6, (3, 3)))
    atoms.set_scaled_positions(dice.uniform(-0.5, 1.5, (nodes, 3)))
    atoms.pbc = (True, True, not slab)
    source, target, cells, vectors = neighbor_list("ijSD", atoms, 2.9)
    assume(len(set(source)) == nodes)
    crystal = Lattice(shape=(20,) * (3 - slab), cell=atoms, cutoff=2.9).crystal
    found = {(own, bond.target, bond.cells): bond.displacement for own in range(nodes) for bond in crystal.bonds[own]}
    keys = [(i, j, tuple(cell[: 3 - slab])) for i, j, cell in zip(source, target, cells, strict=True)]
    assert sorted(found) == sorted(keys)
    np.testing.assert_allclose([found[key] for key in keys], vectors, atol=1e-9)


def test_atoms_name_their_sublattices_and_are_recorded_as_numbers():
    lattice = Lattice(shape=(5, 5), cell=build.mx2("MoS2", vacuum=5))
    assert lattice.crystal.names == ("Mo", "S1", "S2")
    described = gridfas.Workflow(until=1, model={"name": "horizon"}, lattice=lattice).describe()["lattice"]
    assert Lattice(**described).crystal == lattice.crystal


@settings(max_examples=60)
@given(seed=st.integers(0, 10**6), nodes=st.integers(1, 3), shape=st.tuples(*[st.integers(1, 3)] * 2))
def test_a_small_shape_is_refused_just_if_ase_finds_a_pair_twice(seed, nodes, shape):
    dice = np.random.default_rng(seed)
    atoms = build.bulk("Cu", "sc", a=2).repeat((nodes, 1, 1))
    atoms.set_cell(3 * np.eye(3) + dice.uniform(-0.6, 0.6, (3, 3)))
    atoms.set_scaled_positions(dice.uniform(-1, 2, (nodes, 3)) * [1, 1, 0])
    atoms.pbc = (True, True, False)
    assume(len(set(neighbor_list("i", atoms, 2.9))) == nodes)
    pairs = list(zip(*neighbor_list("ij", atoms.repeat((*shape, 1)), 2.9), strict=True))
    if len(set(pairs)) == len(pairs):  # an atom that meets itself does so from both sides
        Lattice(shape=shape, cell=atoms, cutoff=2.9)
    else:
        with pytest.raises(InputError, match="from both sides") as error:
            Lattice(shape=shape, cell=atoms, cutoff=2.9)
        Lattice(shape=json.loads(re.search(r"shape = (\[.*\])", str(error.value))[1]), cell=atoms, cutoff=2.9)


def test_an_atom_far_outside_its_cell_is_moved_in_and_a_near_one_stays():
    atoms = build.graphene(vacuum=5)
    inside = Lattice(shape=(3, 3), cell=atoms).crystal
    atoms.positions[1] -= atoms.cell[0]
    np.testing.assert_allclose(Lattice(shape=(3, 3), cell=atoms).crystal.positions, atoms.positions, atol=1e-9)
    atoms.positions[1] += 4000 * atoms.cell[1]
    moved = Lattice(shape=(3, 3), cell=atoms).crystal
    np.testing.assert_allclose(moved.positions, inside.positions, atol=1e-9)
    assert [[bond[:3] for bond in bonds] for bonds in moved.bonds] == [
        [bond[:3] for bond in bonds] for bonds in inside.bonds
    ]


SQUARE = [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "honeycom"}, "kind: unknown lattice 'honeycom'. Did you mean 'honeycomb'"),
        ({"kind": "fcc"}, "shape: needs 3 sizes for the fcc lattice"),
        ({"kind": "kagome", "cell": SQUARE}, "a kind or a cell, not both"),
        ({"shells": 2, "cutoff": 1}, "shells or a cutoff, not both"),
        ({"basis": {"a": [0, 0]}}, "cell: is required with a basis"),
        ({"cell": [[1, 2], [2, 4]]}, "cell: is singular"),
        ({"cell": [[1, 0], [0, 0]]}, "cell: is singular"),
        ({"cell": [[1, 0], [1]]}, "cell: must be a square table"),
        ({"cell": "POSCAR"}, "cell: must be a square table"),
        ({"cell": SQUARE, "basis": {"a": [0, 0.5], "b": [1, -0.5]}}, "'a' and 'b' are in one place"),
        ({"cell": SQUARE, "basis": {"a": [0]}}, "basis.a: needs one fraction for each"),
        ({"cell": SQUARE, "cutoff": 0.9}, "cutoff: finds no neighbour for 'A', whose nearest is 1 away"),
        ({"cell": SQUARE, "basis": {"a": [0, 0], "b": [0.1, 0], "c": [0.5, 0.5]}}, "no neighbour for 'c'"),
        ({"cutoff": 1e9}, "256 neighbours at most"),
        ({"shells": 10**9}, "the limit is 256"),
        ({"cell": SQUARE, "basis": {f"n{i}": [i / 70, 0] for i in range(70)}}, "the limit is 64"),
        ({"kind": "triangular", "shape": (9, 2)}, r"a periodic axis needs 3 cells or more.* shape = \[9, 3\]"),
        ({"kind": "honeycomb", "shape": (1, 1)}, r"needs 2 cells or more.* shape = \[2, 2\]"),
        ({"cell": build.molecule("H2O")}, "the Atoms has no unit cell"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        Lattice(**{"shape": (9, 9)} | keys)
