"""The root of a store: what was asked for, and how far it has got. Writing it is the one commit point."""

import re
import uuid
from dataclasses import asdict, dataclass, field
from functools import cache
from importlib.metadata import version
from typing import Any

from gridfas.errors import InputError
from gridfas.store import exchange, fence
from gridfas.store.arrays import group_metadata
from gridfas.store.backend import Backend, Damaged
from gridfas.store.layout import GRAPH, PROCESS, TRACE, Layout
from gridfas.version import __version__

FORMAT = 2  # the newest; a store is stamped 1 wherever the first release would read it rightly
ROOT = "zarr.json"
# What a driver leaves if it dies before its first commit, and what its tasks may write once its store is deleted.
_LEFTOVER = re.compile(
    rf"zarr\.json\..*partial|{fence.GROUP}/zarr\.[^/]*|{exchange.GROUP}/[0-9a-f]{{12}}/c/\d+/\d+(\..*partial)?"
)


@cache
def _package_versions() -> dict[str, str]:
    """The versions of the main dependencies. Finding them is too slow to repeat at every commit."""
    return {name: version(name) for name in ("numpy", "numba", "zarr", "distributed")}


@dataclass(frozen=True)
class Checkpoint:
    """The pieces of phase `phases - 1` lie whole under `epoch`, and so does this much of the dataset."""

    epoch: str = ""
    phases: int = 0
    frames: int = 0
    surfaces: int = 0
    traced: int = 0
    tasks: int = 0
    events: int = 0
    time: float = 0.0
    seconds: float = 0.0
    measured: int = 0
    ordered: bool = False  # some observable cannot be tallied, so its frames travel whole

    @property
    def lengths(self) -> dict[str, int]:
        """The length of each growing dimension."""
        series = {"time": self.frames, "measured": self.measured}
        return series | {"phase": self.phases, "lst_phase": self.surfaces, "task": self.traced}

    def document(self) -> dict[str, Any]:
        """As JSON, without the unused keys that format 1 does not know."""
        return {key: value for key, value in asdict(self).items() if value or key not in ("measured", "ordered")}


@dataclass
class Manifest:
    """What a store's root says of its run: the workflow, the arrays, the tiles and the checkpoints.

    Attributes:
        workflow: As `Workflow.describe` gives it.
        layout: The arrays of the dataset.
        stops: Every `until` that the run has had.
        tiles: The number of tiles along each axis.
        rule: Digests of a user's rule, by which a resumed run knows it.
        lst_every: The interval between LST surfaces, in phases; 0 keeps none.
        lst_limit: The most surfaces that are kept, unless the user has set the interval.
        pace: The mean of `max_rate` over the nodes.
        staged: Whether the exchange area holds initial fields.
        began_under: The release of gridfas that began the run.
        run_id: Tells the run from any other that the same place holds, earlier or later. It is empty if the run began
            under 0.2.0 or earlier.
        filled: The arrays that have a row of nothing but the fill value. In any other, such a row was never written.
    """

    workflow: dict[str, Any]
    layout: Layout
    stops: list[float]
    tiles: list[int]
    rule: dict[str, str]
    lst_every: int = 0
    lst_limit: int | None = None
    pace: float = 1.0
    staged: bool = False
    graph: dict[str, Any] | None = None  # its size and digest
    crystal: dict[str, Any] | None = None  # its cell vectors, and the Cartesian positions of its basis
    checkpoints: list[Checkpoint] = field(default_factory=list)  # oldest first
    workers: list[str] = field(default_factory=list)
    complete: bool = False
    sites: dict[str, str] = field(default_factory=dict)  # of the workers that have used a near store
    began_under: str = __version__
    run_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    filled: list[str] = field(default_factory=list)

    @property
    def latest(self) -> Checkpoint:
        """The newest checkpoint, or an empty one."""
        return self.checkpoints[-1] if self.checkpoints else Checkpoint()

    @property
    def format(self) -> int:
        """The oldest format that describes this store."""
        if self.crystal or any(PROCESS in array.dims[1:] for array in self.layout.arrays.values()):
            return FORMAT
        measures = any(self.workflow["output"].get(key) for key in ("times", "measure", "probes"))
        return FORMAT if measures or self.workflow.get("method") == "rejection-free" else 1

    def _trace_attributes(self) -> dict[str, Any]:
        return {"workers": self.workers} | ({"sites": self.sites} if self.sites else {})

    def members(self) -> dict[str, Any]:
        """The metadata of everything below the root, by path."""
        members = {path: array.metadata(self.latest.lengths) for path, array in self.layout.arrays.items()}

        def group(name: str, attributes: dict[str, Any]) -> dict[str, Any]:
            inside = {path.partition("/")[2]: each for path, each in members.items() if path.startswith(f"{name}/")}
            return {name: group_metadata(attributes, inside)}

        groups = group(TRACE, self._trace_attributes()) | (group(GRAPH, {}) if self.graph else {})
        return {**members, **groups, exchange.GROUP: group_metadata({})}

    def document(self) -> dict[str, Any]:
        """Return the root's `zarr.json`."""
        run = {
            name: getattr(self, name) for name in ("stops", "tiles", "rule", "lst_every", "lst_limit", "pace", "staged")
        }
        run |= {"graph": self.graph} if self.graph else {}
        attributes = {
            "format_version": self.format,
            "complete": self.complete,
            "workflow": self.workflow,
            "versions": {"gridfas": __version__, "began_under": self.began_under, **_package_versions()},
            "gridfas": {**run, "checkpoints": [checkpoint.document() for checkpoint in self.checkpoints]},
        }
        if self.run_id:  # beside "gridfas", in which earlier releases would refuse a key that they do not know
            attributes["run"] = {"id": self.run_id, "filled": self.filled}
        attributes |= {"crystal": self.crystal} if self.crystal else {}
        members = self.members()
        members[TRACE] = group_metadata(self._trace_attributes())  # the root lists its arrays by path
        members |= {GRAPH: group_metadata({})} if self.graph else {}
        return group_metadata(attributes, members)


def is_vacant(backend: Backend) -> bool:
    """Tell whether a place holds nothing, or only the leftovers of a run that has no store there."""
    if backend.folder:
        if not backend.folder.is_dir():
            return not backend.folder.exists()
        others = set(backend.names()) - {fence.GROUP, exchange.GROUP}
        if not all(map(_LEFTOVER.fullmatch, others)):  # even an empty folder is the user's
            return False
    # Only objects count in a bucket, since some servers go on listing a folder that has been emptied.
    return backend.holds_only(_LEFTOVER.fullmatch)


def run_id_in(attributes: dict[str, Any]) -> str:
    """Return the `run_id` that the attributes of a store's root give."""
    return attributes.get("run", {}).get("id", "")


def _first_release(attributes: dict[str, Any]) -> str:
    """Name the release that began a store's run or, if that is not on record, the last one that wrote to it."""
    versions = attributes["versions"]
    if "began_under" in versions:
        return versions["began_under"]
    # Releases 0.1.0 and 0.2.0 both called themselves 0.1.0, but only the second had the key `method`.
    return "0.2.0" if "method" in attributes["workflow"] else "0.1.0"


def find_manifest(backend: Backend) -> Manifest | None:
    """Read a store's manifest. None means that the location is not a gridfas store."""
    try:
        document = backend.get_json(ROOT)
    except Damaged:
        return None
    attributes = document.get("attributes") if isinstance(document, dict) else None
    if not isinstance(attributes, dict) or "gridfas" not in attributes or "format_version" not in attributes:
        return None
    if attributes["format_version"] not in range(1, FORMAT + 1):
        raise InputError(
            f"{backend.location} has format {attributes['format_version']}, and gridfas {__version__} reads "
            f"formats up to {FORMAT}. Upgrade gridfas."
        )
    try:
        run, members = dict(attributes["gridfas"]), document["consolidated_metadata"]["metadata"]
        run["crystal"] = attributes.get("crystal")
        run["began_under"] = _first_release(attributes)
        run["run_id"] = run_id_in(attributes)
        run["filled"] = attributes.get("run", {}).get("filled", [])
        run["checkpoints"] = [Checkpoint(**checkpoint) for checkpoint in run["checkpoints"]]
        workers, layout = members[TRACE]["attributes"]["workers"], Layout.from_metadata(members)
        run["sites"] = members[TRACE]["attributes"].get("sites", {})
        return Manifest(attributes["workflow"], layout, workers=workers, complete=attributes["complete"], **run)
    except (KeyError, TypeError, ValueError):
        return None  # such as a copy of the dataset that another program wrote


def read_manifest(backend: Backend) -> Manifest:
    """Read a store's manifest, or raise InputError with the reason why there is none."""
    if manifest := find_manifest(backend):
        return manifest
    if is_vacant(backend):
        raise InputError(f"There is no store at {backend.location}. Check the path.")
    raise InputError(f"{backend.location} is not a gridfas store, or its {ROOT} is damaged.")
