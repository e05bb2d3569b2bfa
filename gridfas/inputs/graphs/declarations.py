"""Read what an edge list says of itself in the lines above its edges, as files from SNAP and KONECT do.

SNAP and KONECT are archives of networks. A KONECT file begins with a line such as `% asym positive`.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.cells import plain_name
from gridfas.inputs.table_text import Line
from gridfas.inputs.tables import Table
from gridfas.workflow.graph import Graph

_LONGEST_LINE = 500  # in characters; the rest is not searched
_KONECT = re.compile(r"%+\s*(?P<kind>sym|asym|bip)(?:\s+(?P<weights>[a-z]+)\b.*)?", re.IGNORECASE)
_SETTING = re.compile(r"\b(?P<un>un)?directed\W{0,3}[:=]\W{0,3}(?P<value>true|yes|1|false|no|0)\b", re.IGNORECASE)
_STATEMENT = re.compile(
    r"\W*+(?:(?:this is )?an? |(?:graph |network )?type\W++)?(?:(?:un)?weighted,? )?(?P<un>un)?directed"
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
_MADE_UNDIRECTED = re.compile(
    r"(?<!be )(?<!not )\b(?:(?:made|treated as|converted (?:from directed )?(?:in)?to) (?:an )?undirected"
    r"|symmetri[sz]ed(?! \w+ (?:is|in|at)\b))|^\W*+(?:treat as undirected|undirected(?:,| version\b))",
    re.IGNORECASE,
)
_SAID_TO_BE_DIRECTED = re.compile(r"\b(?:is|are) directed\b", re.IGNORECASE)
_RELATION = re.compile(r"cit(ed|ing|es|ation)|ref(erence|s?(id)?$)|similar|related|other|next|previous|neighbo")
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


class _DeclaredDirection(NamedTuple):
    """Whether a graph is directed, and the error that asks the user if that is in doubt."""

    directed: bool
    doubt: InputError | None = None


def _without_denials(text: str) -> str:
    """Replace each denial, such as `not directed`, by a neutral word, so that no other pattern finds its words."""
    return _DENIAL.sub("denied", text)


def _stated_direction(lines: list[Line]) -> bool | None:
    """Return whether the graph is directed, by the first line that plainly says, or None if no line does."""
    for line in lines:
        if setting := _SETTING.search(line.text):
            is_set = setting["value"].lower() in ("true", "yes", "1")
            return not is_set if setting["un"] else is_set
        if statement := _STATEMENT.match(_without_denials(line.text)):
            return not statement["un"]
    return None


def _first_claim(lines: list[Line], pattern: re.Pattern[str]) -> Line | None:
    """Return the first line that holds the pattern without denying it, or None."""
    for line in lines:
        if pattern.search(_without_denials(line.text)):
            return line
    return None


def _doubt_of_direction(table: Table, line: Line, meaning: str) -> InputError:
    """Make the error that asks for the direction, since a line may mean that the graph is `meaning`."""
    return table.error(
        line.number,
        f"{shown(line.text)} may mean that the graph is {meaning}. Set graph.directed = true if the edge a b lets "
        "only a influence b, and graph.directed = false if it works both ways.",
    )


def _direction_in(table: Table, lines: list[Line]) -> _DeclaredDirection:
    """Return the direction that the lines give the graph. It is in doubt if they contradict or only hint at it."""
    stated = _stated_direction(lines)
    conversion = _first_claim(lines, _MADE_UNDIRECTED)
    mention = _first_claim(lines, _MENTION)
    is_said_to_be_directed = stated
    if stated is None:
        is_said_to_be_directed = _first_claim(lines, _SAID_TO_BE_DIRECTED) is not None
    if is_said_to_be_directed and conversion:
        return _DeclaredDirection(directed=True, doubt=_doubt_of_direction(table, conversion, "undirected"))
    if stated is None and mention and not conversion:
        return _DeclaredDirection(directed=True, doubt=_doubt_of_direction(table, mention, "directed"))
    return _DeclaredDirection(directed=bool(stated))


def _mentions_two_modes(text: str) -> bool:
    """Tell whether a line calls the graph bipartite, and not the projection of such a graph."""
    if re.search("project(ion|ed)", text.lower()):
        return False
    return bool(_TWO_MODES.search(_without_denials(text)))


def _lines_above(table: Table) -> list[Line]:
    """Return the comments and titles above the edges in their order, without the header."""
    titles = table.above[:-1] if table.header else table.above
    lines = table.opening_comments() + [Line(row.line, row.text) for row in titles]
    return [Line(number, text[:_LONGEST_LINE]) for number, text in sorted(lines)]


def _konect_kind(table: Table, lines: list[Line], graph: Graph) -> str | None:
    """Return "sym", "asym" or "bip" from the line that begins a KONECT file, or None if there is no such line."""
    for line in lines:
        match = _KONECT.fullmatch(line.text)
        if not match:
            continue
        if match["weights"] == "dynamic" and graph.weight is None:
            raise table.error(
                line.number,
                "in a dynamic network, column 3 adds or removes an edge, but a graph here is fixed. "
                "Set graph.weight = false to keep every edge that ever existed.",
            )
        return match["kind"].lower()
    return None


def declared_by(table: Table, graph: Graph) -> Declared:
    """Read the comments and titles of an edge list.

    Raises:
        InputError: If they say that edges are added and removed over time.
    """
    lines = _lines_above(table)
    konect_kind = _konect_kind(table, lines, graph)
    if graph.directed is not None:
        direction = _DeclaredDirection(graph.directed)
    elif konect_kind:
        direction = _DeclaredDirection(konect_kind == "asym")
    else:
        direction = _direction_in(table, lines)
    bipartite = graph.bipartite
    if bipartite is None:
        bipartite = konect_kind == "bip"
    return Declared(
        directed=direction.directed,
        bipartite=bipartite,
        may_be_bipartite=any(_mentions_two_modes(line.text) for line in lines),
        konect=konect_kind is not None,
        doubt=direction.doubt,
    )


def names_two_kinds(names: list[str]) -> bool:
    """Tell whether just one of the two ends is named as a thing, as in `userId,movieId` but not in `paper,cited`."""
    plain_names = [plain_name(name) for name in names]
    things = [match[1] for match in map(_THING.fullmatch, plain_names) if match]
    if len(things) != 1:
        return False
    both_name_the_thing = all(things[0] in name for name in plain_names)
    names_a_relation = any(map(_RELATION.match, plain_names))
    is_a_tree = plain_names[-1] in ("parent", "parentid")  # as in `item,parent`; in `parent,event` it is a person
    return not (both_name_the_thing or names_a_relation or is_a_tree)
