"""Draw the clocks and states of a lattice. Of a large one, only a corner of bounded size is read."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gridfas.geometry.lattice.boxes import SUBLATTICE
from gridfas.report import player
from gridfas.report.colours import level_names
from gridfas.report.page import Page, new_figure, spread, thinned
from gridfas.report.pictures import MOST_PANELS, DomainPictures

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_MOST_SURFACES = 12  # of clocks, in one figure
_MOST_TILES = 6  # that a section through the clocks crosses
_MOST_CURVES = 6  # of a 1D field of floats
_MOST_IMAGE_ROWS = 200  # saved states of a 1D field of integers
_MOST_LEVELS = 8  # integer values that get a band of colour and a label each
_LINE_NODES = 1_000_000  # the most that are read for a curve
_PLANE_SIDE = 1536  # the most nodes that are read along an axis of an image


class LatticePictures(DomainPictures):
    """Draws a run on a lattice, as curves in 1D and as images in 2D. In 3D it draws the middle plane."""

    def add_tilings(self, page: Page) -> None:
        """Add nothing, since the tile's size in the workflow describes a lattice's tilings."""

    def add_clocks(self, page: Page) -> None:
        """Add a section through the clocks after each of the first saved phases."""
        caption = "The LST after each of the first saved phases. Where there are cuts, its valleys are the frozen rims."
        page.figure(_clocks_figure(self.dataset), caption)

    def add_states(self, page: Page, name: str) -> None:
        """Add a few saved states of a field side by side, or in 1D together in one panel."""
        field = self.dataset[name]
        if "y" in field.dims:
            figure = _planes_figure(field)
        elif field.dtype.kind == "f":
            figure = _curves_figure(field)
        else:
            figure = _space_time_figure(field)
        caption = f"{name} at exact simulated times."
        if "z" in field.dims:
            caption += " The middle plane in z."
        page.figure(figure, caption)

    def add_film(self, page: Page, name: str, most_bytes: int) -> None:
        """Add a film of a corner of the lattice, with a pixel for each node, or in 1D a column."""
        corner = _corner(self.dataset[name], player.SIDE)
        paint = player.paint_plane if "y" in corner.dims else player.paint_columns
        note = ""
        if max(corner.shape[1:]) == player.SIDE:
            note = f" Axes are cut at {player.SIDE} nodes."
        player.add_film(page, corner, paint, most_bytes=most_bytes, note=note)


def _corner(field: "DataArray", side: int) -> "DataArray":
    """Return the first `side` nodes of a field along x and y, in the middle plane if there is a z axis."""
    if "z" in field.dims:
        field = field.isel(z=field.sizes["z"] // 2)
    return field.isel(x=slice(side), y=slice(side), missing_dims="ignore")


def _clocks_figure(dataset: "Dataset") -> Figure:
    """Draw the clocks of consecutive saved phases along the longest axis, through the middle of the first tile."""
    surfaces = dataset.lst[:_MOST_SURFACES].isel({SUBLATTICE: 0}, missing_dims="ignore")
    tile = dataset.attrs["workflow"]["schedule"]["tile"]
    dims = surfaces.dims[1:]
    longest = max(dims, key=surfaces.sizes.get)
    length = min(surfaces.sizes[longest], _MOST_TILES * tile[dims.index(longest)], _LINE_NODES)
    tile_middle = {dim: side // 2 for dim, side in zip(dims, tile, strict=False)}
    sections = surfaces.isel(tile_middle | {longest: slice(length)}).values

    phases = surfaces.lst_phase.values
    phase_range = Normalize(phases[0], max(phases[-1], phases[0] + 1))
    shades = ScalarMappable(phase_range, "viridis")
    figure = new_figure(9.5)
    axes = figure.subplots()
    nodes = thinned(np.arange(length))
    for phase, section in zip(phases, sections, strict=True):
        axes.plot(nodes, thinned(section), color=shades.to_rgba(phase), linewidth=0.9)
    axes.set(xlabel=longest, ylabel="local simulation time", xlim=(0, max(length - 1, 1)))
    figure.colorbar(shades, ax=axes, label="phase", ticks=MaxNLocator(integer=True), pad=0.01)
    return figure


def _space_time_figure(field: "DataArray") -> Figure:
    """Draw a 1D field of integers as one image, with the nodes across and time upwards."""
    field = field[:, :_PLANE_SIDE]
    states = field[spread(len(field), _MOST_IMAGE_ROWS)]
    nodes = np.arange(field.shape[1])
    figure = new_figure(9.5, 3.4)
    axes = figure.subplots()
    image = axes.pcolormesh(nodes, states.time.values, states.values, cmap="cividis")
    figure.colorbar(image, label=field.name, ticks=MaxNLocator(integer=True), pad=0.01)
    axes.set(xlabel=field.dims[1], ylabel="time")
    return figure


def _curves_figure(field: "DataArray") -> Figure:
    """Draw a 1D field of floats as a curve for each of a few saved states."""
    field = field[:, :_LINE_NODES]
    nodes = thinned(np.arange(field.shape[1]))
    figure = new_figure(9.5, 3.4)
    axes = figure.subplots()
    for state in field[spread(len(field), _MOST_CURVES)]:
        axes.plot(nodes, thinned(state.values), label=f"time {float(state.time):g}")
    axes.set(xlabel=field.dims[1], ylabel=field.name)
    figure.legend(loc="outside right upper")
    return figure


def _planes_figure(field: "DataArray") -> Figure:
    """Draw a few saved states of a field as images side by side, with one colour bar.

    Of a 3D field, the middle plane in z is drawn. Of a large one, only a corner of `_PLANE_SIDE` nodes a side is.
    """
    states = _corner(field, _PLANE_SIDE).isel(time=spread(len(field), MOST_PANELS)).load()
    low = float(states.min())
    high = float(states.max())
    levels = np.empty(0) if field.dtype.kind == "f" else np.unique(states)
    is_discrete = 1 < len(levels) <= _MOST_LEVELS
    band_edges = np.concatenate([[low - 0.5], levels[:-1] + 0.5, [high + 0.5]])
    colours = colormaps["cividis"]
    if is_discrete:
        shades = ScalarMappable(BoundaryNorm(band_edges, colours.N), colours)
    else:
        shades = ScalarMappable(Normalize(low, high), colours)

    figure = new_figure(2.2 * len(states) + 0.9, 2.9)
    panels = figure.subplots(1, len(states), sharey=True, squeeze=False)[0]
    is_squarish = 1 / 3 < states.sizes["x"] / states.sizes["y"] < 3
    for axes, state in zip(panels, states, strict=True):
        pixels = shades.to_rgba(state.values.T, bytes=True)
        axes.imshow(pixels, origin="lower", aspect="equal" if is_squarish else "auto")
        axes.set(title=f"time {float(state.time):g}", xlabel="x")
    panels[0].set_ylabel("y")

    bar = figure.colorbar(shades, ax=panels, label=field.name, shrink=0.8, pad=0.01)
    if is_discrete:
        band_middles = (band_edges[:-1] + band_edges[1:]) / 2
        bar.set_ticks(band_middles.tolist(), labels=level_names(field, levels))
    return figure
