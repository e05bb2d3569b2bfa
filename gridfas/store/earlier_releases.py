"""What the store needs only because of earlier releases: to read what they wrote, and to write what they can read.

Release 0.1.0 wrote format 1, and release 0.2.0 added format 2. tests/data/ holds stores of both.
"""

from gridfas.common.json_types import JsonTable
from gridfas.store.layout import PROCESS, Layout

# Writing what earlier releases can read

_OUTPUT_KEYS_OF_FORMAT_2 = ("times", "measure", "probes")
_CHECKPOINT_KEYS_OF_FORMAT_2 = ("measured", "ordered")


def fits_format_1(workflow: JsonTable, layout: Layout, is_crystal: bool) -> bool:
    """Tell whether a run uses nothing that release 0.1.0 lacked, so that 0.1.0 would read its store rightly."""
    if is_crystal:
        return False
    counts_processes = any(PROCESS in array.dims[1:] for array in layout.arrays.values())
    if counts_processes:
        return False
    if any(workflow["output"].get(key) for key in _OUTPUT_KEYS_OF_FORMAT_2):
        return False
    return workflow.get("method") != "rejection-free"


def without_unused_keys(checkpoint: JsonTable) -> JsonTable:
    """Return a checkpoint's keys without those that release 0.1.0 would refuse, unless the run uses them."""
    kept = dict(checkpoint)
    for key in _CHECKPOINT_KEYS_OF_FORMAT_2:
        if not kept[key]:
            del kept[key]
    return kept


# Reading what earlier releases wrote

# Up to 0.2.0, a new root was drafted beside the old one, where a killed driver may have left it.
ROOT_DRAFT_PATTERN = r"zarr\.json\..*partial"


def root_drafts(names: list[str]) -> list[str]:
    """Return those of the names at the top of a store that are drafts, which a killed driver has left there."""
    return [name for name in names if name.endswith(".partial")]


def release_that_began(attributes: JsonTable) -> str:
    """Return the release that began a store's run or, if its root does not say, the last one that wrote to it."""
    versions = attributes["versions"]
    if "began_under" in versions:
        return versions["began_under"]
    # Releases 0.1.0 and 0.2.0 both called themselves 0.1.0, but only the second had the key `method`.
    if "method" in attributes["workflow"]:
        return "0.2.0"
    return "0.1.0"


def run_attribute(attributes: JsonTable) -> JsonTable:
    """Return the attribute `run` of a store's root. A run that began before 0.3.0 has none, and gets an empty one."""
    return {"id": "", "filled": [], **attributes.get("run", {})}


def has_run_attribute(run_id: str) -> bool:
    """Tell whether the run with this id began under 0.3.0 or later, and so records its id and its filled arrays."""
    return bool(run_id)


def with_missing_lease_keys(lease: JsonTable, location: str, beat_seconds: float) -> JsonTable:
    """Return a lease with the keys filled in that an earlier release did not write.

    Args:
        lease: The lease as it is stored. Up to 0.2.0 it was also the heartbeat, so it has that one's keys too.
        location: The store that holds it. Up to 0.2.0, a lease did not name its store.
        beat_seconds: The usual pause between heartbeats. Up to 0.2.0, a driver did not say its own.
    """
    defaults = {
        "store": location,
        "pause": beat_seconds,
        "processes": None,  # 0.1.0 did not say which processes its driver could see
    }
    return defaults | lease


def release_of_unversioned_entry(case_digest: str) -> str:
    """Return the release that wrote a journal's entry that names none. Only 0.2.0 gave it a digest of its case."""
    return "0.2.0" if case_digest else "0.1.0"
