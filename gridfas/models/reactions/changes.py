"""Read a process's `change`, such as "O + CO -> * + *"."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from gridfas.errors import suggest

_BOTH_WAYS = ("<->", "<=>", "↔", "⟷", "⇌", "⇄")
_ONE_WAY = ("->", "=>", "→", "⟶")
ARROW = re.compile(f"({'|'.join((*_BOTH_WAYS, *_ONE_WAY))})")
_MOST_PLUSES = 16  # on one side; a name may hold some, as "Na+" does


class Change(NamedTuple):
    """The species of one or two nodes, by number, before and after a process."""

    before: tuple[int, ...]
    after: tuple[int, ...]
    is_reversible: bool


def _readings(side: str, species: Sequence[str]) -> list[tuple[str, ...]]:
    """Each way to read a side as one species or two."""
    cuts = [at for at, letter in enumerate(side) if letter == "+"][:_MOST_PLUSES]
    ways = [(side,), *((side[:at].strip(), side[at + 1 :].strip()) for at in cuts)]
    return [way for way in ways if all(name in species for name in way)]


def _side(side: str, species: Sequence[str]) -> tuple[int, ...]:
    readings = _readings(side := side.strip(), species)
    if len(readings) == 1:
        return tuple(map(species.index, readings[0]))
    if readings:
        raise ValueError(f"'{side}' can be read in two ways. Put spaces around the + between two species")
    names = [name.strip() for name in re.split(r"\s\+\s" if re.search(r"\s\+\s", side) else r"\+", side)]
    if "" in names:
        raise ValueError(f"a species is missing on one side. An empty node is a species too, such as '{species[0]}'")
    if unknown := next((name for name in names if name not in species), None):
        twice = unknown[1:].strip()
        if unknown[0] == "2" and twice in species:
            raise ValueError(f"unknown species '{unknown}'. Name each node, as in '{twice} + {twice}'")
        raise ValueError(f"unknown species '{unknown}'. {suggest(unknown, species)}")
    raise ValueError(f"'{side}' has {len(names)} nodes, but a process is on one node or on two neighbours")


def read_change(text: str, species: Sequence[str]) -> Change:
    """Read a change between the given species. Raises ValueError, with the reason, if it is not one."""
    parts = ARROW.split(text)
    if len(parts) != 3:
        raise ValueError(f"its change needs one arrow, -> or <->, as in '{species[0]} -> {species[-1]}'")
    before, after = _side(parts[0], species), _side(parts[2], species)
    if len(before) != len(after):
        raise ValueError(
            f"the sides of '{text.strip()}' differ in length: {len(before)} and {len(after)}. Each side names the "
            "same nodes, in the same order; leave gases out"
        )
    if before == after:
        raise ValueError(f"'{text.strip()}' changes nothing")
    return Change(before, after, parts[1] in _BOTH_WAYS)
