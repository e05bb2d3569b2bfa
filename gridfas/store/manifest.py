"""The manifest, in the root of a store: what was asked for, and how far the run has got.

Writing the root is the one step that commits anything. What it does not count is not yet part of the dataset.
"""

import re
import uuid
from dataclasses import asdict, dataclass, field
from functools import cache
from importlib.metadata import version

from gridfas.common.json_types import JsonTable
from gridfas.errors import InputError
from gridfas.store import earlier_releases, exchange, fence
from gridfas.store.backend import Backend, Damaged
from gridfas.store.layout import GRAPH, TRACE, Layout
from gridfas.store.metadata import attributes_of, group_metadata
from gridfas.version import __version__

FORMAT = 2  # the newest
ROOT = "zarr.json"

# The keys that a run may leave in a place where it has no store
_LEFTOVER_PATTERNS = (
    earlier_releases.ROOT_DRAFT_PATTERN,
    rf"{fence.GROUP}/zarr\.[^/]*",  # the lease and drafts of a driver that died before its first commit
    rf"{exchange.GROUP}/[0-9a-f]{{12}}/c/\d+/\d+(\..*partial)?",  # pieces that were written after a store was deleted
)
_LEFTOVER = re.compile("|".join(_LEFTOVER_PATTERNS))


@dataclass(frozen=True)
class Checkpoint:
    """A point from which a run can resume: the pieces of one whole phase, and how much of the dataset goes with them.

    Attributes:
        epoch: The epoch under whose name those pieces lie.
        phases: The number of finished phases. The pieces are those of phase `phases - 1`.
        frames: The number of saved states.
        surfaces: The number of LST surfaces.
        traced: The number of rows in the trace.
        tasks: The number of tasks that have advanced a tile.
        events: The number of events so far.
        time: The simulated time that every node has reached.
        seconds: The wall time so far, over all starts of the run.
        measured: The number of measurements.
        ordered: Whether some observable cannot be summed tile by tile, in any order, so that its frames travel whole.
    """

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
    ordered: bool = False

    @property
    def lengths(self) -> dict[str, int]:
        """The length of each growing dimension."""
        return {
            "time": self.frames,
            "measured": self.measured,
            "phase": self.phases,
            "lst_phase": self.surfaces,
            "task": self.traced,
        }

    def document(self) -> JsonTable:
        """Return the checkpoint as the root records it."""
        return earlier_releases.without_unused_keys(asdict(self))


@dataclass
class Manifest:
    """What a store's root says of its run: the workflow, the arrays, the tiles and the checkpoints.

    Attributes:
        workflow: As `Workflow.describe` gives it.
        layout: The arrays of the dataset.
        stops: Every `until` that the run has had.
        tiles: The number of tiles along each axis.
        rule: Digests of a user's rule and of the initial fields that were read, by which a resumed run knows them.
        lst_every: The interval between LST surfaces, in phases; 0 keeps none.
        lst_limit: The most surfaces that are kept, unless the user has set the interval.
        pace: The mean of `max_rate` over the nodes.
        staged: Whether the initial fields that were read, and any graph, are whole in the store. It is False if there
            are none, and once the run is complete.
        graph: On a graph, its size and its digest.
        crystal: On a crystal, its cell vectors and the Cartesian positions of its basis.
        checkpoints: Those that are kept, oldest first.
        workers: The names of the workers, to which the trace refers by number.
        complete: Whether the run has reached its last `until`.
        sites: The site of each worker that has used a near store.
        began_under: The release of gridfas that began the run.
        run_id: Tells the run from any other that the same place holds, earlier or later. It is empty if the run began
            under 0.2.0 or earlier.
        filled: The arrays that have a row of nothing but the fill value. In any other, such a row was never written.
    """

    workflow: JsonTable
    layout: Layout
    stops: list[float]
    tiles: list[int]
    rule: dict[str, str]
    lst_every: int = 0
    lst_limit: int | None = None
    pace: float = 1.0
    staged: bool = False
    graph: JsonTable | None = None
    crystal: JsonTable | None = None
    checkpoints: list[Checkpoint] = field(default_factory=list)
    workers: list[str] = field(default_factory=list)
    complete: bool = False
    sites: dict[str, str] = field(default_factory=dict)
    began_under: str = __version__
    run_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    filled: list[str] = field(default_factory=list)

    @classmethod
    def from_document(cls, root: JsonTable) -> "Manifest":
        """Return the manifest in a root's `zarr.json`. Raises KeyError, TypeError or ValueError if there is none."""
        attributes = root["attributes"]
        members = root["consolidated_metadata"]["metadata"]
        trace_attributes = members[TRACE]["attributes"]
        run = earlier_releases.run_attribute(attributes)
        for_resuming = dict(attributes["gridfas"])
        checkpoints = [Checkpoint(**checkpoint) for checkpoint in for_resuming.pop("checkpoints")]
        return cls(
            workflow=attributes["workflow"],
            layout=Layout.from_metadata(members),
            crystal=attributes.get("crystal"),
            checkpoints=checkpoints,
            workers=trace_attributes["workers"],
            complete=attributes["complete"],
            sites=trace_attributes.get("sites", {}),
            began_under=earlier_releases.release_that_began(attributes),
            run_id=run["id"],
            filled=run["filled"],
            **for_resuming,
        )

    @property
    def latest(self) -> Checkpoint:
        """The newest checkpoint, or an empty one."""
        return self.checkpoints[-1] if self.checkpoints else Checkpoint()

    @property
    def format(self) -> int:
        """The oldest format that describes this store, so that as many releases as possible can read it."""
        if earlier_releases.fits_format_1(self.workflow, self.layout, is_crystal=bool(self.crystal)):
            return 1
        return FORMAT

    def members(self) -> JsonTable:
        """Return the `zarr.json` of every array and group below the root, by path."""
        arrays = self._arrays_metadata()
        members = dict(arrays)
        for group, attributes in self._group_attributes().items():
            members[group] = group_metadata(attributes, _members_of(group, arrays))
        members[exchange.GROUP] = group_metadata({})
        return members

    def document(self) -> JsonTable:
        """Return the root's `zarr.json`."""
        members = self._arrays_metadata()
        for group, attributes in self._group_attributes().items():
            members[group] = group_metadata(attributes)  # without its arrays, which the root lists by their own paths
        members[exchange.GROUP] = group_metadata({})
        return group_metadata(self._root_attributes(), members)

    def _arrays_metadata(self) -> JsonTable:
        """Return the `zarr.json` of every array by path, with the lengths of the latest checkpoint."""
        lengths = self.latest.lengths
        return {path: array.metadata(lengths) for path, array in self.layout.arrays.items()}

    def _group_attributes(self) -> dict[str, JsonTable]:
        """Return the attributes of each of the dataset's groups by name: the trace, and the graph if there is one."""
        trace: JsonTable = {"workers": self.workers}
        if self.sites:
            trace["sites"] = self.sites
        groups = {TRACE: trace}
        if self.graph:
            groups[GRAPH] = {}
        return groups

    def _root_attributes(self) -> JsonTable:
        """Return the attributes of the root, which docs/dataset.md describes."""
        attributes = {
            "format_version": self.format,
            "complete": self.complete,
            "workflow": self.workflow,
            "versions": {
                "gridfas": __version__,
                "began_under": self.began_under,
                **_package_versions(),
            },
            "gridfas": self._for_resuming(),
        }
        if earlier_releases.has_run_attribute(self.run_id):
            attributes["run"] = {"id": self.run_id, "filled": self.filled}
        if self.crystal:
            attributes["crystal"] = self.crystal
        return attributes

    def _for_resuming(self) -> JsonTable:
        """Return the root's attribute `gridfas`, which holds what resuming needs.

        Earlier releases refuse a key in it that they do not know, so a new one belongs in the attribute `run`.
        """
        table: JsonTable = {
            "stops": self.stops,
            "tiles": self.tiles,
            "rule": self.rule,
            "lst_every": self.lst_every,
            "lst_limit": self.lst_limit,
            "pace": self.pace,
            "staged": self.staged,
        }
        if self.graph:
            table["graph"] = self.graph
        table["checkpoints"] = [checkpoint.document() for checkpoint in self.checkpoints]
        return table


def _members_of(group: str, arrays: JsonTable) -> JsonTable:
    """Return the metadata of those arrays that lie in a group, by their paths within it."""
    prefix = f"{group}/"
    members = {}
    for path, metadata in arrays.items():
        if path.startswith(prefix):
            members[path.removeprefix(prefix)] = metadata
    return members


@cache
def _package_versions() -> dict[str, str]:
    """Return the versions of the main dependencies. Finding them is too slow to repeat at every commit."""
    return {name: version(name) for name in ("numpy", "numba", "zarr", "distributed")}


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


def find_manifest(backend: Backend) -> Manifest | None:
    """Read a store's manifest. None means that the location is not a gridfas store.

    Raises:
        InputError: The store has a format that this release does not know.
    """
    try:
        root = backend.get_json(ROOT)
    except Damaged:
        return None
    attributes = attributes_of(root)
    if "gridfas" not in attributes or "format_version" not in attributes:
        return None
    if attributes["format_version"] not in range(1, FORMAT + 1):
        raise InputError(
            f"{backend.location} has format {attributes['format_version']}, and gridfas {__version__} reads "
            f"formats up to {FORMAT}. Upgrade gridfas."
        )
    try:
        return Manifest.from_document(root)
    except (KeyError, TypeError, ValueError):
        return None  # such as a copy of the dataset that another program wrote


def read_manifest(backend: Backend) -> Manifest:
    """Read a store's manifest, or raise InputError with the reason why there is none."""
    manifest = find_manifest(backend)
    if manifest:
        return manifest
    if is_vacant(backend):
        raise InputError(f"There is no store at {backend.location}. Check the path.")
    raise InputError(f"{backend.location} is not a gridfas store, or its {ROOT} is damaged.")
