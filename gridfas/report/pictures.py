"""The interface through which a run's report draws whatever depends on the kind of domain."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from gridfas.report.page import Page

if TYPE_CHECKING:
    from xarray import Dataset

MOST_PANELS = 4  # saved states or surfaces of clocks that are shown side by side


class DomainPictures(ABC):
    """Draws the clocks and states of one run. There is a subclass for lattices, for crystals and for graphs.

    Attributes:
        store: The location of the run's store.
        dataset: The run's dataset, which is read only as far as it is drawn.
    """

    def __init__(self, store: str, dataset: "Dataset") -> None:
        self.store = store
        self.dataset = dataset

    @abstractmethod
    def add_tilings(self, page: Page) -> None:
        """Add a section on how the nodes are cut into tiles, if the workflow does not say it all."""

    @abstractmethod
    def add_clocks(self, page: Page) -> None:
        """Add a figure of the clocks after the first saved phases. At least one must have been saved."""

    @abstractmethod
    def add_states(self, page: Page, name: str) -> None:
        """Add a figure of a few saved states of the field `name`. At least one must have been saved."""

    @abstractmethod
    def add_film(self, page: Page, name: str, most_bytes: int) -> None:
        """Add a film of the saved states of the field `name`, whose pictures take up to `most_bytes`."""

    def add_own_observables(self, page: Page) -> list[str]:
        """Add the observables that have a special figure on this kind of domain, and return their names."""
        return []
