"""Large objects in a folder, written and read with no copy of them in memory, which Zarr's own store would make."""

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
_LOCAL_KINDS = {"apfs", "btrfs", "ext3", "ext4", "f2fs", "hfs", "overlay", "tmpfs", "xfs", "zfs"}


@dataclass(frozen=True)
class Streamed:
    """An object of `size` bytes that is made a block at a time, and again if its writing must be retried."""

    size: int
    blocks: Callable[[], Iterator[Bytes]]

    def __len__(self) -> int:
        return self.size

    def whole(self) -> Bytes:
        """Return all of its bytes."""
        buffer, at = np.empty(self.size, np.uint8), 0
        for block in self.blocks():
            buffer[at : at + len(block)], at = block, at + len(block)
        return buffer


def write_streamed(path: Path, data: Streamed) -> None:
    """Write a file that appears whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with draft.open("wb") as file:
            file.writelines(block.data for block in data.blocks())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@lru_cache
def can_map(folder: Path) -> bool:
    """Tell whether a folder is known to lie on one of this machine's own disks."""
    try:
        place, mounts = folder.resolve(), psutil.disk_partitions(all=True)
    except OSError:
        return False
    # Of several mounts at one point, the last is the one that shows.
    holding = [each for each in reversed(mounts) if place.is_relative_to(each.mountpoint)]
    return bool(holding) and max(holding, key=lambda each: len(each.mountpoint)).fstype in _LOCAL_KINDS


def mapped(path: Path) -> Bytes | None:
    """Map a large file into memory. None means that it must be read in the usual way, which reports any fault.

    Objects are replaced or deleted but never changed, so the bytes stay as they are for as long as they are held.
    """
    try:
        if os.stat(path).st_size < LARGE:
            return None
        with path.open("rb") as file:
            flags = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
            return np.frombuffer(mmap.mmap(file.fileno(), 0, flags, mmap.PROT_READ), np.uint8)
    except (OSError, ValueError):
        return None
