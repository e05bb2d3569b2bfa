"""What an edge list says of itself in the lines above its edges, as SNAP's and KONECT's files do."""

import re
from dataclasses import dataclass

from gridfas.common.settings import shown
from gridfas.errors import InputError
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
_MENTION = re.compile(r"(?<![\w/-])directed(?![\w/-]|\.\w| percolation| polymer)", re.IGNORECASE)
_TWO_MODES = re.compile(r"(?<![\w/-])(bipartite|two-mode|2-mode)(?![\w/-]|\.\w)", re.IGNORECASE)
_QUALITY = r"(?:(?:un)?directed|symmetri[sz]ed|bipartite|two-mode)"
_DENIAL = re.compile(
    rf"(?:\bno[tn]?|\bnever|n['\u2019]t)(?: an?| be| as)* {_QUALITY}"
    rf"|\b{_QUALITY}(?: graph| network)?\W{{1,3}}(?:no|false|none|0)(?= *+(?:$|[,;)]|\.$))",
    re.IGNORECASE,
)
_DENIED = "denied"  # stands in for a denial, so that no other pattern finds its words
_MADE_UNDIRECTED = re.compile(
    r"(?<!be )(?<!not )\b(?:(?:made|treated as|converted (?:from directed )?(?:in)?to) (?:an )?undirected"
    r"|symmetri[sz]ed(?! \w+ (?:is|in|at)\b))|^\W*+(?:treat as undirected|undirected(?:,| version\b))",
    re.IGNORECASE,
)
_RELATION = re.compile(r"cit(ed|ing|es|ation)|ref|similar|related|other|parent|child|next|previous|neighbo")
_THING = re.compile(r"(item|movie|film|product|book|paper|article|event|group|club|tag|song|track|artist|venue)s?(id)?")


@dataclass(frozen=True)
class Declared:
    """What holds for an edge list, by its own word or by the user's keys, which come first.

    Attributes:
        directed: Each edge works only from its source to its target.
        bipartite: Each of the two columns has its own ids.
        may_be_bipartite: A comment says that the graph is bipartite, but not how its sides are numbered.
        konect: The columns are KONECT's: the two ends, a weight and a time.
        doubt: The error to raise unless every edge is listed both ways, since the comments leave the direction open.
    """

    directed: bool
    bipartite: bool
    may_be_bipartite: bool
    konect: bool
    doubt: InputError | None


def _stated_direction(line: str) -> bool | None:
    """Return whether a line plainly says that the graph is directed or undirected, or None if it does neither."""
    if setting := _SETTING.search(line):
        return (setting[2].lower() in ("true", "yes", "1")) != bool(setting[1])
    if statement := _STATEMENT.match(_DENIAL.sub(_DENIED, line)):
        return not statement[1]
    return None


def _direction(table: Table, lines: list[tuple[int, str]]) -> tuple[bool, InputError | None]:
    """Return whether the lines make the graph directed, and the error that asks the user if they leave a doubt."""
    stated = next((said for _, line in lines if (said := _stated_direction(line)) is not None), None)
    claims = [(number, line, _DENIAL.sub(_DENIED, line)) for number, line in lines]
    conversions = [(number, line) for number, line, claim in claims if _MADE_UNDIRECTED.search(claim)]
    mentions = [(number, line) for number, line, claim in claims if _MENTION.search(claim)]
    if stated and conversions:
        number, line = conversions[0]
        meaning = "undirected"
    elif stated is None and mentions and not conversions:
        number, line = mentions[0]
        meaning = "directed"
    else:
        return bool(stated), None
    return True, table.error(
        number,
        f"{shown(line)} may mean that the graph is {meaning}. Set graph.directed = true if the edge a b lets "
        "only a influence b, and graph.directed = false if it works both ways.",
    )


def _mentions_two_modes(line: str) -> bool:
    return bool(_TWO_MODES.search(_DENIAL.sub(_DENIED, line))) and not re.search("project(ion|ed)", line.lower())


def declared_by(table: Table, graph: Graph) -> Declared:
    """Read the comments and titles of an edge list.

    Raises:
        InputError: If the edges come and go.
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
    doubt = None
    if directed is None and konect:
        directed = kind == "asym"
    elif directed is None:
        directed, doubt = _direction(table, lines)
    bipartite = kind == "bip" if graph.bipartite is None else graph.bipartite
    return Declared(
        directed=directed,
        bipartite=bipartite,
        may_be_bipartite=any(_mentions_two_modes(line) for _, line in lines),
        konect=bool(konect),
        doubt=doubt,
    )


def names_two_kinds(names: list[str]) -> bool:
    """Tell whether just one of the two ends is named as a thing, as in `userId,movieId` but not in `paper,cited`."""
    plain = [plain_name(name) for name in names]
    things = [thing[1] for name in plain if (thing := _THING.fullmatch(name))]
    if len(things) != 1:
        return False
    return not (all(things[0] in name for name in plain) or any(map(_RELATION.match, plain)))
