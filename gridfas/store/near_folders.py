"""Find, make and lock the folders in which near stores lie."""

import os
import re
import socket
import stat
import sys
from contextlib import suppress
from pathlib import Path

from gridfas.common.files import location_of
from gridfas.store.backend import StoreError

if sys.platform != "win32":
    import fcntl

_VARIABLE = re.compile(r"\$[A-Za-z_]\w*|\$\{\w+\}")


def expanded_place(place: str, site: str | None, run_store: str) -> str:
    """Return a site's place for near stores, with this process's `~` and environment variables filled in.

    Raises:
        StoreError: A variable is unset or empty here, or the place lies inside the run's own store.
    """
    key = f"sites.{site}.near"
    host = socket.gethostname()
    expanded = os.path.expandvars(place)
    unset = _VARIABLE.search(expanded)
    if unset:
        raise StoreError(f"{key} has {unset[0]}, which is not set on {host}. Set it, or write it out.")
    for variable in _VARIABLE.findall(place):
        if not os.path.expandvars(variable):
            raise StoreError(f"{key} has {variable}, which is empty on {host}. Give it a value.")
    location = location_of(expanded)
    if f"{location}/".startswith(f"{run_store}/"):
        raise StoreError(f"{key}: {location} is inside output.store. Choose a place beside it.")
    return location


def make_shared_folder(folder: Path) -> None:
    """Make a folder and any missing parents, each with the permissions of the folder that it lies in.

    So other users may name the same place for their own near stores.
    """
    if folder.is_dir():
        return
    make_shared_folder(folder.parent)
    with suppress(FileExistsError):  # another worker has made it just now
        folder.mkdir()
        with suppress(OSError):  # some disks have no modes
            parent_mode = stat.S_IMODE(folder.parent.stat().st_mode)
            folder.chmod(parent_mode | stat.S_IRWXU)


def lock_shared(folder: str) -> int | None:
    """Mark a folder as in use with a shared lock, and return the descriptor that holds it, or None on Windows.

    The system releases the lock when the descriptor is closed, or this process is killed.
    """
    if sys.platform == "win32":
        return None
    descriptor = os.open(folder, os.O_RDONLY)
    with suppress(OSError):  # some shared file systems have no locks
        fcntl.flock(descriptor, fcntl.LOCK_SH)
    return descriptor


def is_abandoned(folder: str) -> bool:
    """Tell whether a folder holds a near store on which, for certain, no process has a lock."""
    if sys.platform == "win32":
        return False
    if not os.path.exists(f"{folder}/zarr.json"):  # its maker may be about to lock it
        return False
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        finally:
            os.close(descriptor)
    except OSError:
        return False
    return True
