"""Draw the partitions, clocks and states of a graph, on a map that is worked out from its edges."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

from gridfas.report import player
from gridfas.report.colours import ColourScale
from gridfas.report.graph_map import GraphMap, map_of_sample
from gridfas.report.page import BLUE, GREY, RED, Page, new_figure, spread
from gridfas.report.pictures import MOST_PANELS, DomainPictures
from gridfas.store.layout import GRAPH, MEASURED
from gridfas.store.reader import open_dataset

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_MOST_EDGES = 30_000_000  # of a graph that gets a map
_MOST_DOTS = 40_000  # on a map
_MOST_POINTS = 2000  # of a curve
_EPIDEMIC_COLOURS = {"susceptible": BLUE, "infected": RED, "recovered": GREY}
_PARTITION_COLUMNS = ("Partition", "Tiles", "Nodes in the largest", "Interface share", "Frozen in all so far")


class GraphPictures(DomainPictures):
    """Draws a run on a graph, with a dot for each node of a sample. A graph with too many edges gets no such maps."""

    def __init__(self, store: str, dataset: "Dataset") -> None:
        super().__init__(store, dataset)
        self._graph = open_dataset(store, GRAPH)
        self._map: GraphMap | None = None
        if self._graph.sizes["edge"] <= _MOST_EDGES:
            self._sources = self._graph.source.values
            self._targets = self._graph.target.values
            self._map = map_of_sample(dataset.sizes["node"], self._sources, self._targets, most=_MOST_DOTS)

    def add_tilings(self, page: Page) -> None:
        """Add the graph's size, a map of each partition, and a table of their tiles and rims."""
        facts = self.dataset.attrs["gridfas"]["graph"]
        direction = "directed" if facts["directed"] else "undirected"
        page.heading("Partitions")
        page.text(f"{facts['nodes']:,} nodes and {facts['edges']:,} {direction} edges.")
        if self._map is None:
            page.text(f"Maps are drawn for graphs of up to {_MOST_EDGES:,} edges.")
            return
        partitions = self._graph.tile.values
        rims = [self._rim(tile_of) for tile_of in partitions]
        page.figure(
            _partitions_figure(self._map, partitions, rims),
            "The tiles of each partition, with their frozen interfaces in black. Phases take the partitions in turn. "
            f"The map shows {len(self._map.nodes):,} nodes of the largest component, "
            "placed by their distances in hops.",
        )
        page.table(_partition_rows(partitions, rims), _PARTITION_COLUMNS)

    def add_clocks(self, page: Page) -> None:
        """Add a map of the clocks after each of the first saved phases."""
        if self._map is None:
            return
        surfaces = self.dataset.lst[:MOST_PANELS]
        titles = [f"phase {phase}" for phase in surfaces.lst_phase.values]
        figure = _values_figure(self._map, surfaces, titles, label="local simulation time")
        page.figure(figure, "The clocks after each of the first saved phases. The valleys are the frozen rims.")

    def add_states(self, page: Page, name: str) -> None:
        """Add a map of each of a few saved states of a field."""
        if self._map is None:
            return
        field = self.dataset[name]
        states = field[spread(len(field), MOST_PANELS)]
        titles = [f"time {time:g}" for time in states.time.values]
        figure = _values_figure(self._map, states, titles, label=name)
        page.figure(figure, f"{name} at exact simulated times.")

    def add_film(self, page: Page, name: str, most_bytes: int) -> None:
        """Add a film of a field on the map."""
        if self._map is None:
            return
        paint = player.dot_painter(self._map.positions)
        player.add_film(page, self.dataset[name], paint, most_bytes=most_bytes, nodes=self._map.nodes)

    def add_own_observables(self, page: Page) -> list[str]:
        """Add the susceptible, infected and recovered shares in one figure, if the run has at least two of them.

        Returns:
            The names of the observables that were drawn.
        """
        names = [name for name in _EPIDEMIC_COLOURS if self._has_series(name)]
        if len(names) < 2:
            return []
        figure = new_figure()
        axes = figure.subplots()
        for name in names:
            series = self.dataset[name].load()
            series = series[spread(len(series), _MOST_POINTS)]
            times = series[series.dims[0]].values
            axes.plot(times, series.values, color=_EPIDEMIC_COLOURS[name], label=name)
        axes.set(xlabel="time", ylabel="share of the nodes", ylim=(0, 1))
        figure.legend(loc="outside right upper")
        page.heading("Epidemic curve")
        page.figure(figure, "The share of the nodes in each state.")
        return names

    def _has_series(self, name: str) -> bool:
        """Return whether the dataset has a variable `name` with one number for each time."""
        return name in self.dataset and self.dataset[name].dims in (("time",), (MEASURED,))

    def _rim(self, tile_of: np.ndarray) -> np.ndarray:
        """Return for each node whether an edge joins it to another tile. `tile_of` gives each node's tile."""
        is_cut = tile_of[self._sources] != tile_of[self._targets]
        rim = np.zeros(len(tile_of), bool)
        rim[self._sources[is_cut]] = True
        rim[self._targets[is_cut]] = True
        return rim


def _map_panels(titles: list[str], extra_width: float = 0.0) -> tuple[Figure, np.ndarray]:
    """Return a figure and its row of blank panels, one for each title. `extra_width` is in inches."""
    side = min(9.5 / len(titles), 3.2)
    figure = new_figure(side * len(titles) + extra_width, side + 0.3)
    panels = figure.subplots(1, len(titles), squeeze=False)[0]
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title)
        axes.set_axis_off()
    return figure, panels


def _dot_area(graph_map: GraphMap) -> float:
    """Return the area of a dot in square points, which is smaller the more dots the map has."""
    return min(40_000 / len(graph_map.nodes), 40)


def _partitions_figure(graph_map: GraphMap, partitions: np.ndarray, rims: list[np.ndarray]) -> Figure:
    """Draw a map for each partition, with a colour for each tile and the rims in black."""
    figure, panels = _map_panels([f"partition {turn}" for turn in range(len(partitions))])
    light_then_dark = np.r_[1:20:2, 0:20:2]
    palette = np.array(colormaps["tab20"](light_then_dark))
    x, y = graph_map.positions.T
    area = _dot_area(graph_map)
    for axes, tile_of, rim in zip(panels, partitions, rims, strict=True):
        colours = palette[tile_of[graph_map.nodes] % len(palette)]
        axes.scatter(x, y, s=area, linewidths=0, c=colours)
        on_rim = rim[graph_map.nodes]
        axes.scatter(x[on_rim], y[on_rim], s=area, linewidths=0, c="black")
    return figure


def _partition_rows(partitions: np.ndarray, rims: list[np.ndarray]) -> list[list[str]]:
    """Return a row of `_PARTITION_COLUMNS` for each partition."""
    always_frozen = np.logical_and.accumulate(rims).mean(axis=1)
    return [
        [
            str(turn),
            f"{tile_of.max() + 1:,}",
            f"{np.bincount(tile_of).max():,}",
            f"{rims[turn].mean():.2%}",
            f"{always_frozen[turn]:.3%}",
        ]
        for turn, tile_of in enumerate(partitions)
    ]


def _draw_values(axes: Axes, graph_map: GraphMap, values: np.ndarray, scale: ColourScale) -> PathCollection:
    """Draw the map's nodes in the colours of their `values`, and return the dots."""
    x, y = graph_map.positions.T
    return axes.scatter(
        x,
        y,
        s=_dot_area(graph_map),
        linewidths=0,
        c=scale.encode(values),
        cmap=scale.colours,
        norm=scale.norm,
    )


def _values_figure(graph_map: GraphMap, rows: "DataArray", titles: list[str], label: str) -> Figure:
    """Draw a map for each of `rows`, which hold a value for every node, with one colour bar that bears `label`."""
    values = np.array([row.values[graph_map.nodes] for row in rows])
    scale = ColourScale(values, gradient="viridis")
    figure, panels = _map_panels(titles, extra_width=0.8)
    dots = [_draw_values(axes, graph_map, row, scale) for axes, row in zip(panels, values, strict=True)]
    bar = figure.colorbar(dots[0], ax=panels, label=label, shrink=0.8, pad=0.01)
    scale.label(bar, rows)
    return figure
