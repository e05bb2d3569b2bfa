"""Draw the states of a crystal, with each node at its position. Of a large one, only a corner is read."""

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from scipy.spatial import KDTree

from gridfas.report import player
from gridfas.report.colours import ColourScale
from gridfas.report.lattices import LatticePictures
from gridfas.report.page import Page, new_figure, spread
from gridfas.report.pictures import MOST_PANELS
from gridfas.store.positions import cell_and_basis, places

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_MOST_DOTS = 5000  # in one picture
_LINE_CELLS = 60  # the most that are shown of a crystal with one axis


class CrystalPictures(LatticePictures):
    """Draws a corner of a crystal as dots. Of one with three axes, it draws the middle layer of cells.

    The clocks are drawn like a lattice's, from the first sublattice.
    """

    def __init__(self, store: str, dataset: "Dataset") -> None:
        super().__init__(store, dataset)
        cell_vectors, basis = cell_and_basis(dataset)
        axis_count = len(cell_vectors)
        sizes = dataset.lst.shape[1 : 1 + axis_count]
        side = _LINE_CELLS
        if axis_count > 1:
            side = max(math.isqrt(_MOST_DOTS // len(basis)), 2)

        corner = [slice(min(size, side)) for size in sizes[:2]]
        middle_layer = [size // 2 for size in sizes[2:]]
        self._shown_cells = (*corner, *middle_layer)
        self._positions = _projected(places(dataset, self._shown_cells), cell_vectors)
        self._diameter = _dot_diameter(self._positions)

        self._note = ""
        if max(sizes[:2]) > side:
            self._note += f" Axes are cut at {side} cells."
        if axis_count == 3:
            self._note += " The middle layer of cells in z, seen square on."

    def add_states(self, page: Page, name: str) -> None:
        """Add a few saved states of a field, in a panel each."""
        field = self._shown_part(name)
        states = field[spread(len(field), MOST_PANELS)]
        values = states.values.reshape(len(states), -1)
        scale = ColourScale(values, gradient="cividis")

        left, bottom = self._positions.min(axis=0) - self._diameter
        right, top = self._positions.max(axis=0) + self._diameter
        aspect = float((top - bottom) / (right - left))
        most_columns = 2 if aspect > 0.2 else 1  # a long, flat strip needs the page's whole width
        columns = min(len(states), most_columns)
        rows = math.ceil(len(states) / columns)
        panel_height = min(8 / columns * aspect, 4) + 0.6
        figure = new_figure(9.5, rows * panel_height)

        for number, time in enumerate(states.time.values):
            axes = figure.add_subplot(rows, columns, number + 1, title=f"time {time:g}", aspect="equal")
            dots = self._draw_dots(axes, values[number], scale)
            axes.set(xlim=(left, right), ylim=(bottom, top))
        bar = figure.colorbar(dots, ax=figure.axes, label=name, shrink=0.6, pad=0.01)
        scale.label(bar, field)
        page.figure(figure, f"{name} at exact simulated times, with each node at its position.{self._note}")

    def add_film(self, page: Page, name: str, most_bytes: int) -> None:
        """Add a film of the same dots that `add_states` draws."""
        paint = player.dot_painter(self._positions, self._diameter)
        every_node = np.arange(len(self._positions))
        player.add_film(page, self._shown_part(name), paint, most_bytes=most_bytes, nodes=every_node)

    def _shown_part(self, name: str) -> "DataArray":
        """Return a field in the cells that are drawn, at all saved times."""
        return self.dataset[name][:, *self._shown_cells]

    def _draw_dots(self, axes: Axes, values: np.ndarray, scale: ColourScale) -> EllipseCollection:
        """Draw a disc for each shown node, in the colour of its value, and return the discs."""
        dots = EllipseCollection(
            widths=self._diameter,
            heights=self._diameter,
            angles=0,
            units="xy",
            offsets=self._positions,
            offset_transform=axes.transData,
            array=scale.encode(values),
            cmap=scale.colours,
            norm=scale.norm,
        )
        axes.add_collection(dots)
        return dots


def _projected(positions: np.ndarray, cell_vectors: np.ndarray) -> np.ndarray:
    """Return two coordinates for each position. In space, these lie in the plane of the first two cell vectors."""
    if positions.shape[1] == 3:
        # The unit vectors complete the plane if there is only one cell vector.
        spanning = np.column_stack([*cell_vectors[:2], *np.eye(3)])
        orthonormal, triangle = np.linalg.qr(spanning)
        signs = np.where(np.diag(triangle)[:2] < 0, -1, 1)  # QR may reverse a vector, which would mirror the picture
        return positions @ (orthonormal[:, :2] * signs)
    missing = 2 - positions.shape[1]
    return np.pad(positions, ((0, 0), (0, missing)))


def _dot_diameter(positions: np.ndarray) -> float:
    """Return the diameter at which the two closest dots almost touch. Dots that hide each other count as one."""
    distinct = np.unique(positions.round(9), axis=0)
    if len(distinct) < 2:
        return 1.0
    distances, _ = KDTree(distinct).query(distinct, 2)
    to_nearest_other = distances[:, 1]  # the nearest of all is the point itself
    return 0.92 * float(to_nearest_other.min())
