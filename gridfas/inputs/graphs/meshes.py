"""Recognise meshes. They are refused, since either their corners or their cells may be meant as the nodes."""

import logging
import re

import numpy as np

from gridfas.errors import InputError
from gridfas.inputs.graphs.edges import Edges

log = logging.getLogger("gridfas")

ADVICE = 'save the sides of its cells as an edge list (see "Meshes" in docs/files.md)'
_BINARY_SUFFIXES = {".msh": "Gmsh", ".stl": "STL", ".ply": "PLY", ".vtk": "VTK", ".vtu": "VTK"}
_OPENINGS = {
    "Gmsh": r"\s*+\$(MeshFormat|NOD)\b",
    "OFF": r"\s*+C?N?OFF\s++(#.*+\s++)*+\d++ ++\d++ ++\d++\s++(#.*+\s++)*+[-\d.]",
    "PLY": r"ply\s++format ",
    "STL": r"\s*+solid\b.*+\s++facet normal",
    "VTK": r"\s*+(# vtk DataFile|(<\?xml[^>]*+>\s*+)?<VTKFile)",
    "Medit": r"\s*+MeshVersionFormatted",
    "Abaqus": r"(?i:\s*+\*(heading|node) *+[\n,])",
    "OBJ": r"(\s++|(#|mtllib |[og] ).*+)*+(v( ++[-+\d.e]++){3,7}+\s++){3}",
}
# A few rows of small weights may fit together by chance.
_FEWEST_TO_WARN = 4
_FEWEST_TO_REFUSE = 8


def mesh_format(opening: str, suffix: str) -> str | None:
    """Return the name of a file's mesh format, given its first part and its suffix, or None."""
    for name, pattern in _OPENINGS.items():
        if re.match(pattern, opening):
            return name
    is_text = "\n" in opening and "\0" not in opening and "\ufffd" not in opening
    return _BINARY_SUFFIXES.get(suffix) if opening and not is_text else None


def mesh_error(path: str, form: str) -> InputError:
    """Make the error for a file in a mesh format."""
    return InputError(f"{path} is a mesh in {form} format, not a graph. Open it with meshio, and {ADVICE}.")


def _may_be_triangles(edges: Edges) -> bool:
    """Tell whether the weights are ids too, and the rows then fit together as the triangles of a surface do."""
    weights = edges.weights
    if weights is None or edges.ids.dtype.hasobject or len(weights) < _FEWEST_TO_WARN:
        return False
    if (weights != np.floor(weights)).any() or weights.min() < 0:
        return False
    columns = [edges.ids[edges.sources], edges.ids[edges.targets], weights]
    common_corners = np.sum([np.isin(column, [each[0] for each in columns]) for column in columns], axis=0)
    if not (common_corners[1:] == 2).any():  # the first row has no neighbour; this spares most lists the sorting
        return False
    thirds = np.unique(weights)
    if len(thirds) < 3 or len(thirds) < len(weights) / 100 or not np.isin(thirds, edges.ids).any():
        return False
    rows = np.column_stack(columns)
    if (np.diff(rows) == 1).all():  # as in weights that were typed 1 2 3, 2 3 4, and so on
        return False
    corners, places = np.unique(np.sort(rows).ravel(), return_inverse=True)
    low, middle, high = places.reshape(-1, 3).T
    if (low == middle).any() or (middle == high).any():
        return False
    sides = [one * len(corners) + other for one, other in ((low, middle), (low, high), (middle, high))]
    _, uses = np.unique(sides, return_counts=True)
    return bool(uses.max() == 2 and (uses == 2).sum() >= len(rows) - 1)


def doubt_triangles(edges: Edges, column: int) -> None:
    """Refuse a weighted edge list that may be a list of triangles, or warn if it is too short to tell.

    Args:
        edges: The list, whose weights neither a key nor a header has named.
        column: The place of the weights, from 0.
    """
    if not _may_be_triangles(edges):
        return
    error = edges.error(
        0,
        f"{edges.weighed_by} may hold weights, or the third corners of a mesh's triangles. "
        f"Set graph.weight = {column + 1} if they are weights. If it is a mesh, {ADVICE}.",
    )
    if len(edges.sources) >= _FEWEST_TO_REFUSE:
        raise error
    log.warning("%s They are taken as weights.", error)
