"""Read a process's `change`, such as "O + CO -> * + *"."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from gridfas.errors import suggest

_BOTH_WAYS = ("<->", "<=>", "↔", "⟷", "⇌", "⇄")
_ONE_WAY = ("->", "=>", "→", "⟶")
ARROW = re.compile(f"({'|'.join((*_BOTH_WAYS, *_ONE_WAY))})")
_SPACED_PLUS = re.compile(r"\s\+\s")
_MOST_PLUSES = 16  # on one side; a name may hold some, as "Na+" does


class Change(NamedTuple):
    """The species of one or two nodes, by number, before and after a process."""

    before: tuple[int, ...]
    after: tuple[int, ...]
    is_reversible: bool


def _readings(side: str, species: Sequence[str]) -> list[tuple[str, ...]]:
    """List each way to read one side of a change as one species or two."""
    pluses = [at for at, letter in enumerate(side) if letter == "+"]
    ways: list[tuple[str, ...]] = [(side,)]
    for at in pluses[:_MOST_PLUSES]:
        first = side[:at].strip()
        second = side[at + 1 :].strip()
        ways.append((first, second))
    return [way for way in ways if all(name in species for name in way)]


def _why_unreadable(side: str, species: Sequence[str]) -> str:
    """Say what is wrong with a side that cannot be read as one species or two."""
    parts = _SPACED_PLUS.split(side) if _SPACED_PLUS.search(side) else side.split("+")
    names = [part.strip() for part in parts]
    if "" in names:
        return f"a species is missing on one side. An empty node is a species too, such as '{species[0]}'"
    for name in names:
        if name in species:
            continue
        doubled = name[1:].strip()
        if name.startswith("2") and doubled in species:
            return f"unknown species '{name}'. Name each node, as in '{doubled} + {doubled}'"
        return f"unknown species '{name}'. {suggest(name, species)}"
    return f"'{side}' has {len(names)} nodes, but a process is on one node or on two neighbours"


def _read_side(side: str, species: Sequence[str]) -> tuple[int, ...]:
    """Return the numbers of the one or two species on one side of a change. Raises ValueError, with the reason."""
    readings = _readings(side, species)
    if not readings:
        raise ValueError(_why_unreadable(side, species))
    if len(readings) > 1:
        raise ValueError(f"'{side}' can be read in two ways. Put spaces around the + between two species")
    return tuple(species.index(name) for name in readings[0])


def read_change(text: str, species: Sequence[str]) -> Change:
    """Read a change between the given species. Raises ValueError, with the reason, if it is not one."""
    parts = ARROW.split(text)
    if len(parts) != 3:
        raise ValueError(f"its change needs one arrow, -> or <->, as in '{species[0]} -> {species[-1]}'")
    left, arrow, right = parts
    before = _read_side(left.strip(), species)
    after = _read_side(right.strip(), species)
    if len(before) != len(after):
        raise ValueError(
            f"the sides of '{text.strip()}' differ in length: {len(before)} and {len(after)}. Each side names the "
            "same nodes, in the same order; leave gases out"
        )
    if before == after:
        raise ValueError(f"'{text.strip()}' changes nothing")
    return Change(before, after, is_reversible=arrow in _BOTH_WAYS)
