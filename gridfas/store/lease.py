"""One driver a store. It shows that it lives by a heartbeat, which also carries its progress."""

import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import Any

import psutil

from gridfas.errors import InputError, RunError
from gridfas.store.arrays import group_metadata
from gridfas.store.backend import Backend, Damaged, StoreError

GROUP = "driver"
_KEY = f"{GROUP}/zarr.json"
BEAT_SECONDS = 1.0
SILENCE_SECONDS = 6.0  # a driver on another machine that is silent for this long counts as dead
_SETTLE_SECONDS = 0.05

_held_here: set[str] = set()


def holder(backend: Backend) -> dict[str, Any] | None:
    try:
        document = backend.get_json(_KEY)
    except Damaged:
        return None
    return document["attributes"] if document and "token" in document.get("attributes", ()) else None


def live_holder(backend: Backend) -> dict[str, Any] | None:
    """The driver that is running now, if any. No two machines' clocks are compared."""
    if (first := holder(backend)) is None:
        return None
    if first["host"] == socket.gethostname():
        if first["pid"] == os.getpid():
            return first if first["token"] in _held_here else None
        try:
            process = psutil.Process(first["pid"])
            same = abs(process.create_time() - first["born"]) < 5
            return first if same and process.status() != psutil.STATUS_ZOMBIE else None
        except psutil.NoSuchProcess:
            return None
        except psutil.AccessDenied:
            pass
    deadline = time.monotonic() + SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(BEAT_SECONDS / 4)
        if (latest := holder(backend)) != first:
            return latest
    return None


def refuse_if_live(backend: Backend) -> None:
    if other := live_holder(backend):
        raise _in_use(backend, other)


def _in_use(backend: Backend, other: dict[str, Any]) -> InputError:
    return InputError(
        f"{backend.location} is in use by a live run (process {other['pid']} on {other['host']}). "
        "Stop that run or wait for it."
    )


def confirm(backend: Backend, token: str) -> None:
    if (holder(backend) or {}).get("token") != token:
        raise RunError(f"Another process has taken over or removed {backend.location}, so this run stopped.")


class Lease:
    def __init__(self, backend: Backend) -> None:
        self.backend, self.token = backend, uuid.uuid4().hex
        self.progress: dict[str, Any] = {}
        self.failure: RunError | None = None
        self._identity = {
            "host": socket.gethostname(),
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
        with suppress(StoreError):  # a lease that stays behind is found dead by the next driver
            backend = Backend(self.backend.location, patient=False)
            if (holder(backend) or {}).get("token") == self.token:
                backend.delete(GROUP)
