"""The manual's code and the example workflows run as they stand."""

import doctest
import re
import subprocess
import sys
from functools import partial
from importlib import import_module

import numpy as np
import pytest
from support import ROOT, run_here

import gridfas
from gridfas.experiments.design import read_design
from gridfas.planning.setup import Setup
from gridfas.workflow.model import BUILT_IN

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
LATTICE_EXAMPLES = sorted(
    path for path in (ROOT / "workflows").glob("*.toml") if path.stem not in ("latency", "epidemic", "seir")
)


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


@pytest.fixture
def on_the_shared_cluster(tmp_path, monkeypatch, client):
    """The manual's `gridfas.run` would start a cluster each time."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gridfas, "run", partial(gridfas.run, client=client), raising=False)


def tutorial():
    checks = """
assert 7e4 < turnover < 1e5
assert forest.trees[0] > 0.99 > 0.8 > forest.trees.min()
speed = front.u.sum("x").max("y").diff("time")[-1] / 40
assert 2 * 0.3**0.5 < speed < 2 * 0.55**0.5  # Fisher's 2√r, between the mean rate's and the highest's
"""
    return code_of(ROOT / "docs/tutorial.md") + checks


@pytest.mark.slow
def test_the_tutorial(tmp_path, on_the_shared_cluster):
    exec(tutorial(), {"__name__": "__main__"})
    assert (tmp_path / "tutorial.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_tutorial_as_a_script(tmp_path):
    (tmp_path / "tutorial.py").write_text(tutorial(), encoding="utf-8")
    subprocess.run([sys.executable, "tutorial.py"], cwd=tmp_path, check=True, timeout=280)
    assert (tmp_path / "tutorial.png").stat().st_size > 10_000


def assert_the_voters_have_formed_domains(store):
    """Check that half of all neighbours disagree at the random start, and far fewer at the end."""
    opinion = gridfas.open_dataset(store).opinion
    assert opinion.shape == (11, 1024, 1024)
    disagreeing = (opinion != opinion.roll(x=1)).mean(["x", "y"]).values
    assert disagreeing[0] == pytest.approx(0.5, abs=0.002)
    assert disagreeing[-1] < 0.25


def test_the_readmes_python_example(tmp_path, on_the_shared_cluster):
    pyplot = import_module("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    pyplot.close("all")  # which an earlier test may have left open
    exec(code_of(ROOT / "README.md"), {"__name__": "__main__"})
    (picture,) = pyplot.gca().collections
    pyplot.close()
    last = gridfas.open_dataset(tmp_path / "voter.zarr").opinion[-1]
    np.testing.assert_array_equal(picture.get_array(), last)
    assert_the_voters_have_formed_domains(tmp_path / "voter.zarr")


@pytest.mark.slow
def test_the_readmes_python_example_as_a_script(tmp_path):
    (tmp_path / "example.py").write_text(code_of(ROOT / "README.md"), encoding="utf-8")
    subprocess.run([sys.executable, "example.py"], cwd=tmp_path, check=True, timeout=280)
    assert_the_voters_have_formed_domains(tmp_path / "voter.zarr")


def test_the_first_python_example(on_the_shared_cluster):
    names = {}
    exec(code_of(ROOT / "docs/getting-started.md"), names)
    assert names["result"].dataset.sizes["time"] == 6


@pytest.mark.parametrize(
    "name",
    [
        "errors",
        "maths",
        "common.settings",
        "models.reactions.model",
        "workflow.lattice",
        "workflow.schedule",
        "workflow.workflow",
    ],
)
def test_the_examples_in_docstrings(name):
    outcome = doctest.testmod(import_module(f"gridfas.{name}"), extraglobs={"gridfas": gridfas})
    assert outcome.attempted > outcome.failed == 0


@pytest.mark.slow
def test_every_model_has_an_example_that_passes_its_checks():
    assert set(BUILT_IN) <= {path.stem for path in LATTICE_EXAMPLES}
    for path in LATTICE_EXAMPLES:
        setup = Setup(gridfas.Workflow.load(path))
        setup.check_start()
        assert setup.workload(2).phases > 0
    assert len(read_design(str(ROOT / "workflows/latency.toml"), {}, None).cases) == 10


@pytest.mark.slow
@pytest.mark.parametrize("path", LATTICE_EXAMPLES, ids=lambda path: path.stem)
def test_every_example_runs(path, store):
    assert run_here(gridfas.Workflow.load(path, {"output.store": store})).attrs["complete"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
