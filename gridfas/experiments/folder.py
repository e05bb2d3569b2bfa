"""An experiment's folder: the journal of its finished runs, their curves, and its table."""

import csv
import io
import os
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

from gridfas.common.files import write_whole
from gridfas.common.spreadsheets import cell
from gridfas.errors import InputError
from gridfas.experiments.cases import Case
from gridfas.experiments.results import Curves, load_curves, save_curves
from gridfas.report.experiment_page import slowdowns
from gridfas.store import journal
from gridfas.store.journal import Entry

TABLE, REPORT, _CURVES = "results.csv", "report.html", "curves"
_SAVE_SECONDS, _SAVE_SHARE = 1.0, 0.05  # at least this long between saves, and at most this share of the time


def _table(entries: list[Entry], keys: list[str]) -> bytes:
    text, plain = io.StringIO(), ("repeat", "tiles", "cores", "events", "phases", "tasks", "seconds")
    writer = csv.writer(text)
    writer.writerow([*map(cell, keys), *plain, "events_per_second", "slowdown", "busy_share", "run"])
    for entry, slowdown in zip(entries, slowdowns(entries), strict=True):
        derived = (entry.events / entry.seconds, slowdown, entry.kernel_cpu / entry.seconds / entry.cores)
        values = (*(entry.settings.get(key) for key in keys), *(getattr(entry, name) for name in plain), *derived)
        writer.writerow([*map(cell, values), entry.run])
    return text.getvalue().encode()


def _known_fault(entry: Entry, case: Case) -> str | None:
    """Name the release that did a run and say what it got wrong in such a run, or return None if it got it right."""
    faults = [correction.fault for correction in case.corrections if entry.release in correction.releases]
    was_one_task = entry.tasks == 1
    if entry.release == "0.2.0" and case.workflow.graph and was_one_task:
        faults.append("a sweep put a graph's initial values on the wrong nodes, and summed over them in another order")
    return f"gridfas {entry.release}, where {faults[0]}" if faults else None


def _earlier_entries(path: Path, overwrite: bool) -> list[Entry]:
    if (path / journal.NAME).is_file():
        return [] if overwrite else journal.read(path)
    if os.path.lexists(path) and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} exists and is not an experiment's folder, so it is left alone. Choose another.")
    return []


class Folder:
    """What is known of the `runs` of an experiment, kept on disk as it comes.

    Attributes:
        done: The entries of the runs that need not be done again, by name.
        curves: By the name of a case.
        outdated: How many earlier runs were dropped, since a file or code that they read may have changed.
        corrected: How many were dropped since the release that did them had a fault, by what that fault did.
    """

    def __init__(self, path: Path, runs: dict[str, tuple[Case, int]], keys: list[str], overwrite: bool) -> None:
        self.path, self._runs, self._keys = path, runs, keys
        self._earlier = {entry.run: entry for entry in _earlier_entries(path, overwrite)}
        self.done: dict[str, Entry] = {}
        self.curves: dict[str, Curves] = {}
        self.outdated = 0
        self.corrected: Counter[str] = Counter()
        self._has_new_runs = False
        self._next_save = 0.0

    def _curves_file(self, run: str) -> Path:
        return self.path / _CURVES / f"{Path(run).name}.npz"

    def take_over(self, on_any_cluster: bool) -> None:
        """Find the runs that were done before. Unless they are timed, it does not matter which workers did them."""
        by_case = {entry.case: entry for entry in self._earlier.values() if on_any_cluster}
        for run, (case, _) in self._runs.items():
            if not (entry := self._earlier.get(run) or by_case.get(case.identity)):
                continue
            curves = load_curves(self._curves_file(entry.run)) if entry.case else None
            if entry.inputs != case.inputs or entry.case not in ("", case.identity):
                self.outdated += 1
            elif fault := _known_fault(entry, case):
                self.corrected[fault] += 1
            elif curves is not None or not entry.case:  # the first release kept no curves
                self.done[run] = replace(entry, settings=case.settings, physics=case.physics)
                self.curves |= {} if curves is None else {case.name: curves}
                continue
            self._earlier.pop(entry.run, None)

    def claim(self) -> None:
        """Make sure that the folder can be written to. What it holds stays until a new run has ended."""
        path = self.path / journal.NAME
        write_whole(path, path.read_bytes() if path.is_file() else journal.dump([]))

    def add(self, entry: Entry, curves: Curves) -> None:
        """Keep a finished run."""
        if not self._has_new_runs:  # the journal must forget the runs that are replaced before their curves are
            self.save()
            self._has_new_runs = True
            self._next_save = 0.0
        save_curves(self._curves_file(entry.run), curves)
        self.done[entry.run], self.curves[self._runs[entry.run][0].name] = entry, curves
        if time.monotonic() >= self._next_save:
            self.save()

    @property
    def entries(self) -> list[Entry]:
        """Of the runs that are done, in the order of the design."""
        return [self.done[run] for run in self._runs if run in self.done]

    @property
    def done_cases(self) -> list[Case]:
        return [self._runs[run][0] for run in self.done]

    def save_new_runs(self) -> None:
        """Save, unless no run has ended: then the folder stays as it was found."""
        if self._has_new_runs:
            self.save()

    def save(self) -> None:
        """Write the journal, with any runs of an earlier design, and the table."""
        began, entries = time.monotonic(), self.entries
        everything = self._earlier | {entry.run: entry for entry in entries}
        write_whole(self.path / journal.NAME, journal.dump(list(everything.values())))
        if entries:
            write_whole(self.path / TABLE, _table(entries, self._keys))
        self._next_save = began + max(_SAVE_SECONDS, (time.monotonic() - began) / _SAVE_SHARE)

    def finish(self) -> None:
        """Forget the runs that are no part of this design."""
        dropped, self._earlier = self._earlier.keys() - {entry.run for entry in self.entries}, {}
        self.save()
        if not self.entries:
            (self.path / TABLE).unlink(missing_ok=True)
        for run in dropped:
            self._curves_file(run).unlink(missing_ok=True)
