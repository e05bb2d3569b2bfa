"""Respell the Python values that NetworkX writes into its lists: tuples as ids, and dictionaries of attributes."""

import re

from gridfas.common.settings import shown
from gridfas.inputs.tables import Table
from gridfas.workflow.graph import Graph

_WEIGHT_ALONE = re.compile(r"\{(?:'weight': (?:np\.\w+\()?([^,(){}\n]+)\)?)?\}[ \t]*$", re.MULTILINE)  # or `{}`
_ATTRIBUTES = re.compile(r" \{'\w+': [^\n]*+")
_WEIGHT = re.compile(r"[{ ]'weight': (?:np\.\w+\()?([^,(){}\n]+)")

_ITEMS = r'[^()"\n\t;|]'
_TUPLE = rf"\((?={_ITEMS}*?[,(])(?:{_ITEMS}|\((?:{_ITEMS}|\({_ITEMS}*+\))*+\))*+\)"  # up to three deep
_TUPLE_CELL = re.compile(rf"(?<![^\s,]){_TUPLE}(?![^\s,])")
_TWO_TUPLES = re.compile(rf"^{_TUPLE}[ ,]++{_TUPLE}(?:[ ,][^\t;|\n]*+)?$", re.MULTILINE)
_OPENING_LENGTH = 20_000


def _weight_among(attributes: re.Match[str]) -> str:
    """Return a space and the weight in a dictionary of attributes, which is 1 if it has none."""
    weight = _WEIGHT.search(attributes[0])
    return f" {weight[1]}" if weight else " 1"


def without_dictionaries(text: str) -> str:
    """Put each edge's weight in place of the attributes that `networkx.write_edgelist` writes."""
    if "{" not in text:
        return text
    if "'weight': " not in text:
        text = _WEIGHT_ALONE.sub("", text)
        return _ATTRIBUTES.sub("", text)
    text = _WEIGHT_ALONE.sub(lambda match: match[1] or "1", text)
    return _ATTRIBUTES.sub(_weight_among, text)


def with_quoted_tuples(text: str, graph: Graph) -> str:
    """Quote ids such as `(0, 1)`, if spaces or commas part the cells and so would cut them up."""
    if graph.ids == "split" or not _TWO_TUPLES.search(text[:_OPENING_LENGTH]):
        return text
    return _TUPLE_CELL.sub(r'"\g<0>"', text)


def _opens_a_bracket(cell: str) -> bool:
    """Tell whether a cell begins with a bracket, and opens more than it closes."""
    opened = cell.count("(") + cell.count("[")
    closed = cell.count(")") + cell.count("]")
    return cell.startswith(("(", "[")) and opened > closed


def refuse_cut_brackets(table: Table, graph: Graph) -> None:
    """Refuse a table whose first id opens a bracket that a later cell closes, as in the row `(1, 2)`."""
    if graph.ids == "split" or not table.head:
        return
    line, cells = table.head[0]
    is_closed_later = any(")" in cell or "]" in cell for cell in cells[1:])
    if _opens_a_bracket(cells[0]) and is_closed_later:
        raise table.error(
            line,
            f"{shown(cells[0])} is only a part of what stands in brackets. If they enclose an edge, remove them. "
            "If they enclose a node's id, put it in double quotes.",
        )
