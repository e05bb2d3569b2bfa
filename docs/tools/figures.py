"""Draw the pictures of docs/getting-started.md and docs/how-it-works.md: python docs/tools/figures.py"""

import tempfile
import tomllib
from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

import gridfas
from gridfas.report.page import BLUE, GREY, ORANGE, house_style, new_figure

ROOT = Path(__file__).resolve().parents[2]
CORNER = 256  # nodes a side
TILE = 80
TILES = 3
TITLES = (
    "Phase 0: each tile runs until its frozen rim holds every node back",
    "Phase 1: the cuts shift by half a tile, so the old rims run",
    "Phase 2: the cuts shift back",
)
STEPS = ("workflow", "rules", "inputs", "planning", "runtime", "kernels", "store")  # as the page numbers them
JOBS = {
    "cli": "the command line",
    "horizon": "the paper's study",
    "experiments": "many runs of one workflow",
    "exports": "results in other formats",
    "api": "gridfas.run",
    "checking": "check_model",
    "forecast": "gridfas plan",
    "report": "plots and HTML",
    "runtime": "from a job to a finished store",
    "planning": "from a workflow to a job, with no cluster",
    "domains": "lattices and graphs: their tiles and costs",
    "compat": "what earlier releases left behind",
    "recording": "observables, probes and counts",
    "inputs": "readers of users' files",
    "store": "the only code that knows the Zarr layout",
    "kernels": "advance one tile",
    "workflow": "what the user asked for",
    "models": "the built-in science",
    "rules": "from a model's class to compiled functions",
    "geometry": "nodes, neighbours and tilings",
    "common": "validated settings and text files",
    "errors": "InputError, RunError",
    "maths": "portable exp and log",
    "version": "which gridfas this is",
}


def first_run() -> Figure:
    """Run the manual's first workflow, and draw a corner of its lattice at three times."""
    with tempfile.TemporaryDirectory() as folder:
        workflow = gridfas.Workflow.load(ROOT / "workflows/ising.toml", {"output.store": f"{folder}/run.zarr"})
        spins = gridfas.run(workflow, progress=False).dataset.spin
        corners = spins.sel(time=[0, 20, 200])[:, :CORNER, :CORNER].load()
    figure = new_figure(8, 3)
    for axes, corner in zip(figure.subplots(ncols=len(corners)), corners, strict=True):
        axes.imshow(corner, cmap=ListedColormap([BLUE, "white"]), interpolation="nearest")
        axes.set_title(f"Time {float(corner.time):g}", loc="left")
        axes.set_axis_off()
    return figure


def horizons() -> np.ndarray:
    """The clocks at the start of a real run, and after each of its first phases."""
    with tempfile.TemporaryDirectory() as folder:
        workflow = gridfas.Workflow(
            seed=1,
            until=3 * TILE,
            model=gridfas.models.Horizon(),
            lattice={"shape": TILES * TILE},
            schedule={"tile": TILE},
            output={"store": f"{folder}/run.zarr", "lst_every": 1},
        )
        lst = gridfas.run(workflow, workers=1, progress=False).dataset.lst[: len(TITLES)].values
    return np.vstack([np.zeros(TILES * TILE), lst])


def freeze_and_shift(clocks: np.ndarray) -> Figure:
    """One panel for each phase, with the events between its clocks and those of the phase before."""
    figure, nodes = new_figure(8, 6), np.arange(clocks.shape[1])
    panels = figure.subplots(len(TITLES), sharex=True, sharey=True)
    for phase, (axes, title) in enumerate(zip(panels, TITLES, strict=True)):
        before, after, starts = clocks[phase], clocks[phase + 1], nodes[phase % 2 * TILE // 2 :: TILE]
        frozen = np.concatenate([starts, starts - 1])
        assert (before[frozen] == after[frozen]).all(), "the run had other cuts than are drawn"
        axes.fill_between(nodes, before, step="mid", color=GREY, alpha=0.35, linewidth=0, label="earlier events")
        axes.fill_between(nodes, before, after, step="mid", color=BLUE, linewidth=0, label="this phase's events")
        axes.plot(nodes[frozen], after[frozen], "o", color=ORANGE, markersize=5, clip_on=False, label="frozen rim")
        axes.vlines(starts - 0.5, 0, 1.05 * clocks.max(), "black", "dashed", linewidth=0.8, label="cut")
        axes.set_title(title, loc="left")
        axes.set(ylabel="clock (LST)", xlim=(-2, len(nodes) + 1), ylim=(0, 1.05 * clocks.max()))
    panels[-1].set(xlabel="node")
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def layers() -> str:
    """An SVG of the layers that import-linter holds, with the steps of a run numbered."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    rows = [row.split(" | ") for row in settings["tool"]["importlinter"]["contracts"][0]["layers"]]
    left, span, pitch = 44, 780, 38
    width, height = left + span + 2, pitch * len(rows) + 8
    shapes = [
        f'<rect width="{width}" height="{height}" fill="white"/>',
        f'<path d="M30 10V{height - 10}m-5 -9l5 9l5 -9" fill="none" stroke="#666"/>',
        f'<text transform="translate(20 {height / 2}) rotate(-90)" text-anchor="middle">imports run down</text>',
    ]
    for row, parts in enumerate(rows):
        for column, part in enumerate(parts):
            x, y, wide = left + column * span / len(parts), 8 + row * pitch, span / len(parts) - 6
            fill = "#d9e8f6" if part in STEPS else "#f0f0f0"
            shapes.append(f'<rect x="{x:g}" y="{y}" width="{wide:g}" height="{pitch - 6}" rx="4" fill="{fill}"/>')
            label = f'<tspan font-weight="bold">{part}</tspan><tspan dx="7">{JOBS[part]}</tspan>'
            shapes.append(f'<text x="{x + wide / 2:g}" y="{y + 20}" text-anchor="middle">{label}</text>')
            if part in STEPS:
                number = STEPS.index(part) + 1
                shapes.append(f'<circle cx="{x + 18:g}" cy="{y + 16}" r="11" fill="{BLUE}"/>')
                shapes.append(f'<text x="{x + 18:g}" y="{y + 20}" text-anchor="middle" fill="white">{number}</text>')
    style = 'font-family="Helvetica, Arial, sans-serif" font-size="13" fill="#222"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" viewBox="0 0 {width} {height}" {style}>'
    return "\n".join([opening, *shapes, "</svg>\n"])


if __name__ == "__main__":
    (ROOT / "docs/images/layers.svg").write_text(layers(), encoding="utf-8")
    with house_style():
        first_run().savefig(ROOT / "docs/images/first-run.png", dpi=110)
        freeze_and_shift(horizons()).savefig(ROOT / "docs/images/freeze-and-shift.png", dpi=120)
