"""`gridfas report`: which page to write, and where."""

from pathlib import Path

from gridfas.common.files import is_remote, location_of
from gridfas.errors import InputError
from gridfas.report.experiment_page import write_experiment_report
from gridfas.report.run_page import write_run_report
from gridfas.store import journal
from gridfas.store.backend import StoreError


def write_report(store: str, out: str | None) -> Path:
    """Write the report of a store or an experiment's folder, to `out` or beside it. Returns its path."""
    location = location_of(store)
    folder = Path(Path(location).name if is_remote(location) else location)
    is_experiment = not is_remote(location) and (folder / journal.NAME).is_file()
    default = folder / "report.html" if is_experiment else folder.with_name(f"{folder.name.removesuffix('.zarr')}.html")
    path = Path(location_of(out or default))
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out must name an .html file, not {out}.")
    try:
        write_experiment_report(folder, path) if is_experiment else write_run_report(location, path)
    except StoreError as error:
        raise InputError(str(error)) from None
    return path
