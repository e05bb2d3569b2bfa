"""The lease, which lets only one driver write to a store.

The driver writes the lease once, and `fence` keeps every other driver's writes out from then on. It shows that it lives
by a heartbeat, which also carries its progress. That has a key of its own, so a late one cannot take the lease back.
"""

import logging
import os
import threading
import time
import uuid

from gridfas.common.json_types import JsonTable
from gridfas.errors import InputError, RunError
from gridfas.store import earlier_releases, processes
from gridfas.store.backend import Backend, Damaged, StoreError
from gridfas.store.fence import (
    GROUP,
    LEASE,
    Holder,
    confirm,
    draft_key,
    holder,
    holds_lease,
    shut_out_earlier_drivers,
)
from gridfas.store.metadata import group_metadata

log = logging.getLogger("gridfas")

BEAT_SECONDS = 1.0  # between heartbeats in a folder
SILENCE_SECONDS = 6.0  # a driver on another machine that is silent for this long there counts as dead
_SETTLE_SECONDS = 0.05  # between writing the lease and reading it back
# Google allows one change a second to an object, and a bucket with versions keeps each of them.
_LEAST_BUCKET_BEAT_SECONDS = 2.0
_MOST_BUCKET_BEAT_SECONDS = 10.0
_BEATS_IN_A_LIFETIME = 30  # between those two, the pause is the driver's age divided by this

_tokens_held_here: set[str] = set()  # of the leases that this process holds
_found_silent: set[tuple[str, int]] = set()  # tokens and beats, so that one dead driver is watched only once


def _heartbeat_key(token: str) -> str:
    """Return the key of the heartbeat of the driver with this token."""
    return f"{GROUP}/zarr.{token}.heartbeat"


def last_heard(backend: Backend) -> Holder | None:
    """Return the driver that last took the lease, with the number and the progress of its latest heartbeat."""
    driver = holder(backend)
    if driver is None:
        return None
    driver = earlier_releases.with_missing_lease_keys(driver, backend.location, BEAT_SECONDS)
    try:
        heartbeat = backend.get_json(_heartbeat_key(driver["token"]))
    except Damaged:
        heartbeat = None
    if heartbeat:  # or else the one in the lease itself is the latest
        driver.update(heartbeat)
    return driver


def live_holder(backend: Backend) -> Holder | None:
    """Return the driver that is running on the store now, if any.

    A driver on this machine is looked up among its processes. Any other is watched for a heartbeat, which may take
    some seconds. No two machines' clocks are compared.
    """
    driver = last_heard(backend)
    if driver is None:
        return None
    is_live = _is_process_running(driver)
    if is_live:  # only on its own machine does the name of its store mean anything
        is_live = _runs_on(driver, backend)
    if is_live is None:
        return _wait_for_heartbeat(backend, driver)
    return driver if is_live else None


def refuse_if_live(backend: Backend) -> None:
    """Raise InputError if a driver is running on the store."""
    driver = live_holder(backend)
    if driver:
        raise _in_use_error(backend, driver)


def _is_process_running(driver: Holder) -> bool | None:
    """Tell whether a driver still runs, by looking up its process. None means that this cannot be told from here."""
    if not processes.is_visible(driver):
        return None
    if driver["pid"] == os.getpid():
        return driver["token"] in _tokens_held_here
    return processes.is_running(driver)


def _runs_on(driver: Holder, backend: Backend) -> bool | None:
    """Tell whether a driver runs on this very store, and not on one of which this is a copy. None means unknown."""
    if driver["store"] == backend.location:
        return True
    try:
        return os.path.samefile(driver["store"], backend.location)
    except OSError:  # as in a bucket
        return None


def _wait_for_heartbeat(backend: Backend, driver: Holder) -> Holder | None:
    """Watch a driver for a few seconds, and return the lease's holder as soon as the lease or its heartbeat changes.

    None means that the driver stayed silent, or gave the lease up. A silence is remembered, and not waited out twice.
    """
    last_beat = (driver["token"], driver["beat"])
    if last_beat in _found_silent:
        return None
    extra_pause = driver["pause"] - BEAT_SECONDS
    timeout = SILENCE_SECONDS + 2 * extra_pause
    began = time.monotonic()
    has_told_user = False
    while (waited := time.monotonic() - began) < timeout:
        if waited > 2 * BEAT_SECONDS and not has_told_user:
            log.info("Watching for up to %.0f s whether the driver on %s still lives.", timeout, driver["host"])
            has_told_user = True
        time.sleep(BEAT_SECONDS / 4)
        latest = last_heard(backend)
        if latest != driver:
            return latest
    _found_silent.add(last_beat)
    return None


def _in_use_error(backend: Backend, driver: Holder) -> InputError:
    """Return the error that refuses a store because this driver is running on it."""
    return InputError(
        f"{backend.location} is in use by a live run (process {driver['pid']} on {driver['host']}). "
        "Stop that run or wait for it."
    )


class Lease:
    """A context in which this process holds a store's lease, and a thread writes its heartbeats.

    Attributes:
        backend: The store.
        token: Tells this driver from every other.
        progress: What the next heartbeat will say of the run.
        failure: Why the heartbeat has stopped, if it has.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.token = uuid.uuid4().hex
        self.progress: JsonTable = {}
        self.failure: RunError | None = None
        self._identity = {**processes.this_process(), "store": backend.location}
        self._beats = 0
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._keep_beating, name="gridfas-heartbeat", daemon=True)

    def __enter__(self) -> "Lease":
        """Take the lease and start the heartbeat. Raises InputError if another driver is running on the store."""
        refuse_if_live(self.backend)
        if not self.backend.folder:  # a bucket may allow writes and no deletes, and this shows it before any write
            self.backend.delete_objects([draft_key()])
        self._take()
        time.sleep(_SETTLE_SECONDS)  # of two drivers that start together, the later write wins
        winner = holder(self.backend)
        if winner and winner["token"] != self.token:
            raise _in_use_error(self.backend, winner)
        shut_out_earlier_drivers(self.backend)
        _tokens_held_here.add(self.token)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        """Stop the heartbeat and delete the lease, unless another driver has taken it."""
        self._stop.set()
        self._thread.join()
        _tokens_held_here.discard(self.token)
        try:
            backend = Backend(self.backend.location, patient=False)
            if holds_lease(backend, self.token):
                backend.delete(GROUP)
        except StoreError as error:
            log.warning("%s The lease stays behind, and the next driver will find it dead.", error)

    def _take(self) -> None:
        """Write the lease in this driver's name, with its first heartbeat, whoever held it before."""
        attributes = {
            "token": self.token,
            **self._identity,
            **self._heartbeat(self._pause(age=0)),
        }
        self.backend.put_json({LEASE: group_metadata(attributes)})

    def _keep_beating(self) -> None:
        """Write heartbeats until the context ends. If the lease or the store is lost, set `failure` and stop."""
        began = time.monotonic()
        pause = self._pause(age=0)
        while not self._stop.wait(pause):
            pause = self._pause(age=time.monotonic() - began)
            self._beats += 1
            try:
                confirm(self.backend, self.token)
                self.backend.put_json({_heartbeat_key(self.token): self._heartbeat(pause)})
            except RunError as error:
                self.failure = error
                return

    def _pause(self, age: float) -> float:
        """Return the seconds until the next heartbeat of a driver that has held the lease for `age` seconds."""
        if self.backend.folder:
            return BEAT_SECONDS
        pause = max(age / _BEATS_IN_A_LIFETIME, _LEAST_BUCKET_BEAT_SECONDS)
        return min(pause, _MOST_BUCKET_BEAT_SECONDS)

    def _heartbeat(self, pause: float) -> JsonTable:
        """Return the present heartbeat, which promises the next in `pause` seconds."""
        return {"beat": self._beats, "pause": pause, "progress": self.progress}
