"""Put the study's results into their folder.

A listing there records what was written, so that a later run replaces that and nothing else.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gridfas.common.files import is_remote, location_of, replace_together
from gridfas.common.settings import shown
from gridfas.errors import InputError, RunError

PAGE = "index.html"
DATA = "data.zarr"
RUN = "run.zarr"
_LISTING = ".gridfas-paper.json"
_NAMES = (PAGE, DATA, RUN)


def _file_sizes(folder: Path) -> dict[str, int]:
    """Return the size of each file under the names that a run writes. A link is not followed, and has size -1."""
    sizes = {}
    unvisited = [folder / name for name in _NAMES if os.path.lexists(folder / name)]
    while unvisited:
        path = unvisited.pop()
        name = path.relative_to(folder).as_posix()
        if path.is_symlink():
            sizes[name] = -1
        elif path.is_dir():
            unvisited += path.iterdir()
        else:
            sizes[name] = path.stat().st_size
    return sizes


def _foreign_files(folder: Path) -> list[str]:
    """Return the files that new results would replace, and that are not as an earlier run listed them."""
    listing = folder / _LISTING
    listed_sizes = {}
    if os.path.lexists(listing):
        try:
            listed_sizes = dict(json.loads(listing.read_bytes()))
        except (ValueError, TypeError):
            return [_LISTING]
    return [name for name, size in _file_sizes(folder).items() if listed_sizes.get(name) != size]


def _refuse_foreign_files(folder: Path) -> None:
    """Raise InputError if new results would replace a file that no earlier run wrote."""
    foreign = _foreign_files(folder)
    if foreign:
        raise InputError(
            f"{folder / min(foreign)} is in the way, and is not as `gridfas paper` wrote it, so it is left alone. "
            "Move it, or choose another folder."
        )


def _is_local_path(path: object) -> bool:
    """Return whether a user's argument can name a folder on this machine."""
    if not isinstance(path, str | os.PathLike):
        return False
    text = os.fspath(path)
    return bool(text) and "\0" not in text and not is_remote(text)


def folder_of(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path of the results. Anything but a local path raises InputError."""
    if not _is_local_path(path):
        raise InputError(f"The results need a local folder, such as paper-results, not {shown(path)}.")
    return Path(location_of(path))


@contextmanager
def drafting(folder: Path) -> Iterator[Path]:
    """Yield a temporary folder to write the results into. They replace those in `folder` only once all are written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _refuse_foreign_files(folder)
        draft = Path(tempfile.mkdtemp(prefix=".draft-", dir=folder))
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another.") from None
    try:
        yield draft
        (draft / _LISTING).write_text(json.dumps(_file_sizes(draft)))
        _refuse_foreign_files(folder)
        replace_together({folder / name: draft / name for name in (_LISTING, *_NAMES)})
    except OSError as error:
        raise RunError(f"Cannot write the results to {folder}: {error}. Make room, or choose another.") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
