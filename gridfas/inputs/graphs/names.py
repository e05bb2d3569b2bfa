"""Find a graph's nodes by the ids that a user writes."""

import unicodedata
from collections.abc import Mapping
from functools import cached_property

from gridfas.common.settings import shown
from gridfas.errors import InputError, suggest
from gridfas.geometry.graph.network import Network
from gridfas.inputs.cells import whole_number

_MOST_COMPARED = 20_000  # ids, when looking for the nearest to a wrong one

Aliases = Mapping[str, tuple[str, int]]  # for a name that is not used as an id: its attribute, and its node's place


class Names:
    """A graph with an index of its ids. 7 and "7" are the same, since the keys of a TOML table are always text."""

    def __init__(self, network: Network, aliases: Aliases | None = None) -> None:
        self.network, self._aliases = network, aliases or {}

    @cached_property
    def _places(self) -> dict[int | str | None, int]:
        return {name: place for place, name in enumerate(self.network.ids.tolist())}

    @property
    def has_marked_words(self) -> bool:
        """Whether some id starts as a comment does."""
        return self.network.ids.dtype.hasobject and any(name.startswith(("#", "%")) for name in self.network.ids)

    def find(self, name: object) -> int | None:
        """Return the place of the node with this id, or None."""
        if not self.network.ids.dtype.hasobject:
            return self._places.get(whole_number(str(name)))
        return self._places.get(str(name), self._places.get(unicodedata.normalize("NFC", str(name))))

    def place(self, name: object) -> int:
        """Return the place of the node with this id.

        Raises:
            InputError: If there is none, or the graph's file gives another node this name.
        """
        place = self.find(name)
        attribute, named = self._aliases.get(str(name), ("", place))
        if named is not None and named != place:
            found = f"{shown(name)} is the {attribute} of node {shown(self.network.name(named))}"
            fix = f'Set graph.names = "{attribute}" to know nodes by that attribute'
            if place is None:
                raise InputError(f"{found}, not an id. {fix}.")
            raise InputError(f"{found}, and the id of another. {fix}, or graph.names = false to keep the ids.")
        if place is None:
            raise InputError(f"the graph has no node {shown(name)}. {self._hint(str(name))}")
        return place

    def _hint(self, name: str) -> str:
        ids = self.network.ids
        if ids.dtype.hasobject and len(ids) <= _MOST_COMPARED and (hint := suggest(name, ids)).startswith("Did"):
            return hint
        first, last = (shown(self.network.name(place)) for place in (0, len(ids) - 1))
        return f"Its ids run from {first} to {last}."
