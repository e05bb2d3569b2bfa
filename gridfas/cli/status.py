"""Find out and describe how far a run has got, whether its driver lives or not."""

from gridfas.common.files import location_of
from gridfas.common.json_types import JsonTable
from gridfas.errors import InputError, counted
from gridfas.store.backend import Backend, StoreError
from gridfas.store.fence import Holder
from gridfas.store.lease import live_holder
from gridfas.store.manifest import Manifest, read_manifest
from gridfas.store.soundness import damaged_chunks


def read_status(store: str, verify: bool) -> JsonTable:
    """Return what `gridfas status --json` prints. `verify` also reads every chunk of the dataset."""
    try:
        backend = Backend(location_of(store), read_only=True, patient=False)
        manifest = read_manifest(backend)
    except StoreError as error:
        raise InputError(str(error)) from None
    driver = None if manifest.complete else live_holder(backend)
    if not driver:  # it may have finished meanwhile
        manifest = read_manifest(backend)

    status = {"store": backend.location, **_status_of_run(manifest, driver)}
    if verify:
        status["damaged"] = {damage.key: damage.why for damage in damaged_chunks(backend, manifest)}
    return status


def _status_of_run(manifest: Manifest, driver: Holder | None) -> JsonTable:
    """Return a run's status from its manifest, and from the heartbeat of its live driver, which may be further on."""
    workflow = manifest.workflow
    saved = manifest.latest
    live = driver["progress"] if driver else {}
    status = {
        "state": _state(manifest, driver),
        "complete": manifest.complete,
        "model": workflow["model"]["name"],
        "shape": list(manifest.layout.space_shape),
        "scheme": workflow["schedule"]["scheme"],
        "tile": workflow["schedule"]["tile"],
        "until": manifest.stops[-1],
        "time": max(live.get("time", 0), saved.time),
        "phases": max(live.get("phases", 0), saved.phases),
        "events": max(live.get("events", 0), saved.events),
        "seconds": max(live.get("seconds", 0), saved.seconds),
        "saved_time": saved.time,
        "states": saved.frames,
        "began_under": manifest.began_under,
    }
    if driver:
        status["driver"] = {
            "host": driver["host"],
            "pid": driver["pid"],
            "workers": live.get("workers", 0),
        }
    return status


def _state(manifest: Manifest, driver: Holder | None) -> str:
    """Return whether a run is "complete", "running" or "stopped"."""
    if manifest.complete:
        return "complete"
    if driver:
        return "running"
    return "stopped"


def describe_status(status: JsonTable) -> str:
    """Return the lines in which the terminal shows a status."""
    shape = " × ".join(map(str, status["shape"]))
    tile = " × ".join(map(str, status["tile"]))
    phases = counted(status["phases"], "phase")
    rows = {
        "store": status["store"],
        "state": _describe_state(status),
        "model": f"{status['model']}, {shape} nodes; scheme {status['scheme']}, tile {tile}",
        "time": f"{status['time']:.6g} of {status['until']:g}; checkpoint at {status['saved_time']:.6g}",
        "work": f"{status['events']:,} events in {phases} and {status['seconds']:.1f} s",
        "saved": counted(status["states"], "state"),
        "began": f"under gridfas {status['began_under']}",
    }
    lines = [f"{name:8}{text}" for name, text in rows.items()]
    if "damaged" in status:
        lines += _describe_damage(status["damaged"])
    return "\n".join(lines)


def _describe_state(status: JsonTable) -> str:
    """Return a run's state in words, with the process that runs it or, if it has stopped, how to go on."""
    state = status["state"]
    driver = status.get("driver")
    if driver:
        workers = counted(driver["workers"], "worker")
        return f"{state} (process {driver['pid']} on {driver['host']}, {workers})"
    if not status["complete"]:
        return f"{state}; go on with `gridfas run FILE --resume`"
    return state


def _describe_damage(damaged: dict[str, str]) -> list[str]:
    """Return a line for each damaged chunk, or one that says that there is none."""
    if not damaged:
        return ["verify  every chunk is sound"]
    return [f"damaged {key} {why}" for key, why in damaged.items()]
