"""Choose colours and labels for the values of a field."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap, ListedColormap, Normalize

from gridfas.report.page import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY

if TYPE_CHECKING:
    from xarray import DataArray

_LEVEL_COLOURS = (SKY, RED, GREY, GREEN, ORANGE, PURPLE, BLUE)


def level_names(field: "DataArray", levels: np.ndarray) -> list[str]:
    """Return a label for each of the values `levels` of a field: its species if it has one, or else the number."""
    species = field.attrs.get("flag_meanings", "").split()
    if species:
        return [species[level] for level in levels]
    return [str(level) for level in levels]


class ColourScale:
    """Colours for the values of nodes: one for each value if they are a few integers, and a gradient otherwise.

    Attributes:
        colours: Matplotlib's colour map.
        norm: The range of `encode`'s numbers that the colour map spans.
    """

    def __init__(self, values: np.ndarray, gradient: str) -> None:
        """Fit the scale to all the `values` that will be drawn. `gradient` names a colour map of Matplotlib's."""
        self._levels = np.unique(values)
        count = len(self._levels)
        self._is_discrete = values.dtype.kind != "f" and count <= len(_LEVEL_COLOURS)
        if self._is_discrete:
            self.colours: Colormap = ListedColormap(_LEVEL_COLOURS[:count])
            self.norm = Normalize(-0.5, count - 0.5)
        else:
            self.colours = colormaps[gradient]
            self.norm = Normalize(self._levels[0], self._levels[-1])

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Return the numbers to draw for `values`: their ranks on a discrete scale, and otherwise themselves."""
        if self._is_discrete:
            return np.searchsorted(self._levels, values)
        return values

    def label(self, bar: Colorbar, field: "DataArray") -> None:
        """Name each colour on the bar of a discrete scale. A gradient keeps its numbers."""
        if self._is_discrete:
            bar.set_ticks(range(len(self._levels)), labels=level_names(field, self._levels))
