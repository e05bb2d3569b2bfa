"""Results that an earlier release may have got wrong are warned of when resumed, and done again in a sweep."""

import json
import logging

import pytest
from support import ISING, run_here, workflow

import gridfas
from gridfas.compat.first_digest import first_digests
from gridfas.planning.resuming import check_resumable, stored_identity
from gridfas.planning.setup import Setup
from gridfas.store import journal
from gridfas.store.manifest import Checkpoint, Manifest

KAWASAKI = {"name": "kawasaki", "temperature": 3}


def rightwards(model, first, second):
    return 1.0 if second.displacement[0] > 0 else 0.0


TURNED = {
    "name": "reactions",
    "species": ["*", "A", "B"],
    "process": [{"change": "A + * -> A + B", "rate": rightwards, "max_rate": 1, "reach": 0}],
}


@pytest.mark.parametrize(
    ("keys", "release", "fault"),
    [
        ({"model": KAWASAKI}, "0.2.0", "states saved wrongly"),
        ({"model": KAWASAKI}, "0.1.0", None),
        ({"model": KAWASAKI}, "0.3.0", None),
        ({"model": KAWASAKI, "scheme": "serial"}, "0.2.0", None),
        ({"model": KAWASAKI, "method": "rejection-free"}, "0.2.0", None),
        ({"model": ISING}, "0.2.0", None),
        ({"model": TURNED, "initial__state": "random", "scheme": "serial"}, "0.2.0", "on the wrong node"),
    ],
)
def test_resuming_warns_of_the_faults_of_the_release_that_began_the_run(caplog, keys, release, fault):
    setup = Setup(workflow(**keys))
    manifest = Manifest(setup.workflow.describe(), setup.layout(), [10.0], [1, 1], stored_identity(setup, None))
    manifest.checkpoints = [Checkpoint()]
    manifest.began_under = release
    with caplog.at_level(logging.WARNING):
        check_resumable(setup, manifest, "run.zarr")
    assert [fault in message for message in caplog.messages] == ([True] if fault else [])


class CountsWalls(gridfas.StencilModel):
    u = gridfas.Field(dtype="float64")

    def step(self, node):
        node.u = 1.0 if node.at(1, 0).outside else 0.0


@pytest.mark.parametrize(
    ("shape", "boundary", "warns"),
    [
        ((8, 8), "no-flux", True),
        ((8, 8), ["periodic", {"low": "open", "high": "no-flux"}], True),
        ((8, 8), "open", False),
        ((8, 1), "periodic", False),  # its axis of one node is closed as if by no-flux walls
    ],
)
def test_resuming_from_the_first_release_warns_of_outside_at_a_no_flux_wall(caplog, shape, boundary, warns):
    model = CountsWalls(dt=1.0)
    setup = Setup(workflow(shape, model=model, boundary=boundary))
    manifest = Manifest(setup.workflow.describe(), setup.layout(), [10.0], [1, 1], first_digests(model, setup.rule))
    check_resumable(setup, manifest, "run.zarr")
    assert ("`outside` was wrongly false" in caplog.text) == warns


@pytest.mark.slow
def test_a_sweep_does_again_the_runs_that_may_hold_such_a_fault(tmp_path, caplog, client):
    flow = workflow((16, 16), 2, KAWASAKI)
    folder = tmp_path / "sweep"
    gridfas.sweep(flow, {"seed": [1, 2]}, client, folder=folder)
    document = json.loads((folder / journal.NAME).read_text())
    del document["runs"][0]["version"]  # as 0.2.0 wrote it
    (folder / journal.NAME).write_text(json.dumps(document))
    old, new = journal.read(folder)

    gridfas.sweep(flow, {"seed": [1, 2]}, client, folder=folder)
    assert "Doing 1 run again. The earlier results are from gridfas 0.2.0, where a rule of this reach" in caplog.text
    redone, kept = journal.read(folder)
    assert (old.release, redone.release) == ("0.2.0", gridfas.__version__)
    assert kept == new


@pytest.mark.slow
def test_a_supercell_of_one_cell_resumes(store):
    def supercell(until):
        basis = {f"s{place}": [place / 4] for place in range(4)}
        return workflow(
            [1], until, store=store, lattice__cell=[[4.0]], lattice__basis=basis, lattice__boundary=["periodic"]
        )

    run_here(supercell(1))
    flow = supercell(2)
    flow = flow.replace(lattice=flow.lattice.replace(boundary="periodic"))
    assert run_here(flow, resume=True).time[-1] == 2
