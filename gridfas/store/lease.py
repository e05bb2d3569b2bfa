"""The lease, which lets only one driver write to a store.

The driver writes the lease once, and `fence` keeps every other driver's writes out from then on. It shows that it lives
by a heartbeat, which also carries its progress. That has a key of its own, so a late one cannot take the lease back.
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
from gridfas.store.fence import GROUP, LEASE, Holder, confirm, draft_key, holder, shut_out_earlier_drivers

log = logging.getLogger("gridfas")

BEAT_SECONDS = 1.0  # between heartbeats in a folder
SILENCE_SECONDS = 6.0  # a driver on another machine that is silent for this long there counts as dead
_SETTLE_SECONDS = 0.05
# Google allows one change a second to an object, and a bucket with versions keeps each of them.
_LEAST_BUCKET_BEAT_SECONDS = 2.0
_MOST_BUCKET_BEAT_SECONDS = 10.0
_BEATS_IN_A_LIFETIME = 30  # between those two, the pause is this fraction of the driver's age

_held_here: set[str] = set()
_found_silent: set[tuple[str, int]] = set()  # tokens and beats, so that one dead driver is watched only once


def _heartbeat_key(token: str) -> str:
    return f"{GROUP}/zarr.{token}.heartbeat"


def last_heard(backend: Backend) -> Holder | None:
    """Return the driver that last took the lease, with the number and the progress of its latest heartbeat."""
    if (driver := holder(backend)) is None:
        return None
    try:
        heartbeat = backend.get_json(_heartbeat_key(driver["token"]))
    except Damaged:
        heartbeat = None
    return driver | (heartbeat or {})  # until 0.2.0, the lease itself was the heartbeat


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


def _runs_on(driver: Holder, backend: Backend) -> bool | None:
    """Tell whether a driver runs on this store, or has its lease here because its own was copied. None is unknown."""
    store = driver.get("store", backend.location)  # until 0.2.0, a lease did not name its store
    if store == backend.location:
        return True
    try:
        return os.path.samefile(store, backend.location)
    except OSError:  # as in a bucket
        return None


def _watch(backend: Backend, first: Holder) -> Holder | None:
    """Wait for the next heartbeat of a driver, and return it. None means that it has not come."""
    pause = first.get("pause", BEAT_SECONDS)
    silence = SILENCE_SECONDS + 2 * (pause - BEAT_SECONDS)
    began = time.monotonic()
    said = False
    while (waited := time.monotonic() - began) < silence:
        if waited > 2 * BEAT_SECONDS and not said:
            log.info("Watching for up to %.0f s whether the driver on %s still lives.", silence, first["host"])
            said = True
        time.sleep(BEAT_SECONDS / 4)
        if (latest := last_heard(backend)) != first:
            return latest
    _found_silent.add((first["token"], first["beat"]))
    return None


def live_holder(backend: Backend) -> Holder | None:
    """Return the driver that is running on the store now, if any. No two machines' clocks are compared."""
    if (driver := last_heard(backend)) is None:
        return None
    lives = _process_lives(driver)
    if lives:  # only on its own machine does the name of its store mean anything
        lives = _runs_on(driver, backend)
    if lives is not None:
        return driver if lives else None
    if (driver["token"], driver["beat"]) in _found_silent:
        return None
    return _watch(backend, driver)


def refuse_if_live(backend: Backend) -> None:
    """Raise InputError if a driver is running on the store."""
    if other := live_holder(backend):
        raise _in_use(backend, other)


def _in_use(backend: Backend, other: Holder) -> InputError:
    return InputError(
        f"{backend.location} is in use by a live run (process {other['pid']} on {other['host']}). "
        "Stop that run or wait for it."
    )


class Lease:
    """A context in which this process holds a store's lease.

    Attributes:
        token: Tells this driver from every other.
        progress: What the next heartbeat will say of the run.
        failure: Why the heartbeat has stopped, if it has.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.token = uuid.uuid4().hex
        self.progress: dict[str, Any] = {}
        self.failure: RunError | None = None
        self._identity = {
            "host": socket.gethostname(),
            "processes": _process_table(),
            "pid": os.getpid(),
            "born": psutil.Process().create_time(),
            "store": backend.location,
        }
        self._beats = 0
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._keep_beating, name="gridfas-heartbeat", daemon=True)

    def _pause(self, age: float) -> float:
        """Return the seconds until the next heartbeat of a driver that has held the lease for so long."""
        if self.backend.folder:
            return BEAT_SECONDS
        return min(max(age / _BEATS_IN_A_LIFETIME, _LEAST_BUCKET_BEAT_SECONDS), _MOST_BUCKET_BEAT_SECONDS)

    def _heartbeat(self, pause: float) -> dict[str, Any]:
        return {"beat": self._beats, "pause": pause, "progress": self.progress}

    def _take(self) -> None:
        attributes = {"token": self.token, **self._identity, **self._heartbeat(self._pause(0))}
        self.backend.put_json({LEASE: group_metadata(attributes)})

    def _keep_beating(self) -> None:
        began = time.monotonic()
        pause = self._pause(0)
        while not self._stop.wait(pause):
            pause = self._pause(time.monotonic() - began)
            self._beats += 1
            try:
                confirm(self.backend, self.token)
                self.backend.put_json({_heartbeat_key(self.token): self._heartbeat(pause)})
            except RunError as error:
                self.failure = error
                return

    def __enter__(self) -> "Lease":
        refuse_if_live(self.backend)
        if not self.backend.folder:  # a bucket may allow writes and no deletes, and this shows it before any write
            self.backend.delete_objects([draft_key()])
        self._take()
        time.sleep(_SETTLE_SECONDS)  # of two drivers that start together, the later write wins
        if (other := holder(self.backend)) and other["token"] != self.token:
            raise _in_use(self.backend, other)
        shut_out_earlier_drivers(self.backend)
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
