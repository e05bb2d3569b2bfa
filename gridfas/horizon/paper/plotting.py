"""What the study's figures share: colours, error bars, and the dashed lines that show a prediction."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypedDict

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from gridfas.horizon.compiled import Floats
from gridfas.horizon.paper.estimates import Estimate


class CaptionedFigure(NamedTuple):
    """A figure, with the text that goes below it."""

    figure: Figure
    caption: str


class _LineStyle(TypedDict):
    """Matplotlib's arguments for the look of a line."""

    color: str
    linestyle: str
    linewidth: float


GUIDE = _LineStyle(color="black", linestyle="--", linewidth=0.9)  # for a prediction, beside the measurements


def shades(count: int) -> Floats:
    """Return `count` colours from dark to light, for curves that follow one another."""
    return colormaps["viridis"](np.linspace(0, 0.88, count))


def plot_estimates(
    axes: Axes,
    x: ArrayLike,
    estimates: Iterable[Estimate],
    style: str = "o-",
    *,
    label: str | None = None,
    colour: str | None = None,
) -> None:
    """Plot estimates against `x`, with their error bars. `style` is Matplotlib's code for the markers and the line."""
    values, errors = zip(*estimates, strict=True)
    axes.errorbar(x, values, errors, fmt=style, markersize=4, linewidth=1, label=label, color=colour)


def plot_power_law(axes: Axes, ends: Floats, last_value: float, power: float, label: str) -> None:
    """Plot a dashed guide that grows as x to the `power` between two `ends`, and reaches `last_value` at the second."""
    axes.plot(ends, last_value * (ends / ends[1]) ** power, label=label, **GUIDE)


def tick_at(axes: Axes, numbers: Sequence[int]) -> None:
    """Put a tick on the x axis at each of `numbers`, and nowhere else."""
    axes.set_xticks(numbers, map(str, numbers))
