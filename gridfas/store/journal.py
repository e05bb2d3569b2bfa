"""An experiment's record of its finished runs."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from gridfas.errors import InputError

NAME = "experiment.json"
_FORMAT = 1


@dataclass(frozen=True)
class Entry:
    """One run. `digests` name its saved states by time, and `physics` everything that may change them."""

    run: str
    settings: dict[str, Any]
    repeat: int
    scheme: str
    delay: float
    tiles: int
    cores: int
    events: int
    phases: int
    tasks: int
    seconds: float
    kernel_cpu: float
    physics: str
    digests: dict[str, str]


def dump(entries: list[Entry]) -> bytes:
    return json.dumps({"gridfas_experiment": _FORMAT, "runs": [asdict(entry) for entry in entries]}).encode()


def read(folder: Path) -> list[Entry]:
    try:
        document = json.loads((folder / NAME).read_bytes())
        if document["gridfas_experiment"] == _FORMAT:
            return [Entry(**entry) for entry in document["runs"]]
    except (OSError, ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{folder / NAME} is damaged, or is not from this version of gridfas. Choose another folder.")


def disagreements(entries: list[Entry]) -> tuple[int, list[str]]:
    """How many states were compared with another run's, and a sentence for each run that differs."""
    first: dict[tuple[str, str], Entry] = {}
    problems: dict[str, str] = {}
    compared = 0
    for entry in entries:
        for name, digest in entry.digests.items():
            other = first.setdefault((entry.physics, name), entry)
            compared += other is not entry
            if other.digests[name] != digest:
                problems.setdefault(entry.run, f"{entry.settings} and {other.settings} differ in the {name}.")
    return compared, list(problems.values())
