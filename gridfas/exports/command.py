"""`gridfas export`: which format to write, and how to leave nothing half written."""

import logging
import os
import re
import shutil
import tempfile
from pathlib import Path

from gridfas.common.files import is_remote, location_of
from gridfas.errors import InputError, RunError
from gridfas.exports.netcdf import write_netcdf
from gridfas.exports.paraview import write_paraview
from gridfas.exports.reading import Source
from gridfas.exports.table import write_csv
from gridfas.store.backend import StoreError

log = logging.getLogger("gridfas")

_WRITERS = {".nc": write_netcdf, ".csv": write_csv}
_PARAVIEW = ".pvd"
_PART = re.compile(r"state-\d+-\d+\.vt[ip]")


def _refuse_replacing(path: Path, parts: Path | None, source: Source, overwrite: bool) -> None:
    if path.is_relative_to(source.location) and not source.is_sweep:
        raise InputError(f"{path} is inside the store. Choose a place beside it.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    if parts and os.path.lexists(parts) and not (parts.is_dir() and all(map(_PART.fullmatch, os.listdir(parts)))):
        raise InputError(f"{parts} exists and is not from an export, so it is left alone. Choose another name.")
    if not overwrite and (taken := next((each for each in (path, parts) if each and os.path.lexists(each)), None)):
        raise InputError(f"{taken} already exists. Use --overwrite to replace it, or choose another name.")


def export(store: str, out: str, overwrite: bool = False) -> Path:
    """Write the dataset of a run or an experiment to the file `out`, whose ending picks the format.

    Returns:
        The file's path. The parts of a .pvd file lie beside it, in a folder whose name ends in _states.

    Raises:
        InputError: If the store, the format or the place will not do. Nothing was changed.
        RunError: If the store is damaged.
    """
    path = Path(location_of(out))
    if is_remote(out) or (suffix := path.suffix.lower()) not in (*_WRITERS, _PARAVIEW):
        raise InputError(
            f"Name a local file that ends in .nc (NetCDF), .csv (time series) or .pvd (ParaView), not {out}."
        )
    parts = path.with_name(f"{path.stem}_states") if suffix == _PARAVIEW else None
    try:
        source = Source.open(store)
        _refuse_replacing(path, parts, source, overwrite)
        if not source.dataset.attrs.get("complete", True):
            log.warning("The run is not complete. It is exported up to its last checkpoint.")
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(".partial", ".", path.parent) as drafts:
            draft = Path(drafts) / f"draft{suffix}"
            if parts:
                write_paraview(source, draft, Path(drafts) / "parts", parts.name)
                shutil.rmtree(parts, ignore_errors=True)
                (Path(drafts) / "parts").rename(parts)
            else:
                _WRITERS[suffix](source, draft)
            os.replace(draft, path)
    except StoreError as error:
        raise InputError(str(error)) from None
    except RunError:
        raise
    except (OSError, RuntimeError) as error:  # NetCDF's library reports a full disk as a RuntimeError
        raise InputError(f"Cannot write {path}: {getattr(error, 'strerror', None) or error}.") from None
    return path
