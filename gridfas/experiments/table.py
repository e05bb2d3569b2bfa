"""Write an experiment's runs as a CSV table of their settings and speeds."""

import csv
import io

from gridfas.common.spreadsheets import cell
from gridfas.report.experiment_page import slowdowns
from gridfas.store.journal import Entry

_COUNTED = ("repeat", "tiles", "cores", "events", "phases", "tasks", "seconds")  # attributes of an entry
_DERIVED = ("events_per_second", "slowdown", "busy_share")


def as_csv(entries: list[Entry], keys: list[str]) -> bytes:
    """Return a table with a row for each finished run, whose first columns are the swept `keys`."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*map(cell, keys), *_COUNTED, *_DERIVED, "run"])
    for entry, slowdown in zip(entries, slowdowns(entries), strict=True):
        settings = [entry.settings.get(key) for key in keys]
        counted = [getattr(entry, name) for name in _COUNTED]
        events_per_second = entry.events / entry.seconds
        busy_share = entry.kernel_cpu / entry.seconds / entry.cores
        values = [*settings, *counted, events_per_second, slowdown, busy_share]
        writer.writerow([*map(cell, values), entry.run])
    return text.getvalue().encode()
