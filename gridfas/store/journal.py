"""An experiment's record of its finished runs."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridfas.errors import InputError

if TYPE_CHECKING:
    import xarray

NAME, RESULTS = "experiment.json", "results.zarr"
_FORMAT = 1


@dataclass(frozen=True)
class Entry:
    """One finished run.

    Attributes:
        run: Its name.
        settings: The value of each swept key.
        physics: A digest of everything that may change its states.
        digests: Of its saved states, by time, and its count of events.
        case: A digest of its workflow; empty if the first release did the run.
        inputs: A digest of the files and code that its workflow only names.
        version: The release of gridfas that did the run; empty for 0.2.0 and earlier.
    """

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
    case: str = ""
    inputs: str = ""
    version: str = ""

    @property
    def release(self) -> str:
        """The release of gridfas that did the run."""
        if self.version:
            return self.version
        return "0.2.0" if self.case else "0.1.0"


def dump(entries: list[Entry]) -> bytes:
    """The journal's file."""
    return json.dumps({"gridfas_experiment": _FORMAT, "runs": [vars(entry) for entry in entries]}).encode()


def read(folder: Path) -> list[Entry]:
    """The entries of an experiment's folder. Raises InputError if its journal cannot be read."""
    try:
        document = json.loads((folder / NAME).read_bytes())
        if document["gridfas_experiment"] == _FORMAT:
            return [Entry(**entry) for entry in document["runs"]]
    except (OSError, ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{folder / NAME} is damaged, or is not from this version of gridfas. Choose another folder.")


def read_results(folder: Path) -> "xarray.Dataset":
    """The dataset of an experiment's folder, read lazily. Raises InputError if there is no sound one."""
    import xarray

    try:
        return xarray.open_zarr(folder / RESULTS, chunks=None, consolidated=True)
    except (OSError, ValueError, KeyError):
        raise InputError(f"{folder / RESULTS} is missing or damaged. Start the experiment again to write it.") from None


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
