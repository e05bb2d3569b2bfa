"""Rules from users' files: how they travel, how edits are noticed, and how mistakes are named."""

import textwrap

import numpy as np
import pytest
from support import assert_same_states, command_here, run_here, serial, workflow

import gridfas
from gridfas.planning.setup import Setup

HEADER = "import random\nimport numpy as np\nimport gridfas\nfrom numpy.random import rand\n"


def rule_file(folder, body, base="EventModel", header=""):
    """Returns the model's table, and how an error names the line that is marked `# here`."""
    declarations = f"class Mine(gridfas.{base}):\n    s = gridfas.Field(values=(0, 1))\n"
    text = HEADER + header + declarations + textwrap.indent(textwrap.dedent(body), "    ")
    (folder / "mine.py").write_text(text)
    line = next((number for number, line in enumerate(text.splitlines(), 1) if "# here" in line), None)
    return {"name": f"{folder / 'mine.py'}:Mine"}, f"mine.py, line {line}: "


MISTAKES = {
    "reach": ("def event(self, node):\n  node.s = node.at(2, 0).s  # here", "2 steps away, but reach is 1"),
    "diagonal": ("def event(self, node):\n  node.s = node.at(1, 1).s  # here", '"moore"'),
    "second neighbours": (
        "def event(self, node):\n  for a in node.neighbours:\n    for b in a.neighbours:  # here\n      node.s = b.s",
        "2 steps away",
    ),
    "write": ("def event(self, node):\n  node.random_neighbour().s = 1  # here", "write_reach = 1"),
    "value": ("def event(self, node):\n  x = 1\n  node.s += x  # here", "sets s to 2"),
    "field": ("def event(self, node):\n  node.s = node.at(1).ss  # here", "Did you mean 's'?"),
    "rate": ("def event(self, node): pass\ndef rate(self, node):  # here\n  return 1 + node.s", "rate gave 2"),
    "no time": ("def event(self, node): pass\ndef wait(self, node):  # here\n  return 0.0", "never advance"),
    "numpy random": ("def event(self, node):\n  node.s = np.random.random() < 0.5  # here", "do not come from gridfas"),
    "imported random": ("def event(self, node):\n  node.s = rand() < 0.5  # here", "do not come from gridfas"),
    "python random": ("def event(self, node):\n  node.s = random.choice((0, 1))  # here", "do not come from gridfas"),
    "index": ("table = (0, 1)\ndef event(self, node):\n  node.s = self.table[node.s + 1]  # here", "IndexError"),
    "property": ("@property\ndef p(self):\n  return 1 / 0  # here\ndef event(self, node): self.p", "ZeroDivisionError"),
    "generator": (
        "def event(self, node):\n  node.s = sum(o.s for o in node.neighbours) > 2  # here",
        "write a for loop",
    ),
    "uncompilable": ("def event(self, node):\n  node.s = 1\n  node.s = callable(open)  # here", "Numba cannot compile"),
    "hidden state": (
        "seen = np.zeros(1)\ndef event(self, node):\n  self.seen[0] = node.s  # here",
        "Numba cannot compile",
    ),
    "rare branch": (
        "def event(self, node):\n  if node.time > 99:\n    node.s = node.opinion  # here",
        "A node has no 'opinion'",
    ),
    "self": ("count = 0\ndef event(self, node):\n  self.count += 1  # here", "cannot assign to self.count"),
    "self, late": (
        "count = 0\ndef event(self, node):\n  if node.time > 99:\n    self.count = 1  # here",
        "cannot assign to self.count",
    ),
    "dict": ("to = {0: 1, 1: 0}\ndef event(self, node):\n  node.s = self.to[node.s]  # here", "'to' is a dict"),
    "no rate": ("def event(self, node): pass\ndef rate(self, node):  # here\n  pass", "rate returned no number"),
    "max_rate time": (
        "def event(self, node): pass\ndef max_rate(self, node):\n  return 1 + node.time  # here",
        "max_rate cannot read the time",
    ),
    "max_rate state": (
        "def event(self, node): pass\ndef max_rate(self, node):\n  return 1 + node.s  # here",
        "max_rate may read only constant fields",
    ),
    "observable draws": (
        "def event(self, node): pass\n@gridfas.observable\ndef m(self, node):\n  return node.random()  # here",
        "no random numbers",
    ),
}


# Only compiling finds these, as it does "uncompilable" and "rare branch".
FOUND_SLOWLY = ("generator", "hidden state", "self, late", "dict", "observable draws")
CASES = [
    pytest.param(*case, id=name, marks=[pytest.mark.slow] if name in FOUND_SLOWLY else [])
    for name, case in MISTAKES.items()
]


@pytest.mark.parametrize(("body", "message"), CASES)
def test_a_mistake_is_named_by_its_line_before_anything_starts(tmp_path, store, body, message):
    model, place = rule_file(tmp_path, body)
    with pytest.raises(gridfas.InputError) as refusal:
        gridfas.run(workflow(model=model, store=store, tile=12), "tcp://127.0.0.1:1")  # never gets to connect
    assert place in str(refusal.value)
    assert message in str(refusal.value)
    assert "\n" not in str(refusal.value)
    assert not store.exists()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("pass", "has no rule"),
        ("def event(self, node) pass", "SyntaxError"),
        ("time = gridfas.Field()\ndef event(self, node): pass", "'time' is taken"),
        ("x = object()\ndef event(self, node): pass", "Mine.x is of a type that a rule cannot use"),
        ("reach = 0\ndef event(self, node): pass", "reach must be"),
        ("max_rate = -1\ndef event(self, node): pass", "max_rate must be"),
        ("@classmethod\ndef max_rate(cls, node): return 2\ndef event(self, node): pass", "or a plain method"),
        ("u = gridfas.Field(complex)\ndef event(self, node): pass", "dtype must be"),
    ],
)
def test_a_bad_declaration(tmp_path, capsys, body, message):
    rule_file(tmp_path, body)
    (tmp_path / "flow.toml").write_text('until = 1\nmodel.name = "mine.py:Mine"\nlattice.shape = [9]')
    code, _, err = command_here(capsys, "run", tmp_path / "flow.toml")
    assert (code, err.count("\n")) == (2, 1)
    assert message in err


@pytest.mark.parametrize(
    ("body", "warning"),
    [
        ("def rates(self, node): return 0.1", "Mine.rates is ignored, since nothing uses it. Did you mean 'rate'?"),
        ("neighborhood = 'moore'", "Did you mean 'neighbourhood'?"),
        ("maxRate = 5.0", "Did you mean 'max_rate'?"),
        ("rate: float = 2.0", "For a constant rate, call it max_rate."),
        ("@staticmethod\ndef rate(node): return 0.1", "not a plain method"),
        ("def step(self, old, new): pass", "an event model has none"),
        ("n = gridfas.Field('int32')\ndef event(self, node): node.n = 2.7", "fraction: 2.7 is stored as 2"),
        ("n = gridfas.Field('int8')\ndef event(self, node): node.n = 0.5 * (node.time > 4)", "0.5 is stored as 0"),
        ("rates = (0.1, 0.2)\ndef rate(self, node): return self.rates[node.s]", None),
        ("rate: float = 2.0\n@property\ndef max_rate(self): return self.rate", None),
    ],
)
def test_what_would_be_ignored_or_cut_short_gets_a_warning(tmp_path, caplog, body, warning):
    Setup(workflow(model=rule_file(tmp_path, f"def event(self, node): pass\n{body}")[0])).check_start()
    assert warning in caplog.text if warning else not caplog.text


def test_an_epidemic_with_nobody_infected_gets_a_warning(caplog):
    outcomes = set()
    for seed in range(8):
        caplog.clear()
        setup = Setup(workflow((50,), model={"name": "sir", "infection": 2}, seed=seed))
        setup.check_start()
        outcomes.add(nobody := not setup.initial_state(setup.space.whole)["state"].any())
        assert ("Nobody is infected" in caplog.text) == nobody
    assert outcomes == {True, False}


@pytest.mark.slow
def test_an_edit_to_a_rule_or_its_helper_is_compiled_and_refuses_resuming(tmp_path, store):
    def model(value, comment=""):
        header = f"import numba\nVALUE = {value}\n@numba.njit\ndef helper():\n    return VALUE{comment}\n"
        return rule_file(tmp_path, "def event(self, node):\n    node.s = helper()", header=header)[0]

    for value in (1, 0):
        found = run_here(workflow((40,), 30, model(value), store, tile=20), overwrite=True)
        assert (found.s[-1] == value).all()
    with pytest.raises(gridfas.InputError, match="code of the model Mine has changed"):
        run_here(workflow((40,), 40, model(1), store), resume=True)
    assert run_here(workflow((40,), 40, model(0, "  # a remark"), store), resume=True).time[-1] == 40


@pytest.mark.slow
def test_a_rule_reaches_workers_that_cannot_import_it(tmp_path, client, store):
    (tmp_path / "my_helpers.py").write_text("import gridfas\ndef chance(x):\n    return gridfas.exp(-x)\n")
    body = "def event(self, node):\n    node.s = node.random() < my_helpers.chance(node.at(1).s)"
    flow = workflow((60,), model=rule_file(tmp_path, body, header="import my_helpers\n")[0], store=store, tile=20)
    for file in tmp_path.glob("*.py"):
        file.unlink()
    assert_same_states(gridfas.run(flow, client).dataset, serial(flow))


def test_a_rule_from_a_notebook_cell_has_no_source_and_still_runs(client, store):
    cell = {"__name__": "__main__", "gridfas": gridfas}
    exec(
        "class Copy(gridfas.StencilModel):\n u = gridfas.Field()\n def step(self, old, new): new.u = old.at(-1).u", cell
    )
    flow = workflow((60,), 7, cell["Copy"](dt=1), store, tile=20, initial__u=np.arange(60))
    np.testing.assert_array_equal(gridfas.run(flow, client).dataset.u[-1], np.roll(np.arange(60), 7))


class Majority(gridfas.EventModel):
    s = gridfas.Field(values=(-1, 1))
    reach = 2

    def event(self, node):
        node.s = 1 if node.at(-2).s + node.at(2).s + node.normal() > 0 else -1


@pytest.mark.slow
def test_the_public_check_passes_a_sound_model_and_can_fail(monkeypatch):
    assert gridfas.check_model(Majority(), {"shape": [300]}).sizes["time"] == 5
    from gridfas.kernels.events import scan_plan

    sound = scan_plan.Scan.of

    def blind_to_far_rivals(canvas, *args):
        return sound(canvas, *args)._replace(loads=(-1, -1, 1, 1))

    monkeypatch.setattr(scan_plan.Scan, "of", blind_to_far_rivals)
    with pytest.raises(gridfas.InputError, match="s differs between the tiled and the serial run"):
        gridfas.check_model(Majority(), {"shape": [300]})


@pytest.mark.slow
def test_the_public_check_says_when_it_could_test_no_cut(caplog):
    gridfas.check_model(Majority(), {"shape": [300]})
    assert "too short to cut" not in caplog.text
    gridfas.check_model(Majority(), {"shape": [6]})
    assert "too short to cut" in caplog.text


def test_a_property_is_not_worked_out_again_for_each_event_of_the_trial():
    calls = []

    class Costly(gridfas.EventModel):
        s = gridfas.Field(values=(0, 1))

        @property
        def table(self):
            calls.append(1)
            return np.array([1, 0])

        def flipped(self, s):
            return self.table[s]

        def event(self, node):
            node.s = self.flipped(node.s)

    Setup(workflow(model=Costly())).check_start()
    assert 0 < len(calls) <= 2
