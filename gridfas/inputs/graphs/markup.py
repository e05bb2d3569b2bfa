"""Respell GraphML and GML as other programs write them, where NetworkX would refuse or misread it."""

import copy
import re
from xml.etree import ElementTree

_GML_TOKEN = re.compile(
    r'(?P<string>"[^"]*+")|#.*|(?P<graph>\bgraph\s*+\[)|(?<=\s)(?:'
    r"(?P<mantissa>[-+]?\d++)(?=[eE][-+]?\d)"
    r"|(?P<unbounded>(?:NaN|[-+]?Inf)\b|(?<=\w )(?:-?nan|[-+]?inf)(?= *+[\n\]]))"
    r"|(?P<key>(?:_|[A-Za-z]\w*+[-.])[\w.-]*+)(?=\s))"
)


def _respelled_token(token: re.Match[str]) -> str:
    """Return a match of `_GML_TOKEN` in the spelling that NetworkX reads.

    A string is put on one line, `1e-05` becomes `1.0e-05`, `nan` and `inf` get capitals, and a key such as `_pos` or
    `a.b` becomes `gml_pos` or `a_b`. The graph is declared a multigraph, since NetworkX would refuse repeated edges.
    A comment stays as it is.
    """
    if token["string"]:
        return re.sub(r"[ \t]*+\n[ \t]*+", " ", token[0])
    if token["graph"]:
        return f"{token[0]} multigraph 1 "
    if token["mantissa"]:
        return f"{token[0]}.0"
    if token["unbounded"]:
        return token[0].upper().replace("-NAN", "NAN")
    if token["key"]:
        key = re.sub(r"[-.]", "_", token[0])
        return re.sub(r"^_", "gml_", key)
    return token[0]


def plain_gml(text: str) -> str:
    """Respell 1e-05, NaN, strings of several lines and keys such as `_pos`, and allow repeated edges."""
    return _GML_TOKEN.sub(_respelled_token, text)


def _untype_attributes(root: ElementTree.Element) -> None:
    """Declare every attribute as text, so that only those which are used must make sense."""
    key_tag = root.tag.replace("}graphml", "}key")  # in the file's namespace
    declared = {key.get("id") for key in root.iterfind("{*}key")}
    for data in root.findall(".//{*}data"):
        data.text = (data.text or "").strip()
        name = data.get("key", "")
        if name not in declared:
            ElementTree.SubElement(root, key_tag, id=name)
            declared.add(name)
    for key in root.iterfind("{*}key"):
        key.set("attr.type", "string")
        key.attrib.setdefault("attr.name", key.get("id", ""))
        key[:] = [default for default in key if (default.text or "").strip()]


def _unmix_edges(root: ElementTree.Element, undirected: bool) -> None:
    """Make a GraphML tree's edges all directed or all undirected, in place, since NetworkX refuses a mixture.

    If any is directed, each undirected one becomes a directed edge each way. With `undirected`, none is directed.
    """
    mutual = []
    has_arcs = False
    for graph in root.iterfind(".//{*}graph"):
        default = "true" if graph.get("edgedefault") == "directed" else "false"
        for edge in graph.iterfind("{*}edge"):
            is_arc = edge.attrib.pop("directed", default) in ("true", "1")
            if is_arc and not undirected:
                has_arcs = True
            elif edge.get("source") != edge.get("target"):
                mutual.append((graph, edge))
    for graph in root.iterfind(".//{*}graph"):
        graph.set("edgedefault", "directed" if has_arcs else "undirected")
    if not has_arcs:
        return
    for graph, edge in mutual:
        reverse = copy.deepcopy(edge)
        reverse.attrib = {"source": edge.attrib["target"], "target": edge.attrib["source"]}
        graph.append(reverse)


def plain_graphml(text: str, undirected: bool) -> str:
    """Rewrite GraphML so that NetworkX accepts it: every attribute is text, and all edges are directed or none is.

    With `undirected`, none is, whatever the file says.
    """
    with_namespace = text.replace("<graphml>", '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">')
    root = ElementTree.fromstring(with_namespace)
    _untype_attributes(root)
    _unmix_edges(root, undirected)
    return ElementTree.tostring(root, encoding="unicode")
