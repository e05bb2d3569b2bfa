"""What users are told of a lattice's shape and of a crystal's neighbours. Following the advice gives ASE's bonds."""

import logging
import re

import numpy as np
import pytest
from ase import build
from ase.neighborlist import neighbor_list
from support import ROOT, workflow

import gridfas
from gridfas import InputError, Lattice
from gridfas.experiments.cases import checked_cases
from gridfas.experiments.design import design_of
from gridfas.forecast.plan import describe_plan, make_plan
from gridfas.planning.setup import Setup

ROUNDED = {"shape": (12, 12), "cell": [[2.77, 0], [1.39, 2.40]]}


@pytest.fixture
def warnings_of(caplog):
    def warnings_of(lattice, **keys):
        caplog.clear()
        with caplog.at_level(logging.WARNING, "gridfas"):
            Setup(workflow(None, lattice=lattice, **keys))
        return caplog.messages

    return warnings_of


def advised_cutoff(message):
    return float(re.search(r"cutoff = (\d+\.?\d*)", message)[1])


def neighbours_of(lattice):
    return list(Lattice(**lattice).crystal.neighbour_counts.values())


def platinum(layers, side=1, relaxed_by=0.0):
    slab = build.fcc111("Pt", (side, side, layers), vacuum=8)
    slab.positions[-1, 2] -= relaxed_by
    return slab


@pytest.mark.parametrize(
    ("lattice", "wrong", "right"),
    [
        (ROUNDED, [4], [6]),
        (ROUNDED | {"cutoff": 2.77}, [4], [6]),
        (ROUNDED | {"shells": 2}, [6], [12]),
        (ROUNDED | {"shells": 3}, [8], [18]),
        ({"shape": (9, 9), "cutoff": 1.41}, [4], [8]),
        ({"shape": (9, 9), "cell": platinum(2, relaxed_by=0.06)}, [3, 3], [9, 9]),
        *(({"shape": (5, 5, 5), "cell": build.bulk(metal)}, [6, 6], [12, 12]) for metal in ("Mg", "Ti", "Be", "Ru")),
    ],
)
def test_the_advised_cutoff_gives_the_right_neighbours_and_no_warning(warnings_of, lattice, wrong, right):
    (warning,) = warnings_of(lattice)
    assert neighbours_of(lattice) == wrong and f"{wrong[0]} neighbours" in warning
    mended = lattice | {"shells": None, "cutoff": advised_cutoff(warning)}
    assert neighbours_of(mended) == right
    assert warnings_of(mended) == []


def test_a_node_with_no_neighbour_gets_a_cutoff_that_takes_in_its_whole_shell(warnings_of):
    slab = platinum(3, side=3)
    slab.rattle(0.03, seed=1)
    with pytest.raises(InputError, match="finds no neighbour") as error:
        Lattice(shape=(2, 2), cell=slab)
    mended = {"shape": (2, 2), "cell": slab, "cutoff": advised_cutoff(str(error.value))}
    assert neighbours_of(mended) == [9] * 9 + [12] * 9 + [9] * 9
    assert warnings_of(mended) == []


@pytest.mark.parametrize(
    "lattice",
    [
        *({"shape": (30, 30), "kind": kind, "shells": n} for kind in ("honeycomb", "kagome") for n in (1, 6)),
        *({"shape": (12,) * 3, "cell": build.bulk(name), "shells": n} for name in ("Cu", "Fe", "Si") for n in (1, 4)),
        {"shape": (9, 9), "cutoff": 1.4},
        {"shape": (9, 9), "cell": [[2.772, 0], [1.386, 2.401]], "shells": 2},
        {"shape": (9, 9), "cell": platinum(4)},
        {"shape": (9, 9), "cell": build.fcc111("Pt", (1, 1, 3))},  # its third vector is only a unit
        {"shape": (9, 9), "cell": build.mx2(vacuum=0.1)},
        {"shape": (9, 9), "cell": build.bulk("NaCl", "rocksalt", a=5.64, cubic=True)},
        {"shape": (9, 9, 9), "cell": build.bulk("Ti"), "shells": 2},
    ],
)
def test_an_ordinary_cell_gets_no_warning(warnings_of, lattice):
    assert warnings_of(lattice) == []


def test_the_catalyst_example_gets_no_warning(caplog):
    with caplog.at_level(logging.WARNING, "gridfas"):
        Setup(gridfas.Workflow.load(ROOT / "workflows/ruo2.toml"))
    assert caplog.messages == []


class Nearest(gridfas.EventModel):
    seen = gridfas.Field("int8")

    def event(self, node):
        node.seen = node.random_neighbour().shell


def test_a_model_that_reads_shell_is_told_of_a_split_one(warnings_of):
    (warning,) = warnings_of(ROUNDED | {"cutoff": 2.9}, model=Nearest())
    assert "count as shells 1 and 2" in warning and "more digits" in warning


def wrapped(slab, by):
    slab.pbc = True
    slab.positions[:, 2] -= by
    slab.wrap()
    return slab


def follow_advice(atoms, message):
    exec(re.search(r"write (atoms.*)\.$", message)[1], {"atoms": atoms})


@pytest.mark.parametrize("keys", [{"shape": (6, 6)}, {"shape": (6, 6, 1), "boundary": ["periodic"] * 2 + ["open"]}])
def test_a_slab_that_wraps_through_z_is_pointed_out(warnings_of, keys):
    slab = wrapped(platinum(4), 11)
    periodic = np.bincount(neighbor_list("i", slab, 2.9)).tolist()
    assert warnings_of({"shape": (6, 6, 1), "cell": slab}) == []
    (warning,) = warnings_of(keys | {"cell": slab})
    assert "the bonds between Pt1, Pt2 and the rest are lost" in warning
    follow_advice(slab, warning)
    assert warnings_of(keys | {"cell": slab}) == []
    assert neighbours_of({"shape": (6, 6), "cell": slab}) == periodic == [9, 12, 12, 9]


def test_an_atom_that_wrapping_leaves_alone_is_not_blamed_on_the_cutoff():
    sheet = wrapped(build.mx2(vacuum=8), 9)
    with pytest.raises(InputError, match="basis: the nodes wrap round the cell's third vector") as error:
        Lattice(shape=(6, 6), cell=sheet)
    follow_advice(sheet, str(error.value))
    assert neighbours_of({"shape": (6, 6), "cell": sheet}) == [6, 3, 3]


def test_a_sweep_warns_of_the_case_that_misses_a_shell(caplog, tmp_path):
    design = design_of(workflow(None, lattice=ROUNDED), {"lattice.cutoff": [2.77, 2.9]}, str(tmp_path))
    with caplog.at_level(logging.WARNING, "gridfas"):
        checked_cases(design)
    (warning,) = caplog.messages
    assert "the cutoff of 2.77" in warning


@pytest.mark.parametrize(
    ("lattice", "keys", "line"),
    [
        ({"shape": 16}, {}, "A chain of 16 nodes. One tile"),
        ({"shape": 16}, {"scheme": "serial"}, "A chain of 16 nodes, run serially"),
        ({"shape": (24, 24)}, {"tile": 12}, "A lattice of 24 × 24 nodes. Tile 12 × 12 (2 × 2 tiles)"),
        (ROUNDED, {"scheme": "serial"}, "A crystal of 12 × 12 cells, with 4 neighbours a node, run serially"),
        (
            {"shape": (1, 1), "cell": platinum(3, side=3)},
            {},
            "A slab of 1 × 1 cells, with 9 neighbours for Pt1 to Pt9, Pt19 to Pt27 and 12 for Pt10 to Pt18. One tile",
        ),
    ],
)
def test_a_run_describes_its_lattice(lattice, keys, line):
    setup = Setup(workflow(None, lattice=lattice, **keys))
    assert setup.domain.describe(setup.workload(1)) == line


@pytest.mark.slow
def test_a_plan_gives_the_neighbours_and_warns(caplog):
    with caplog.at_level(logging.WARNING, "gridfas"):
        plan = make_plan(workflow(None, lattice=ROUNDED), workers=1)
    assert plan["neighbours"] == {"A": 4}
    assert describe_plan(plan).startswith("lattice A crystal of 12 × 12 cells, with 4 neighbours a node\n")
    assert [advised_cutoff(warning) for warning in caplog.messages] == [2.9]
