"""Write and read large objects in a folder with no copy of them in memory, which Zarr's own store would make."""

import mmap
import os
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import psutil
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
LARGE = 2_000_000  # bytes
# On a network file system, reading a mapped file that another host has deleted would kill the process.
_LOCAL_FILE_SYSTEMS = {"apfs", "btrfs", "ext3", "ext4", "f2fs", "hfs", "overlay", "tmpfs", "xfs", "zfs"}


@dataclass(frozen=True)
class Streamed:
    """An object whose bytes are made a block at a time, while it is written.

    Attributes:
        size: Its length in bytes.
        blocks: A function that yields its bytes. It is called again if the write must be retried.
    """

    size: int
    blocks: Callable[[], Iterator[Bytes]]

    def __len__(self) -> int:
        return self.size

    def whole(self) -> Bytes:
        """Return all of its bytes in one array."""
        buffer = np.empty(self.size, np.uint8)
        start = 0
        for block in self.blocks():
            end = start + len(block)
            buffer[start:end] = block
            start = end
        return buffer


def write_streamed(path: Path, data: Streamed) -> None:
    """Write a file a block at a time. It appears whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with temporary.open("wb") as file:
            file.writelines(block.data for block in data.blocks())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@lru_cache
def can_map(folder: Path) -> bool:
    """Tell whether a folder's files are safe to map into memory: it is known to lie on this machine's own disks."""
    try:
        resolved = folder.resolve()
        mounts = psutil.disk_partitions(all=True)
    except OSError:
        return False
    # Of several mounts at one point, the last is the one that shows.
    enclosing = [mount for mount in reversed(mounts) if resolved.is_relative_to(mount.mountpoint)]
    if not enclosing:
        return False
    innermost = max(enclosing, key=lambda mount: len(mount.mountpoint))
    return innermost.fstype in _LOCAL_FILE_SYSTEMS


def mapped(path: Path) -> Bytes | None:
    """Map a large file into memory. None means that it must be read in the usual way, which reports any fault.

    Objects are replaced or deleted but never changed, so the bytes stay as they are for as long as they are held.
    """
    try:
        if os.stat(path).st_size < LARGE:
            return None
        with path.open("rb") as file:
            flags = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
            memory = mmap.mmap(file.fileno(), 0, flags, mmap.PROT_READ)
            return np.frombuffer(memory, np.uint8)
    except (OSError, ValueError):
        return None
