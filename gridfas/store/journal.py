"""Read and write the journal, in which an experiment records its finished runs, and compare those runs."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from gridfas.common.json_types import JsonTable
from gridfas.errors import InputError
from gridfas.store import earlier_releases

if TYPE_CHECKING:
    import xarray

# The names of the journal and of the dataset, in an experiment's folder
NAME = "experiment.json"
RESULTS = "results.zarr"
_FORMAT = 1


@dataclass(frozen=True)
class Entry:
    """The journal's record of one finished run.

    Attributes:
        run: Its name.
        settings: The value of each swept key.
        repeat: Which repeat of those settings it is.
        scheme: Its `schedule.scheme`.
        delay: Its `latency.delay`, in seconds.
        tiles: How many tiles it had.
        cores: How many cores it ran on.
        events: How many events it computed.
        phases: How many phases that took.
        tasks: How many tasks that took.
        seconds: Its wall time.
        kernel_cpu: The CPU seconds that its kernels took.
        physics: A digest of everything that may change its states.
        digests: A digest of each of its saved states, by time, and one of its count of events.
        case: A digest of its workflow; empty if the first release did the run.
        inputs: A digest of the files and code that its workflow only names.
        version: The release of gridfas that did the run; empty for 0.2.0 and earlier.
    """

    run: str
    settings: JsonTable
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
        return self.version or earlier_releases.release_of_unversioned_entry(self.case)


def dump(entries: list[Entry]) -> bytes:
    """Return the bytes of a journal that holds these entries."""
    document = {
        "gridfas_experiment": _FORMAT,
        "runs": [vars(entry) for entry in entries],
    }
    return json.dumps(document).encode()


def read(folder: Path) -> list[Entry]:
    """Read the journal in an experiment's folder. Raises InputError if it cannot be read."""
    path = folder / NAME
    try:
        document = json.loads(path.read_bytes())
        if document["gridfas_experiment"] == _FORMAT:
            return [Entry(**entry) for entry in document["runs"]]
    except (OSError, ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{path} is damaged, or is not from this version of gridfas. Choose another folder.")


def read_results(folder: Path) -> "xarray.Dataset":
    """Open the dataset in an experiment's folder, lazily. Raises InputError if there is no sound one."""
    import xarray

    path = folder / RESULTS
    try:
        return xarray.open_zarr(path, chunks=None, consolidated=True)
    except (OSError, ValueError, KeyError):
        raise InputError(f"{path} is missing or damaged. Start the experiment again to write it.") from None


def disagreements(entries: list[Entry]) -> tuple[int, list[str]]:
    """Compare each run's states with those of the first run that has the same physics, since they must be identical.

    Returns:
        How many states were compared, and a sentence for each run that differs.
    """
    references: dict[tuple[str, str], Entry] = {}  # the first run with each physics and each name of a digest
    problems: dict[str, str] = {}  # by the name of the run
    compared = 0
    for entry in entries:
        for name, digest in entry.digests.items():
            reference = references.setdefault((entry.physics, name), entry)
            if reference is entry:
                continue
            compared += 1
            if reference.digests[name] != digest:
                problem = f"{entry.settings} and {reference.settings} differ in the {name}."
                problems.setdefault(entry.run, problem)
    return compared, list(problems.values())
