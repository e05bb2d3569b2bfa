"""Identify a driver's process, so that another process on the same machine can look up whether it still runs."""

import os
import socket
from pathlib import Path

import psutil

from gridfas.common.json_types import JsonTable

_BIRTH_TOLERANCE_SECONDS = 5


def this_process() -> JsonTable:
    """Return what identifies this process: its host, the table of `processes` that it is in, its PID and its birth."""
    return {
        "host": socket.gethostname(),
        "processes": _process_table(),
        "pid": os.getpid(),
        "born": psutil.Process().create_time(),
    }


def is_visible(process: JsonTable) -> bool:
    """Tell whether the PID of a process, as `this_process` has described it, means the same process here."""
    return process["host"] == socket.gethostname() and process["processes"] == _process_table()


def is_running(process: JsonTable) -> bool | None:
    """Tell whether a visible process still runs. None means that this cannot be told."""
    try:
        found = psutil.Process(process["pid"])
        if found.status() == psutil.STATUS_ZOMBIE:
            return False
        if abs(found.create_time() - process["born"]) < _BIRTH_TOLERANCE_SECONDS:
            return True
        return None  # the PID has been reused, or else the clock has been set
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return None


def _process_table() -> str:
    """Return a name for the set of processes that this one can see. Containers may share a host name, but not PIDs."""
    try:
        boot_id = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        pid_namespace = os.readlink("/proc/self/ns/pid")
    except OSError:  # a system without PID namespaces
        return f"{socket.gethostname()} {round(psutil.boot_time())}"
    return f"{boot_id} {pid_namespace}"
