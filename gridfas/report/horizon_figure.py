"""Draw how the clocks of a run advance and spread from phase to phase, on any kind of domain."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gridfas.report.page import marker_for, new_figure, thinned

if TYPE_CHECKING:
    from xarray import Dataset


def horizon_figure(dataset: "Dataset") -> Figure:
    """Draw the mean and the minimum of the clocks against the phase, and their standard deviation beside them."""
    figure = new_figure(9.5, 2.8)
    progress_axes, width_axes = figure.subplots(1, 2)
    phases = thinned(dataset.phase.values)
    marker = marker_for(len(phases))

    for name, label in (("lst_mean", "mean"), ("lst_min", "minimum")):
        progress_axes.plot(phases, thinned(dataset[name].values), marker=marker, label=label)
    progress_axes.set(xlabel="phase", ylabel="local simulation time")
    progress_axes.legend()

    widths = np.sqrt(thinned(dataset.lst_width2.values))
    width_axes.plot(phases, widths, marker=marker)
    width_axes.set(xlabel="phase", ylabel="horizon width", ylim=(0, None))

    for axes in (progress_axes, width_axes):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
