"""Notes reach scripts and notebooks as they reach the command line, once each."""

import logging

import networkx
import pytest
from rich import console
from support import workflow

import gridfas

pytestmark = pytest.mark.long


@pytest.fixture(autouse=True)
def as_in_a_script():
    """Tests of the command line leave the logger at another level."""
    logging.getLogger("gridfas").setLevel(logging.NOTSET)
    yield
    logging.getLogger("gridfas").setLevel(logging.NOTSET)


@pytest.fixture
def club(store):
    return workflow(None, 1, graph=networkx.karate_club_graph(), scheme="serial", store=store)


@pytest.mark.parametrize("in_notebook", [False, True])
def test_a_run_says_what_it_has_read(club, capsys, monkeypatch, in_notebook):
    monkeypatch.setattr(console, "_is_jupyter", lambda: in_notebook)
    gridfas.run(club)
    shown = capsys.readouterr()
    assert (shown.out if in_notebook else shown.err).count("34 nodes, 78 undirected edges, weights") == 1
    assert logging.getLogger("gridfas").level == logging.NOTSET


def test_a_sweep_says_it_once(club, capsys, client):
    gridfas.sweep(club.replace(schedule={}), {"seed": range(3)}, client)
    assert capsys.readouterr().err.count("34 nodes") == 1


def test_nothing_is_printed_without_progress(club, capsys):
    gridfas.run(club, progress=False)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(("logger", "level", "logged"), [(None, "INFO", 1), ("gridfas", "WARNING", 0)])
def test_a_program_that_sets_up_logging_gets_what_it_asked_for(club, capsys, caplog, logger, level, logged):
    logging.getLogger(logger).setLevel(level)
    try:
        gridfas.run(club)
    finally:
        logging.getLogger().setLevel("WARNING")
    assert capsys.readouterr() == ("", "")
    assert caplog.text.count("34 nodes") == logged
