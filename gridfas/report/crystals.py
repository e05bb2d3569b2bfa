"""Pictures of a crystal's states, with each node where it is. They read a bounded corner of a large one."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.collections import EllipseCollection
from matplotlib.colors import ListedColormap, Normalize
from scipy.spatial import KDTree

from gridfas.report import player
from gridfas.report.graphs import LEVEL_COLOURS
from gridfas.report.lattices import level_names
from gridfas.report.page import Page, new_figure, spread
from gridfas.store.positions import cell_and_basis, places

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_DOTS, _MOST_PANELS, _LINE_CELLS = 5000, 4, 60


class CrystalPictures:
    """Draws a corner of a crystal; of one with three axes, the middle layer of cells."""

    def __init__(self, dataset: "Dataset") -> None:
        cell, basis = cell_and_basis(dataset)
        sizes = dataset.lst.shape[1 : 1 + len(cell)]
        side = _LINE_CELLS if len(cell) == 1 else max(math.isqrt(_MOST_DOTS // len(basis)), 2)
        self._dataset = dataset
        self._block = (*(slice(min(size, side)) for size in sizes[:2]), *(size // 2 for size in sizes[2:]))
        self._note = f" Axes are cut at {side} cells." * (max(sizes[:2]) > side)
        self._note += " The middle layer of cells in z, seen square on." * (len(cell) == 3)
        self._places = places(dataset, self._block)
        if cell.shape[1] == 3:  # seen from across the plane of the first two cell vectors
            plane, triangle = np.linalg.qr(np.column_stack([*cell[:2], *np.eye(3)]))
            self._places = self._places @ (plane[:, :2] * np.where(np.diag(triangle)[:2] < 0, -1, 1))
        self._places = np.pad(self._places, ((0, 0), (0, 2 - self._places.shape[1])))
        apart = np.unique(self._places.round(9), axis=0)
        self._diameter = 0.92 * float(KDTree(apart).query(apart, 2)[0][:, 1].min()) if len(apart) > 1 else 1.0

    def add_state(self, page: Page, name: str, film_bytes: int) -> None:
        """Add a few saved states of a field side by side, and a film of them all."""
        field = self._dataset[name][(slice(None), *self._block)]
        frames = field[spread(len(field), _MOST_PANELS)]
        values = frames.values.reshape(len(frames), -1)
        levels = np.unique(values)
        few = values.dtype.kind != "f" and len(levels) <= len(LEVEL_COLOURS)
        colours = ListedColormap(LEVEL_COLOURS[: len(levels)]) if few else "cividis"
        scale = Normalize(-0.5, len(levels) - 0.5) if few else Normalize(levels[0], levels[-1])
        low, high = self._places.min(axis=0) - self._diameter, self._places.max(axis=0) + self._diameter
        aspect = float((high - low)[1] / (high - low)[0])
        columns = min(len(frames), 2 if aspect > 0.2 else 1)
        rows = -(-len(frames) // columns)
        figure = new_figure(9.5, rows * (min(8 / columns * aspect, 4) + 0.6))
        for place, (time, each) in enumerate(zip(frames.time.values, values, strict=True), 1):
            axes = figure.add_subplot(rows, columns, place, title=f"time {time:g}", aspect="equal")
            look: dict[str, Any] = {
                "cmap": colours,
                "norm": scale,
                "array": np.searchsorted(levels, each) if few else each,
            }
            look |= {"units": "xy", "offsets": self._places, "offset_transform": axes.transData}
            dots = axes.add_collection(EllipseCollection(self._diameter, self._diameter, 0, **look))
            axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        bar = figure.colorbar(dots, ax=figure.axes, label=name, shrink=0.6, pad=0.01)
        if few:
            bar.set_ticks(range(len(levels)), labels=level_names(field, levels))
        page.figure(figure, f"{name} at exact simulated times, with each node at its position.{self._note}")
        if len(field) > 1:
            painter = player.dots_at(self._places, self._diameter)
            player.add_film(page, field, film_bytes, np.arange(len(self._places)), painter)
