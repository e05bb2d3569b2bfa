"""A graph's part of a report: its partitions, clocks and states, on a map drawn from its edges."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from gridfas.report.graph_map import map_of_sample
from gridfas.report.lattices import level_names
from gridfas.report.page import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, Page, new_figure, spread
from gridfas.store.layout import GRAPH, MEASURED
from gridfas.store.reader import open_dataset

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_MOST_EDGES = 30_000_000  # that a map is drawn from
_MOST_DOTS, _MOST_PANELS, _MOST_POINTS = 40_000, 4, 2000
_EPIDEMIC = {"susceptible": BLUE, "infected": RED, "recovered": GREY}
LEVEL_COLOURS = (SKY, RED, GREY, GREEN, ORANGE, PURPLE, BLUE)


class GraphPictures:
    """Draws a graph's run. If `has_map`, the nodes that are `shown` lie at `places`."""

    def __init__(self, store: str, dataset: "Dataset") -> None:
        self.dataset, self.graph = dataset, open_dataset(store, GRAPH)
        self.has_map = self.graph.sizes["edge"] <= _MOST_EDGES
        if self.has_map:
            self.ends = self.graph.source.values, self.graph.target.values
            self.shown, self.places = map_of_sample(dataset.sizes["node"], *self.ends, _MOST_DOTS)

    def _panels(self, titles: list[str], spare: float = 0.0) -> tuple[Figure, np.ndarray]:
        side = min(9.5 / len(titles), 3.2)
        figure = new_figure(side * len(titles) + spare, side + 0.3)
        panels = figure.subplots(1, len(titles), squeeze=False)[0]
        for axes, title in zip(panels, titles, strict=True):
            axes.set_title(title)
            axes.set_axis_off()
        return figure, panels

    def _dots(self, axes: Axes, chosen: np.ndarray | slice = slice(None), **look: Any) -> PathCollection:
        return axes.scatter(
            self.places[chosen, 0], self.places[chosen, 1], s=min(40_000 / len(self.shown), 40), linewidths=0, **look
        )

    def _rim(self, tile_of: np.ndarray) -> np.ndarray:
        rim, cut = np.zeros(len(tile_of), bool), tile_of[self.ends[0]] != tile_of[self.ends[1]]
        rim[self.ends[0][cut]] = rim[self.ends[1][cut]] = True
        return rim

    def add_partitions(self, page: Page) -> None:
        facts, tiles = self.dataset.attrs["gridfas"]["graph"], self.graph.tile.values
        page.heading("Partitions")
        page.text(f"{facts['nodes']:,} nodes and {facts['edges']:,} {'' if facts['directed'] else 'un'}directed edges.")
        if not self.has_map:
            return page.text(f"Maps are drawn for graphs of up to {_MOST_EDGES:,} edges.")
        rims = [self._rim(tile_of) for tile_of in tiles]
        figure, panels = self._panels([f"partition {turn}" for turn in range(len(tiles))])
        colours = np.array(colormaps["tab20"](np.r_[1:20:2, 0:20:2]))
        for axes, tile_of, rim in zip(panels, tiles, rims, strict=True):
            self._dots(axes, c=colours[tile_of[self.shown] % len(colours)])
            self._dots(axes, rim[self.shown], c="black")
        page.figure(
            figure,
            "The tiles of each partition, with their frozen interfaces in black. Phases take the partitions in turn. "
            f"The map shows {len(self.shown):,} nodes of the largest component, placed by their distances in hops.",
        )
        always = np.logical_and.accumulate(rims).mean(axis=1)
        rows = (
            (turn, f"{tile_of.max() + 1:,}", f"{np.bincount(tile_of).max():,}", f"{rim.mean():.2%}", f"{left:.3%}")
            for turn, (tile_of, rim, left) in enumerate(zip(tiles, rims, always, strict=True))
        )
        page.table(rows, ("Partition", "Tiles", "Nodes in the largest", "Interface share", "Frozen in all so far"))

    def _add_maps(self, page: Page, frames: "DataArray", titles: list[str], label: str, caption: str) -> None:
        values = np.array([frame.values[self.shown] for frame in frames])
        levels = np.unique(values)
        few = values.dtype.kind != "f" and len(levels) <= len(LEVEL_COLOURS)
        look: dict[str, Any] = {"cmap": "viridis", "norm": Normalize(levels[0], levels[-1])}
        if few:
            values = np.searchsorted(levels, values)
            look = {"cmap": ListedColormap(LEVEL_COLOURS[: len(levels)]), "norm": Normalize(-0.5, len(levels) - 0.5)}
        figure, panels = self._panels(titles, 0.8)
        dots = [self._dots(axes, c=each, **look) for axes, each in zip(panels, values, strict=True)]
        bar = figure.colorbar(dots[0], ax=panels, label=label, shrink=0.8, pad=0.01)
        if few:
            bar.set_ticks(range(len(levels)), labels=level_names(frames, levels))
        page.figure(figure, caption)

    def add_clocks(self, page: Page) -> None:
        if self.has_map:
            surfaces = self.dataset.lst[:_MOST_PANELS]
            titles = [f"phase {phase}" for phase in surfaces.lst_phase.values]
            caption = "The clocks after each of the first saved phases. The valleys are the frozen rims."
            self._add_maps(page, surfaces, titles, "local simulation time", caption)

    def add_state(self, page: Page, name: str) -> None:
        if self.has_map and (count := self.dataset.sizes["time"]):
            frames = self.dataset[name][spread(count, _MOST_PANELS)]
            titles = [f"time {time:g}" for time in frames.time.values]
            self._add_maps(page, frames, titles, name, f"{name} at exact simulated times.")

    def add_epidemic_curve(self, page: Page) -> list[str]:
        """Returns the observables that it has shown."""
        dataset = self.dataset
        names = [name for name in _EPIDEMIC if name in dataset and dataset[name].dims in (("time",), (MEASURED,))]
        if len(names) < 2:
            return []
        figure = new_figure()
        axes = figure.subplots()
        for name in names:
            series = dataset[name].load()[spread(len(dataset[name]), _MOST_POINTS)]
            axes.plot(series[series.dims[0]].values, series.values, color=_EPIDEMIC[name], label=name)
        axes.set(xlabel="time", ylabel="share of the nodes", ylim=(0, 1))
        figure.legend(loc="outside right upper")
        page.heading("Epidemic curve")
        page.figure(figure, "The share of the nodes in each state.")
        return names
