"""The command `gridfas export`, which chooses the format and leaves nothing half written."""

import logging
import os
import re
import tempfile
from pathlib import Path

from gridfas.common.files import is_remote, location_of, replace_together
from gridfas.errors import InputError, RunError
from gridfas.exports.netcdf import write_netcdf
from gridfas.exports.paraview import write_paraview
from gridfas.exports.results import StoredResults, open_results
from gridfas.exports.table import write_csv
from gridfas.store.backend import StoreError

log = logging.getLogger("gridfas")

_SINGLE_FILE_WRITERS = {".nc": write_netcdf, ".csv": write_csv}
_PARAVIEW = ".pvd"
_PART_NAME = re.compile(r"state-\d+-\d+\.vt[ip]")


def _parts_folder(path: Path) -> Path | None:
    """Return the folder for the parts that the file `path` lists, or None if its format has no parts."""
    if path.suffix.lower() == _PARAVIEW:
        return path.with_name(f"{path.stem}_states")
    return None


def _holds_only_parts(folder: Path) -> bool:
    """Return whether `folder` is a folder with nothing in it but the parts of an earlier export."""
    return folder.is_dir() and all(_PART_NAME.fullmatch(name) for name in os.listdir(folder))


def _check_destination(path: Path, results: StoredResults, overwrite: bool) -> None:
    """Raise InputError unless an export may be written to `path`.

    It may not lie in a run's store, though it may in an experiment's folder. It replaces a file or an earlier export's
    parts only with `overwrite`, and never any other folder.
    """
    if path.is_relative_to(results.location) and not results.is_sweep:
        raise InputError(f"{path} is inside the store. Choose a place beside it.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    targets = [path]
    parts = _parts_folder(path)
    if parts is not None:
        if os.path.lexists(parts) and not _holds_only_parts(parts):
            raise InputError(f"{parts} exists and is not from an export, so it is left alone. Choose another name.")
        targets.append(parts)
    for target in targets:
        if os.path.lexists(target) and not overwrite:
            raise InputError(f"{target} already exists. Use --overwrite to replace it, or choose another name.")


def _write_then_move(results: StoredResults, path: Path) -> None:
    """Write the export into a temporary folder beside `path`, and move it into place once it is whole."""
    suffix = path.suffix.lower()
    parts = _parts_folder(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(suffix=".partial", prefix=".", dir=path.parent) as drafts:
        draft = Path(drafts) / f"draft{suffix}"
        if parts is None:
            _SINGLE_FILE_WRITERS[suffix](results, draft)
            os.replace(draft, path)
        else:
            draft_parts = Path(drafts) / "parts"
            write_paraview(results, draft, draft_parts, parts.name)
            replace_together({parts: draft_parts, path: draft})


def export(store: str, out: str, overwrite: bool = False) -> Path:
    """Write the dataset of a run or an experiment to the file `out`, whose ending picks the format.

    Returns:
        The file's path. The parts of a .pvd file lie beside it, in a folder whose name ends in _states.

    Raises:
        InputError: If the store, the format or the place will not do. Nothing was changed.
        RunError: If the store is damaged.
    """
    path = Path(location_of(out))
    if is_remote(out) or path.suffix.lower() not in (*_SINGLE_FILE_WRITERS, _PARAVIEW):
        raise InputError(
            f"Name a local file that ends in .nc (NetCDF), .csv (time series) or .pvd (ParaView), not {out}."
        )
    try:
        results = open_results(store)
        _check_destination(path, results, overwrite)
        if not results.dataset.attrs.get("complete", True):
            log.warning("The run is not complete. It is exported up to its last checkpoint.")
        _write_then_move(results, path)
    except StoreError as error:
        raise InputError(str(error)) from None
    except RunError:
        raise  # it is a RuntimeError too, but says that the store is damaged
    except (OSError, RuntimeError) as error:  # NetCDF's library reports a full disk as a RuntimeError
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write {path}: {reason}.") from None
    return path
