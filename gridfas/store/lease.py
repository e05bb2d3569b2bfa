"""The lease, which lets only one driver write to a store.

The driver shows that it lives by a heartbeat, which also carries its progress.
"""

import logging
import os
import socket
import threading
import time
import uuid
from pathlib import Path
from typing import Any

import psutil

from gridfas.errors import InputError, RunError
from gridfas.store.arrays import group_metadata
from gridfas.store.backend import Backend, Damaged, StoreError

log = logging.getLogger("gridfas")

GROUP = "driver"
_KEY = f"{GROUP}/zarr.json"
BEAT_SECONDS = 1.0
SILENCE_SECONDS = 6.0  # a driver on another machine that is silent for this long counts as dead
_SETTLE_SECONDS = 0.05

Holder = dict[str, Any]
"""What a driver writes of itself: its token, beat, host, process and progress."""

_held_here: set[str] = set()
_found_silent: set[tuple[str, int]] = set()  # tokens and beats, so that one dead driver is watched only once


def holder(backend: Backend) -> Holder | None:
    """Return the driver that last took the lease, which may have died since."""
    try:
        document = backend.get_json(_KEY)
    except Damaged:
        return None
    attributes = document.get("attributes") if isinstance(document, dict) else None
    return attributes if isinstance(attributes, dict) and "token" in attributes else None


def _process_table() -> str:
    """Name the set of processes that this one can see. Containers may share a host name and not their PIDs."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:  # a system without PID namespaces
        return f"{socket.gethostname()} {round(psutil.boot_time())}"


def _process_lives(driver: Holder) -> bool | None:
    """Look the driver's process up. None means that it cannot be seen from here."""
    if driver["host"] != socket.gethostname() or driver.get("processes") != _process_table():
        return None
    if driver["pid"] == os.getpid():
        return driver["token"] in _held_here
    try:
        process = psutil.Process(driver["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        # Another birth time means that the PID has been reused, or else that the clock has been set.
        return True if abs(process.create_time() - driver["born"]) < 5 else None
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return None


def live_holder(backend: Backend) -> Holder | None:
    """Return the driver that is running now, if any. No two machines' clocks are compared."""
    if (first := holder(backend)) is None or (first["token"], first["beat"]) in _found_silent:
        return None
    if (lives := _process_lives(first)) is not None:
        return first if lives else None
    began, said = time.monotonic(), False
    while (waited := time.monotonic() - began) < SILENCE_SECONDS:
        if waited > 2 * BEAT_SECONDS and not said:
            log.info("Watching for %g s whether the driver on %s still lives.", SILENCE_SECONDS, first["host"])
            said = True
        time.sleep(BEAT_SECONDS / 4)
        if (latest := holder(backend)) != first:
            return latest
    _found_silent.add((first["token"], first["beat"]))
    return None


def refuse_if_live(backend: Backend) -> None:
    """Raise InputError if a driver is running on the store."""
    if other := live_holder(backend):
        raise _in_use(backend, other)


def _in_use(backend: Backend, other: Holder) -> InputError:
    return InputError(
        f"{backend.location} is in use by a live run (process {other['pid']} on {other['host']}). "
        "Stop that run or wait for it."
    )


def confirm(backend: Backend, token: str) -> None:
    """Raise RunError unless the driver with this token still holds the lease."""
    if (holder(backend) or {}).get("token") != token:
        raise RunError(f"Another process has taken over or removed {backend.location}, so this run stopped.")


class Lease:
    """A context in which this process holds a store's lease.

    Attributes:
        token: Tells this driver from every other.
        progress: What the next heartbeat will say of the run.
        failure: Why the heartbeat has stopped, if it has.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend, self.token = backend, uuid.uuid4().hex
        self.progress: dict[str, Any] = {}
        self.failure: RunError | None = None
        self._identity = {
            "host": socket.gethostname(),
            "processes": _process_table(),
            "pid": os.getpid(),
            "born": psutil.Process().create_time(),
        }
        self._beats, self._stop = 0, threading.Event()
        self._thread = threading.Thread(target=self._keep_beating, name="gridfas-heartbeat", daemon=True)

    def _beat(self) -> None:
        self._beats += 1
        attributes = {"token": self.token, "beat": self._beats, **self._identity, "progress": self.progress}
        self.backend.put_json({_KEY: group_metadata(attributes)})

    def _keep_beating(self) -> None:
        while not self._stop.wait(BEAT_SECONDS):
            try:
                confirm(self.backend, self.token)
                self._beat()
            except RunError as error:
                self.failure = error
                return

    def __enter__(self) -> "Lease":
        refuse_if_live(self.backend)
        if not self.backend.folder:  # a bucket may allow writes and no deletes, and this shows it before any write
            self.backend.delete_objects([f"{GROUP}/{self.token}"])
        self._beat()
        time.sleep(_SETTLE_SECONDS)  # of two drivers that start together, the later write wins
        if (other := holder(self.backend)) and other["token"] != self.token:
            raise _in_use(self.backend, other)
        _held_here.add(self.token)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        _held_here.discard(self.token)
        try:
            backend = Backend(self.backend.location, patient=False)
            if (holder(backend) or {}).get("token") == self.token:
                backend.delete(GROUP)
        except StoreError as error:
            log.warning("%s The lease stays behind, and the next driver will find it dead.", error)
