"""The folder of results. It lists what it wrote, so that a later run replaces that and nothing else."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gridfas.common.files import is_remote, location_of
from gridfas.common.settings import shown
from gridfas.errors import InputError, RunError

PAGE, DATA, RUN = "index.html", "data.zarr", "run.zarr"
_LISTING = ".gridfas-paper.json"
_NAMES = (PAGE, DATA, RUN)


def _files(folder: Path) -> dict[str, int]:
    """The size of each file under the names that a run writes. A link is not followed, and has size -1."""
    found, paths = {}, [folder / name for name in _NAMES if os.path.lexists(folder / name)]
    while paths:
        if (path := paths.pop()).is_dir() and not path.is_symlink():
            paths += path.iterdir()
        else:
            found[path.relative_to(folder).as_posix()] = -1 if path.is_symlink() else path.stat().st_size
    return found


def _refuse_foreign_files(folder: Path) -> None:
    """Raise InputError if new results would replace a file that no earlier run wrote."""
    try:
        written = dict(json.loads((folder / _LISTING).read_bytes())) if os.path.lexists(folder / _LISTING) else {}
    except (ValueError, TypeError):
        foreign = [_LISTING]
    else:
        foreign = [name for name, size in _files(folder).items() if written.get(name) != size]
    if foreign:
        raise InputError(
            f"{folder / min(foreign)} is in the way, and is not as `gridfas paper` wrote it, so it is left alone. "
            "Move it, or choose another folder."
        )


def folder_of(path: str | os.PathLike[str]) -> Path:
    """The absolute path of the results. Anything but a local path raises InputError."""
    if not isinstance(path, str | os.PathLike) or not (text := os.fspath(path)) or "\0" in text or is_remote(text):
        raise InputError(f"The results need a local folder, such as paper-results, not {shown(path)}.")
    return Path(location_of(path))


@contextmanager
def drafting(folder: Path) -> Iterator[Path]:
    """A place to write the results. They replace the earlier ones only once all are written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _refuse_foreign_files(folder)
        draft = Path(tempfile.mkdtemp(prefix=".draft-", dir=folder))
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another.") from None
    try:
        yield draft
        (draft / _LISTING).write_text(json.dumps(_files(draft)))
        _refuse_foreign_files(folder)
        for name in (*_NAMES, _LISTING):
            if os.path.lexists(folder / name):
                os.replace(folder / name, draft / f"old-{name}")
        for name in (_LISTING, *_NAMES):
            os.replace(draft / name, folder / name)
    except OSError as error:
        raise RunError(f"Cannot write the results to {folder}: {error}. Make room, or choose another.") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
