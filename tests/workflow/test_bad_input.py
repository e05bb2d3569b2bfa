"""Each mistake exits 2 with one message that names it, and leaves nothing behind."""

import errno

import pytest
from support import command_here, write_workflow
from zarr.storage import LocalStore

import gridfas

MISTAKES = {
    "model.temprature=2": "model.temprature: unknown key. Did you mean 'temperature'?",
    "untill=3": "untill: unknown key. Did you mean 'until'?",
    "shedule.tile=3": "Did you mean 'schedule'?",
    "model.name=isign": "Did you mean 'ising'?",
    "model.name=nowhere.py:Rule": "there is no file",
    "model.temperature=nan": "model.temperature: must be a finite number, not nan",
    "model.temperature=-1": "model.temperature: must be greater than or equal to 0, not -1",
    "model.temperature=hot": "model.temperature: must be a number, not 'hot'",
    "model.dynamics=wolff": "must be 'glauber' or 'metropolis', not 'wolff'",
    "model=ising": "model: must be a table of keys",
    "until=inf": "until: must be a finite number",
    "until=0": "until: must be greater than 0",
    "until=1e300": "events a node",
    "seed=-1": "seed: must be greater than or equal to 0",
    "seed=1.5": "seed: must be a whole number",
    "seed=true": "seed: must be a whole number",
    "lattice.shape=[0, 4]": "lattice.shape[0]: must be greater than or equal to 1, not 0",
    "lattice.shape=[]": "must have 1, 2 or 3 sizes",
    "lattice.shape=[2, 2, 2, 2]": "must have 1, 2 or 3 sizes",
    "lattice.shape=[10000000, 10000000]": "the limit is 1e+12",
    "lattice.boundary=periodical": "Did you mean 'periodic'?",
    "schedule.tile=[2, 2]": "all frozen rim",
    "schedule.tile=[8, 8, 8]": "one size for each of the 2 axes",
    "schedule.window=0": "schedule.window: must be greater",
    "initial.spin=0": "initial.spin: spin must be one of -1, 1, not 0",
    "initial.spn=1": "Did you mean 'spin'?",
    "initial.spin=randon": "there is no file",
    "output.every=1e-9": "the limit of 1,000,000 states",
    "output.lst_every=-1": "output.lst_every: must be greater",
    "output.store=flow.toml/run.zarr": "is not a folder",
    "output.store=flow.toml": "not a gridfas store",
    "output.store=ftp://host/run": "a folder, or an s3://",
    "output.store=s3://key:secret@bucket/run": "If they carry credentials",
    "seed": "--set needs KEY=VALUE",
}


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_workflow(tmp_path / "flow.toml")


def assert_refused(capsys, folder, message, *arguments):
    before = sorted(folder.iterdir())
    code, out, err = command_here(capsys, *arguments)
    assert (code, out, err.count("\n")) == (2, "", 1), err
    assert message in err
    assert sorted(folder.iterdir()) == before


@pytest.mark.parametrize(("setting", "message"), MISTAKES.items())
def test_a_bad_key(file, capsys, setting, message):
    assert_refused(capsys, file.parent, message, "run", file, "--set", setting)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run missing.toml", "no such file"),
        ("run .", "cannot be read"),
        ("run flow.toml --workers 0", "workers: must be"),
        ("run flow.toml --resume --overwrite", "Choose one"),
        ("run flow.toml --workers 2 --scheduler tcp://127.0.0.1:1", "not both"),
        ("run flow.toml --scheduler flow.toml", "not a scheduler file"),
        ("run flow.toml --set lattice.shape=[100000,100000] --set schedule.tile=10", "the limit is 250,000"),
        ("run flow.toml --set lattice.shape=[100000,100000] --set schedule.scheme=serial", "of memory"),
        ("status nothing.zarr", "There is no store"),
        ("status .", "not a gridfas store"),
    ],
)
def test_a_bad_command(file, capsys, arguments, message):
    assert_refused(capsys, file.parent, message, *arguments.split())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"until = \n", "line 1"),
        (b"seed = 1\n# caf\xe9\n", "line 2: this is not UTF-8"),
        ("[model]\nname = “ising”".encode(), "straight quotes"),
        (b"#" * 1_000_001, "limit of 1 MB"),
    ],
    ids=["syntax", "code page", "quotes", "size"],
)
def test_a_bad_file(file, capsys, content, message):
    file.write_bytes(content)
    assert_refused(capsys, file.parent, message, "run", file)


def test_an_unwritable_store(file, capsys, monkeypatch):
    def refuse(*_):  # permissions do not bind root, who may be running the tests
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(LocalStore, "set", refuse)
    monkeypatch.setattr(LocalStore, "set_sync", refuse, raising=False)
    assert_refused(capsys, file.parent, "Permission denied", "run", file)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_other_encodings_read_like_a_clean_file(file, encoding, newline):
    clean = gridfas.Workflow.load(file)
    file.write_bytes(file.read_text().replace("\n", newline).encode(encoding))
    assert gridfas.Workflow.load(file) == clean


def test_python_gets_the_same_messages():
    with pytest.raises(gridfas.InputError, match=r"^temprature: unknown key. Did you mean 'temperature'\?$"):
        gridfas.models.Ising(temprature=2)
    with pytest.raises(gridfas.InputError, match=r"^lattice.shape\[0\]: must be greater"):
        gridfas.Workflow(until=1, model=gridfas.models.Horizon(), lattice={"shape": [0]})
