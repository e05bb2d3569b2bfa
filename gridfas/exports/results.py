"""Open what is to be exported: the dataset of a run or of an experiment."""

import json
from dataclasses import dataclass
from pathlib import Path

import xarray

from gridfas.common.files import is_remote, location_of
from gridfas.exports.domains import DomainExport, domain_export
from gridfas.store import journal
from gridfas.store.reader import open_dataset


@dataclass(frozen=True)
class StoredResults:
    """A dataset to export.

    Attributes:
        location: The run's store, or the experiment's folder.
        dataset: Its variables, not yet read.
        domain: The exporter of a run's nodes. It is None for an experiment, whose dataset holds no states.
    """

    location: str
    dataset: xarray.Dataset
    domain: DomainExport | None

    @property
    def is_sweep(self) -> bool:
        """Whether the dataset is an experiment's."""
        return self.domain is None

    @property
    def swept_keys(self) -> list[str]:
        """The workflow keys that an experiment varies, which are the first dimensions of its variables."""
        if self.is_sweep:
            return json.loads(self.dataset.attrs["swept"])
        return []

    def is_by_node(self, variable: xarray.DataArray) -> bool:
        """Return whether a variable has a value for each node."""
        if self.is_sweep:
            return False
        first_node_axis = self.dataset.lst.dims[1]
        return first_node_axis in variable.dims


def open_results(store: str) -> StoredResults:
    """Open a run's store, an experiment's folder, or the dataset within such a folder."""
    location = location_of(store)
    if not is_remote(location):
        folder = Path(location)
        if folder.name == journal.RESULTS:
            folder = folder.parent
        if (folder / journal.NAME).is_file():
            return StoredResults(str(folder), journal.read_results(folder), domain=None)
    dataset = open_dataset(location)
    return StoredResults(location, dataset, domain_export(location, dataset))
