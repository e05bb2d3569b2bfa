"""Move, create and sync the files of a store in a folder, which Zarr's own store cannot do."""

import errno
import json
import os
import shutil
from contextlib import suppress
from pathlib import Path

from gridfas.common.json_types import Json


def rename(folder: Path, key: str, new_key: str) -> bool:
    """Give a file in a store's folder another key, and tell whether it was there to move."""
    source = folder / key
    target = folder / new_key
    if not source.exists():
        return False
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.replace(source, target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        array = new_key.partition("/")[0]
        return _move_to_another_disk(source, folder / array / source.name, target)
    return True


def _move_to_another_disk(source: Path, copy: Path, target: Path) -> bool:
    """Move a file by way of a copy on the target's disk, and tell whether it was there to move.

    The fence relies on this: the move fails once someone has deleted first the source and then any such copy.
    """
    try:
        shutil.copyfile(source, copy)
        fsync(copy)
        source.unlink()
        os.replace(copy, target)
    except FileNotFoundError:
        return False
    finally:
        copy.unlink(missing_ok=True)
    return True


def create_or_read(path: Path, document: Json) -> Json:
    """Write a JSON file unless it exists, and return what it holds.

    Zarr would need hard links for that, which some disks lack.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileExistsError), path.open("x") as file:
        file.write(json.dumps(document))
    try:
        return json.loads(path.read_bytes())
    except ValueError:
        # This error is transient, so the caller tries again.
        raise BlockingIOError(errno.EAGAIN, f"{path.name} is still being written") from None


def fsync(path: Path) -> None:
    """Have the system write a file or a folder to its disk now."""
    mode = os.O_RDONLY if os.name == "posix" else os.O_RDWR
    with suppress(FileNotFoundError):  # a missing chunk is found by whoever reads it
        descriptor = os.open(path, mode)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno != errno.EINVAL:  # some file systems cannot sync a folder
                raise
        finally:
            os.close(descriptor)
