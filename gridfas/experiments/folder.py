"""An experiment's folder, which keeps the journal of its finished runs, their curves, and its table."""

import os
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from gridfas.common.files import write_whole
from gridfas.compat.corrections import fault_of_sweep_run
from gridfas.errors import InputError
from gridfas.experiments.cases import Case
from gridfas.experiments.curves import Curves, load_curves, save_curves
from gridfas.experiments.table import as_csv
from gridfas.store import journal
from gridfas.store.journal import Entry

TABLE = "results.csv"
REPORT = "report.html"
_CURVES = "curves"
_SAVE_SECONDS = 1.0  # the least time between two saves
_SAVE_SHARE = 0.05  # the most of the time that saving may take


class PlannedRun(NamedTuple):
    """One run that an experiment asks for: a case, and which of its repeats this is."""

    case: Case
    repeat: int


def _earlier_entries(path: Path, overwrite: bool) -> list[Entry]:
    """Return the runs that a folder already holds. Raises InputError if it is in use for something else."""
    if (path / journal.NAME).is_file():
        if overwrite:
            return []
        return journal.read(path)
    is_empty_folder = path.is_dir() and not any(path.iterdir())
    if os.path.lexists(path) and not is_empty_folder:
        raise InputError(f"{path} exists and is not an experiment's folder, so it is left alone. Choose another.")
    return []


class Folder:
    """Keeps track of which runs of an experiment are done, and saves that to disk as they end.

    Args:
        path: The folder.
        runs: The runs that the experiment asks for, by name.
        keys: The keys that are swept.
        overwrite: Whether to do without the runs that the folder already holds.

    Attributes:
        done: The entries of the runs that need not be done again, by name.
        curves: The curves of the cases that are done, by the name of the case.
        outdated: How many earlier runs were dropped, since a file or code that they read may have changed.
        corrected: How many were dropped since the release that did them had a fault, by what that fault did.
    """

    def __init__(self, path: Path, runs: dict[str, PlannedRun], keys: list[str], overwrite: bool) -> None:
        self.path = path
        self._runs = runs
        self._keys = keys
        self._earlier = {entry.run: entry for entry in _earlier_entries(path, overwrite)}
        self.done: dict[str, Entry] = {}
        self.curves: dict[str, Curves] = {}
        self.outdated = 0
        self.corrected: Counter[str] = Counter()
        self._has_new_runs = False
        self._next_save = 0.0

    def _curves_file(self, run: str) -> Path:
        """Return the file of a run's curves, which lies inside the folder whatever the journal calls the run."""
        return self.path / _CURVES / f"{Path(run).name}.npz"

    def take_over(self, on_any_cluster: bool) -> None:
        """Count the runs that were done before as done, if their results still hold.

        Args:
            on_any_cluster: Whether to accept a run that was done on other workers, and so has another name.
        """
        by_identity = {}
        if on_any_cluster:
            by_identity = {entry.case: entry for entry in self._earlier.values()}
        for run, (case, _) in self._runs.items():
            entry = self._earlier.get(run) or by_identity.get(case.identity)
            if entry and not self._reuse(run, case, entry):
                self._earlier.pop(entry.run, None)

    def _reuse(self, run: str, case: Case, entry: Entry) -> bool:
        """Take an earlier entry as the result of a run, and return True, or note why it cannot be and return False."""
        is_from_first_release = not entry.case  # which kept no identity and no curves
        is_same_case = is_from_first_release or entry.case == case.identity
        if entry.inputs != case.inputs or not is_same_case:
            self.outdated += 1
            return False
        if fault := fault_of_sweep_run(entry, case.workflow, case.corrections):
            self.corrected[fault] += 1
            return False
        if not is_from_first_release:
            curves = load_curves(self._curves_file(entry.run))
            if curves is None:
                return False
            self.curves[case.name] = curves
        self.done[run] = replace(entry, settings=case.settings, physics=case.physics)
        return True

    def claim(self) -> None:
        """Make sure that the folder can be written to. What it holds stays until a new run has ended."""
        path = self.path / journal.NAME
        content = path.read_bytes() if path.is_file() else journal.dump([])
        write_whole(path, content)

    def add(self, entry: Entry, curves: Curves) -> None:
        """Keep a finished run. Its curves are written at once, and the journal whenever a save is due."""
        if not self._has_new_runs:  # the journal must forget the runs that are replaced before their curves are
            self.save()
            self._has_new_runs = True
            self._next_save = 0.0
        save_curves(self._curves_file(entry.run), curves)
        self.done[entry.run] = entry
        self.curves[self._runs[entry.run].case.name] = curves
        if time.monotonic() >= self._next_save:
            self.save()

    @property
    def entries(self) -> list[Entry]:
        """The entries of the runs that are done, in the order of the design."""
        return [self.done[run] for run in self._runs if run in self.done]

    @property
    def done_cases(self) -> list[Case]:
        """The case of each run that is done."""
        return [self._runs[run].case for run in self.done]

    def save_new_runs(self) -> None:
        """Save, unless no run has ended: then the folder stays as it was found."""
        if self._has_new_runs:
            self.save()

    def save(self) -> None:
        """Write the journal, with any runs of an earlier design, and the table."""
        began = time.monotonic()
        entries = self.entries
        everything = self._earlier | {entry.run: entry for entry in entries}
        write_whole(self.path / journal.NAME, journal.dump(list(everything.values())))
        if entries:
            write_whole(self.path / TABLE, as_csv(entries, self._keys))
        seconds = time.monotonic() - began
        self._next_save = began + max(_SAVE_SECONDS, seconds / _SAVE_SHARE)

    def finish(self) -> None:
        """Save, and forget the earlier runs that are no part of this design."""
        dropped = self._earlier.keys() - {entry.run for entry in self.entries}
        self._earlier = {}
        self.save()
        for run in dropped:
            self._curves_file(run).unlink(missing_ok=True)
