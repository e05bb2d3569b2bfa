"""Recognise meshes. They are refused, since either their corners or their cells may be meant as the nodes."""

import logging
import re

import numpy as np
from numpy.typing import NDArray

from gridfas.errors import InputError
from gridfas.inputs.graphs.edges import Edges, Ids, Weights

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


def _mesh_format(opening: str, suffix: str) -> str | None:
    """Return the name of a file's mesh format, given its first part and its suffix, or None."""
    for name, pattern in _OPENINGS.items():
        if re.match(pattern, opening):
            return name
    is_text = "\n" in opening and "\0" not in opening and "\ufffd" not in opening
    if is_text or not opening:
        return None
    return _BINARY_SUFFIXES.get(suffix)


def refuse_mesh_file(path: str, opening: str, suffix: str) -> None:
    """Refuse a file whose first part or suffix shows that it is in a mesh format."""
    if form := _mesh_format(opening, suffix):
        raise InputError(f"{path} is a mesh in {form} format, not a graph. Open it with meshio, and {ADVICE}.")


def _first_has_a_neighbour(columns: list[NDArray[np.generic]]) -> bool:
    """Tell whether some later row shares exactly two of its three numbers with the first, as a neighbour would."""
    first_corners = [column[0] for column in columns]
    is_shared = [np.isin(column, first_corners) for column in columns]
    shared_corners = np.count_nonzero(is_shared, axis=0)
    return bool((shared_corners[1:] == 2).any())


def _weights_may_be_ids(weights: Weights, ids: Ids) -> bool:
    """Tell whether the weights take as many different values as corners would, and some of them are ids."""
    distinct = np.unique(weights)
    if len(distinct) < 3 or len(distinct) < len(weights) / 100:
        return False
    return bool(np.isin(distinct, ids).any())


def _form_a_surface(rows: NDArray[np.generic]) -> bool:
    """Tell whether rows of three different corners share enough sides to hang together, with two at most on a side."""
    corners, places = np.unique(np.sort(rows).ravel(), return_inverse=True)
    low, middle, high = places.reshape(-1, 3).T
    if (low == middle).any() or (middle == high).any():
        return False
    size = len(corners)
    sides = [low * size + middle, low * size + high, middle * size + high]  # each pair of corners as one number
    _, uses = np.unique(sides, return_counts=True)
    shared_sides = np.count_nonzero(uses == 2)
    return bool(uses.max() == 2 and shared_sides >= len(rows) - 1)


def _may_be_triangles(edges: Edges) -> bool:
    """Tell whether the weights are ids too, and the rows then fit together as the triangles of a surface do."""
    weights = edges.weights
    if weights is None or edges.has_text_ids or len(weights) < _FEWEST_TO_WARN:
        return False
    if (weights != np.floor(weights)).any() or weights.min() < 0:
        return False
    columns: list[NDArray[np.generic]] = [edges.ids[edges.sources], edges.ids[edges.targets], weights]
    if not _first_has_a_neighbour(columns):  # which spares most lists the sorting below
        return False
    if not _weights_may_be_ids(weights, edges.ids):
        return False
    rows = np.column_stack(columns)
    if (np.diff(rows) == 1).all():  # as in weights that were typed 1 2 3, 2 3 4, and so on
        return False
    return _form_a_surface(rows)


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
