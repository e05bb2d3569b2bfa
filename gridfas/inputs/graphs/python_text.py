"""Respell the Python values that NetworkX writes into its lists: tuples as ids, and dictionaries of attributes."""

import re

from gridfas.common.settings import shown
from gridfas.inputs.tables import Table
from gridfas.workflow.graph import Graph

_DATA = re.compile(r"\{(?:'weight': (?:np\.\w+\()?([^,(){}\n]+)\)?)?\}[ \t]*$", re.MULTILINE)
_ATTRIBUTES = re.compile(r" \{'\w+': [^\n]*+")
_WEIGHT = re.compile(r"[{ ]'weight': (?:np\.\w+\()?([^,(){}\n]+)")

_ITEMS = r'[^()"\n\t;|]'
_TUPLE = rf"\((?={_ITEMS}*?[,(])(?:{_ITEMS}|\((?:{_ITEMS}|\({_ITEMS}*+\))*+\))*+\)"  # up to three deep
_TUPLE_CELL = re.compile(rf"(?<![^\s,]){_TUPLE}(?![^\s,])")
_TWO_TUPLES = re.compile(rf"^{_TUPLE}[ ,]++{_TUPLE}(?:[ ,][^\t;|\n]*+)?$", re.MULTILINE)
_OPENING_LENGTH = 20_000


def without_dictionaries(text: str) -> str:
    """Put each edge's weight in place of the attributes that `networkx.write_edgelist` writes."""
    if "{" not in text:
        return text
    if "'weight': " not in text:
        return _ATTRIBUTES.sub("", _DATA.sub("", text))
    text = _DATA.sub(lambda data: data[1] or "1", text)
    return _ATTRIBUTES.sub(lambda data: f" {weight[1] if (weight := _WEIGHT.search(data[0])) else 1}", text)


def with_quoted_tuples(text: str, graph: Graph) -> str:
    """Quote ids such as `(0, 1)`, if spaces or commas part the cells and so would cut them up."""
    if graph.ids == "split" or not _TWO_TUPLES.search(text[:_OPENING_LENGTH]):
        return text
    return _TUPLE_CELL.sub(r'"\g<0>"', text)


def refuse_cut_brackets(table: Table, graph: Graph) -> None:
    """Refuse a table whose first id opens a bracket that a later cell closes, as in the row `(1, 2)`."""
    if graph.ids == "split" or not table.head:
        return
    line, cells = table.head[0]
    is_open = len(re.findall(r"[(\[]", cells[0])) > len(re.findall(r"[)\]]", cells[0]))
    if cells[0].startswith(("(", "[")) and is_open and any(re.search(r"[)\]]", cell) for cell in cells[1:]):
        raise table.error(
            line,
            f"{shown(cells[0])} is only a part of what stands in brackets. If they enclose an edge, remove them. "
            "If they enclose a node's id, put it in double quotes.",
        )
