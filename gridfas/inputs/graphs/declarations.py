"""What an edge list says of itself in the lines above its edges, as SNAP's and KONECT's files do."""

import re
from dataclasses import dataclass

from gridfas.common.settings import shown
from gridfas.inputs.cells import plain_name
from gridfas.inputs.tables import Table
from gridfas.workflow.graph import Graph

_KONECT = re.compile(r"%+\s*(sym|asym|bip)(?:\s+([a-z]+)\b.*)?", re.IGNORECASE)
_SETTING = re.compile(r"\b(un)?directed\W{0,3}[:=]\W{0,3}(true|yes|1|false|no|0)\b", re.IGNORECASE)
_STATEMENT = re.compile(
    r"\W*+(?:(?:this is )?an? |(?:graph |network )?type\W++)?(?:(?:un)?weighted,? )?(un)?directed"
    r"(?:,? (?:un)?weighted)?(?:\W*+$| (?:\w++ )?(?:graph|network|multigraph)\b)",
    re.IGNORECASE,
)
_MENTION = re.compile(r"(?<![\w/-])(?<!not )(?<!non )directed(?![\w/-]|\.\w)", re.IGNORECASE)
_TWO_MODES = re.compile(r"(?<![\w/-])(?<!not )(bipartite|two-mode|2-mode)(?![\w/-]|\.\w)", re.IGNORECASE)
_THING = re.compile(r"(item|movie|film|product|book|paper|article|event|group|club|tag|song|track|artist|venue)s?(id)?")


@dataclass(frozen=True)
class Declared:
    """What holds for an edge list, by its own word or by the user's keys, which come first.

    Attributes:
        directed: None if nothing says so.
        bipartite: Each of the two columns has its own ids.
        may_be_bipartite: A comment says that the graph is bipartite, but not how its sides are numbered.
        konect: The columns are KONECT's: the two ends, a weight and a time.
    """

    directed: bool | None
    bipartite: bool
    may_be_bipartite: bool
    konect: bool


def _direction(table: Table, lines: list[tuple[int, str]]) -> bool | None:
    for _, line in lines:
        if setting := _SETTING.search(line):
            return (setting[2].lower() in ("true", "yes", "1")) != bool(setting[1])
        if statement := _STATEMENT.match(line):
            return not statement[1]
    for number, line in lines:
        if _MENTION.search(line):
            raise table.error(
                number,
                f"{shown(line)} may mean that the graph is directed. Set graph.directed = true if the edge a b lets "
                "only a influence b, and graph.directed = false if it works both ways.",
            )
    return None


def declared_by(table: Table, graph: Graph) -> Declared:
    """Read the comments and titles of an edge list.

    Raises:
        InputError: If they speak of direction without settling it, or the edges come and go.
    """
    titles = table.above[: -1 if table.header else None]
    lines = sorted([*table.opening_comments(), *((line, " ".join(cells)) for line, cells in titles)])
    lines = [(number, line[:500]) for number, line in lines]
    konect = next(((number, match) for number, line in lines if (match := _KONECT.fullmatch(line))), None)
    kind = konect[1][1].lower() if konect else ""
    if konect and konect[1][2] == "dynamic" and graph.weight is None:
        raise table.error(
            konect[0],
            "in a dynamic network, column 3 adds or removes an edge, but a graph here is fixed. "
            "Set graph.weight = false to keep every edge that ever existed.",
        )
    directed = graph.directed
    if directed is None:
        directed = kind == "asym" if konect else _direction(table, lines)
    bipartite = kind == "bip" if graph.bipartite is None else graph.bipartite
    return Declared(directed, bipartite, any(_TWO_MODES.search(line) for _, line in lines), bool(konect))


def names_two_kinds(names: list[str]) -> bool:
    """Tell whether just one of the names of the two ends is that of a thing, as in `userId,movieId`."""
    things = [bool(_THING.fullmatch(plain_name(name))) for name in names]
    return any(things) and not all(things)
