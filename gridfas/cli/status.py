"""How far a run has got, whether its driver lives or not."""

from typing import Any

from gridfas.common.files import location_of
from gridfas.errors import InputError, counted
from gridfas.store.backend import Backend, StoreError
from gridfas.store.lease import live_holder
from gridfas.store.manifest import read_manifest
from gridfas.store.soundness import damaged_chunks


def read_status(store: str, verify: bool) -> dict[str, Any]:
    """Return what `gridfas status --json` prints. `verify` also reads every chunk of the dataset."""
    try:
        backend = Backend(location_of(store), read_only=True, patient=False)
        manifest = read_manifest(backend)
    except StoreError as error:
        raise InputError(str(error)) from None
    driver = None if manifest.complete else live_holder(backend)
    if not driver:  # it may have finished meanwhile
        manifest = read_manifest(backend)
    saved, workflow = manifest.latest, manifest.workflow
    live = driver["progress"] if driver else {}
    status = {
        "store": backend.location,
        "state": "complete" if manifest.complete else "running" if driver else "stopped",
        "complete": manifest.complete,
        "model": workflow["model"]["name"],
        "shape": list(manifest.layout.arrays["lst"].fixed_shape),
        "scheme": workflow["schedule"]["scheme"],
        "tile": workflow["schedule"]["tile"],
        "until": manifest.stops[-1],
        **{key: max(live.get(key, 0), getattr(saved, key)) for key in ("time", "phases", "events", "seconds")},
        "saved_time": saved.time,
        "states": saved.frames,
        "began_under": manifest.began_under,
    }
    if driver:
        status["driver"] = {"host": driver["host"], "pid": driver["pid"], "workers": live.get("workers", 0)}
    if verify:
        status["damaged"] = {damage.key: damage.why for damage in damaged_chunks(backend, manifest)}
    return status


def describe_status(status: dict[str, Any]) -> str:
    """Word a status for the terminal."""
    state = status["state"]
    if driver := status.get("driver"):
        state += f" (process {driver['pid']} on {driver['host']}, {counted(driver['workers'], 'worker')})"
    elif not status["complete"]:
        state += "; go on with `gridfas run FILE --resume`"
    shape, tile = (" × ".join(map(str, status[key])) for key in ("shape", "tile"))
    rows = {
        "store": status["store"],
        "state": state,
        "model": f"{status['model']}, {shape} nodes; scheme {status['scheme']}, tile {tile}",
        "time": f"{status['time']:.6g} of {status['until']:g}; checkpoint at {status['saved_time']:.6g}",
        "work": f"{status['events']:,} events in {counted(status['phases'], 'phase')} and {status['seconds']:.1f} s",
        "saved": counted(status["states"], "state"),
        "began": f"under gridfas {status['began_under']}",
    }
    lines = [f"{name:8}{text}" for name, text in rows.items()]
    if "damaged" in status:
        lines += [f"damaged {key} {why}" for key, why in status["damaged"].items()] or ["verify  every chunk is sound"]
    return "\n".join(lines)
