"""Find a graph's nodes by the ids that a user writes."""

import unicodedata
from collections.abc import Mapping
from functools import cached_property

from gridfas.common.settings import shown
from gridfas.errors import InputError, suggest
from gridfas.geometry.graph.network import Network
from gridfas.inputs.cells import whole_number

_MOST_COMPARED = 20_000  # ids, when looking for the nearest to a wrong one

# For each name that a file gives to a node besides its id: the attribute that holds it, and the node's place. These are
# plain pairs, since a file may have millions.
Aliases = Mapping[str, tuple[str, int]]


class Names:
    """A graph with an index that gives each id's place, which is its rank among the ids.

    7 and "7" are the same id, since the keys of a TOML table are always text.
    """

    def __init__(self, network: Network, aliases: Aliases | None = None) -> None:
        self.network = network
        self._aliases = aliases or {}

    @cached_property
    def _places(self) -> dict[int | str | None, int]:
        """The place of each id."""
        return {name: place for place, name in enumerate(self.network.ids.tolist())}

    @property
    def _has_text_ids(self) -> bool:
        """Whether the ids are text, rather than whole numbers."""
        return self.network.ids.dtype.hasobject

    @property
    def has_marked_words(self) -> bool:
        """Whether some id starts as a comment does."""
        return self._has_text_ids and any(name.startswith(("#", "%")) for name in self.network.ids)

    def find(self, name: object) -> int | None:
        """Return the place of the node with this id, or None."""
        text = str(name)
        if not self._has_text_ids:
            return self._places.get(whole_number(text))
        if text in self._places:
            return self._places[text]
        return self._places.get(unicodedata.normalize("NFC", text))

    def place(self, name: object) -> int:
        """Return the place of the node with this id.

        Raises:
            InputError: If there is none, or the graph's file gives another node this name.
        """
        place = self.find(name)
        if str(name) in self._aliases:
            self._refuse_alias(name, place)
        if place is None:
            raise InputError(f"the graph has no node {shown(name)}. {self._hint(str(name))}")
        return place

    def _refuse_alias(self, name: object, place_by_id: int | None) -> None:
        """Refuse a name that a node has besides its id, unless it is also the id of that same node."""
        attribute, place = self._aliases[str(name)]
        if place == place_by_id:
            return
        found = f"{shown(name)} is the {attribute} of node {shown(self.network.name(place))}"
        fix = f'Set graph.names = "{attribute}" to know nodes by that attribute'
        if place_by_id is None:
            raise InputError(f"{found}, not an id. {fix}.")
        raise InputError(f"{found}, and the id of another. {fix}, or graph.names = false to keep the ids.")

    def _hint(self, name: str) -> str:
        """Return a sentence that offers the id nearest to a wrong one, or else gives the range of the ids."""
        ids = self.network.ids
        if self._has_text_ids and len(ids) <= _MOST_COMPARED:
            hint = suggest(name, ids)
            if hint.startswith("Did"):
                return hint
        first = self.network.name(0)
        last = self.network.name(len(ids) - 1)
        return f"Its ids run from {shown(first)} to {shown(last)}."
