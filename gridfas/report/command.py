"""The command `gridfas report`, which chooses the page to write and its path."""

from pathlib import Path

from gridfas.common.files import is_remote, location_of
from gridfas.errors import InputError
from gridfas.report.experiment_page import write_experiment_report
from gridfas.report.run_page import write_run_report
from gridfas.store import journal
from gridfas.store.backend import StoreError


def _is_experiment(location: str) -> bool:
    """Return whether `location` is an experiment's folder, which is always local, and not a run's store."""
    return not is_remote(location) and (Path(location) / journal.NAME).is_file()


def _default_path(location: str) -> Path:
    """Return where a report goes: into an experiment's folder, beside a local store, or here for a remote one."""
    folder = Path(location)
    if _is_experiment(location):
        return folder / "report.html"
    name = folder.name.removesuffix(".zarr") + ".html"
    if is_remote(location):
        return Path(name)
    return folder.with_name(name)


def write_report(store: str, out: str | None) -> Path:
    """Write the report of a run's store or an experiment's folder, to `out` if it is given, and return its path."""
    location = location_of(store)
    path = Path(location_of(out or _default_path(location)))
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out must name an .html file, not {out}.")
    try:
        if _is_experiment(location):
            write_experiment_report(Path(location), path)
        else:
            write_run_report(location, path)
    except StoreError as error:
        raise InputError(str(error)) from None
    return path
