"""A rule's digests change with all that it computes from, and with nothing else. A broken cache costs only time."""

import os
import subprocess
import sys

import numpy as np
import pytest
from support import run_here, workflow

import gridfas
from gridfas.rules.digest import compiled_digest, is_same_rule, stored_digests
from gridfas.rules.rule import make_rule
from gridfas.workflow.model import model_class

RULE = '''
import collections, enum, numba, numpy as np, gridfas
import neighbour

class Level(enum.IntEnum):
    FULL = 1

PAIR = collections.namedtuple("Pair", "a b")(2, 3)
TABLE = np.array([4.0])

@numba.vectorize
def scaled(x):
    return 5 * x

@numba.njit
def first(x):
    return x + 6

CHOICES = (first,)

def helper(x, shift=7, *, more=8):
    """Help."""
    return x + shift + more

class Mixin:
    def rate(self, node):
        return 0.25

class Mine(Mixin, gridfas.EventModel):
    """A model."""

    weight = 9
    s = gridfas.Field(values=(0, 1))

    def event(self, node):
        """Fire."""
        total = Level.FULL + PAIR.a + TABLE[0] + scaled(1) + CHOICES[0](1) + helper(1)  # a remark
        node.s = total + self.weight + neighbour.Kind.ODD > 10
'''
EDITS = [
    ("FULL = 1", "FULL = 2"),
    ("(2, 3)", "(3, 3)"),
    ('"a b"', '"b a"'),
    ("[4.0]", "[4.5]"),
    ("5 * x", "6 * x"),
    ("x + 6", "x - 6"),
    ("shift=7", "shift=0"),
    ("more=8", "more=0"),
    ("0.25", "0.5"),
    ("> 10", "> 10.0"),
    ("(0, 1)", "(0, 1, 2)"),
    ("ODD = 1", "ODD = 3"),
]
HARMLESS = [('"""Fire."""', '"""Go\n off."""'), ('"""Help."""', ""), ("# a remark", "\n"), ("A model.", "Mine.")]


def rule_in(folder, old="", new=""):
    folder.mkdir()
    (folder / "mine.py").write_text(RULE.replace(old, new))
    (folder / "neighbour.py").write_text("import enum\nclass Kind(enum.IntEnum):\n    ODD = 1\n".replace(old, new))
    sys.modules.pop("neighbour", None)
    return make_rule(model_class(f"{folder / 'mine.py'}:Mine")())


@pytest.mark.parametrize("python", ["this", "another"])
def test_what_changes_a_digest(tmp_path, python):
    first = rule_in(tmp_path / "first")
    stored = stored_digests(first) | ({} if python == "this" else {"python": python})
    for number, edit in enumerate([*EDITS, *HARMLESS]):
        edited = rule_in(tmp_path / str(number), *edit)
        assert is_same_rule(edited, stored) == (edit in HARMLESS), edit
        assert (compiled_digest(edited) == compiled_digest(first)) == (edit in HARMLESS), edit
    assert not is_same_rule(rule_in(tmp_path / "constant", "weight = 9", "weight = 8"), stored)


def test_the_code_of_a_built_in_base_class_is_no_part_of_a_stored_digest(monkeypatch):
    class Mine(gridfas.models.Potts):
        pass

    stored = stored_digests(make_rule(Mine(temperature=1)))
    monkeypatch.setattr(gridfas.models.Potts, "event", gridfas.models.Kawasaki.event)
    assert is_same_rule(make_rule(Mine(temperature=1)), stored)


GRAY_SCOTT = {"shape": (16,), "model": {"name": "gray_scott", "dt": 1}, "scheme": "serial"}


def test_resuming_compares_walls_by_meaning_and_tables_both_ways(store):
    keys = GRAY_SCOTT | {"store": store, "boundary": {"fixed": {"u": 1}}, "initial__v": {"choice": [0, 0.5]}}
    run_here(workflow(until=2, **keys))
    for change, message in (
        ({"boundary": {"fixed": {"u": 1, "v": 0.5}}}, "lattice.boundary.fixed.v was not set and is now 0.5"),
        ({"initial__v": {"choice": [0, 0.5], "weights": [9, 1]}}, "initial.v.weights was not set"),
    ):
        with pytest.raises(gridfas.InputError, match=message):
            run_here(workflow(until=4, **keys | change), resume=True)
    assert run_here(workflow(until=4, **keys | {"boundary": [{"fixed": {"u": 1, "v": 0}}]}), resume=True).time[-1] == 4


def test_resuming_says_when_the_initial_file_has_changed(tmp_path, store, caplog):
    start = tmp_path / "u.npy"
    keys = GRAY_SCOTT | {"store": store, "initial__u": str(start)}
    for until, value, warned in ((1, 1.0, False), (2, 1.0, False), (3, 0.5, True), (4, None, False)):
        caplog.clear()
        np.save(start, np.full(16, value)) if value else start.unlink()
        assert (run_here(workflow(until=until, **keys), resume=True).u[0] == 1).all()
        assert ("initial.u has other values now" in caplog.text) == warned


CACHED = """
import pathlib, resource, signal
from gridfas.rules.compiled.cache import compiled_once

def answer():
    return 42

signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
folder = pathlib.Path("cache")
def hits():
    answer.__qualname__ = "answer"
    compiled = compiled_once(answer)
    assert compiled() == 42
    return sum(compiled.stats.cache_hits.values())

assert (hits(), hits()) == (0, 1)
(file,) = folder.glob("*/*")
for damage in (lambda data: data[:20], lambda data: data[:900] + bytes(64) + data[964:]):
    file.write_bytes(damage(file.read_bytes()))
    assert (hits(), hits()) == (0, 1)
file.unlink()
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
assert (hits(), hits()) == (0, 0)
assert not list(folder.glob("*/*"))
"""


def test_a_corrupt_or_full_cache_only_costs_a_compilation(tmp_path):
    (tmp_path / "cached.py").write_text(CACHED)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run([sys.executable, "cached.py"], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
