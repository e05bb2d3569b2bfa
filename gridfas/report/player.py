"""The saved states of a run as a film: small pictures, for a slider in the report."""

import io
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw

from gridfas.report.page import Page, spread

if TYPE_CHECKING:
    from xarray import DataArray

MOST_BYTES = 6_000_000  # of all the films in a page
_MOST_FRAMES, _SIDE, _STRIP_HEIGHT = 100, 512, 160
_SHADES, _BLANK = 255, 255  # the palette's last colour is the background

Painter = Callable[[np.ndarray], np.ndarray]
"""From the shades of the shown nodes to the pixels of a picture."""


def _plane(shades: np.ndarray) -> np.ndarray:
    return shades.T[::-1]


def _profile(shades: np.ndarray) -> np.ndarray:
    """Each node as a column, as high as its value."""
    heights = 4 + shades.astype(int) * (_STRIP_HEIGHT - 4) // _SHADES
    picture = np.where(np.arange(_STRIP_HEIGHT, 0, -1)[:, None] <= heights, shades, np.uint8(_BLANK))
    return np.repeat(picture, max(_SIDE // len(shades), 1), axis=1)


def dots_at(places: np.ndarray, diameter: float | None = None) -> Painter:
    """A painter that draws each node as a dot at its place in the plane. `diameter` is in the units of `places`."""
    radius = float(np.clip(150 / np.sqrt(len(places)), 1, 6))
    if diameter:
        radius = max(_SIDE * diameter / (np.ptp(places, axis=0).max() + diameter) / 2 - 0.5, 1)
    scaled = (places - places.min(axis=0)) / max(np.ptp(places, axis=0).max(), 1e-12) * (_SIDE - 2 * radius - 1)
    width, height = (scaled.max(axis=0) + 2 * radius + 1).astype(int).tolist()
    owners = Image.new("I", (width, height), len(places))
    draw = ImageDraw.Draw(owners)
    for node, (x, y) in enumerate(scaled.tolist()):
        draw.ellipse((x, y, x + 2 * radius, y + 2 * radius), fill=node)
    shown = np.asarray(owners)[::-1]
    return lambda shades: np.append(shades, np.uint8(_BLANK))[shown]


def _png(pixels: np.ndarray) -> bytes:
    colours = colormaps["cividis"](np.linspace(0, 1, _SHADES), bytes=True)[:, :3]
    image = Image.fromarray(np.ascontiguousarray(pixels))
    image.putpalette(colours.tobytes() + b"\xff\xff\xff")
    image.save(buffer := io.BytesIO(), "png")
    return buffer.getvalue()


def add_film(
    page: Page, field: "DataArray", budget: int, nodes: np.ndarray | None = None, paint: Painter | None = None
) -> None:
    """Add a player of a field's saved states, in at most `budget` bytes of pictures.

    A lattice shows a corner of one plane, node for node. A graph or a crystal shows its `nodes`, as `paint` draws them.
    """
    if nodes is None:
        middle = {dim: field.sizes[dim] // 2 if dim == "z" else 0 for dim in field.dims[1:] if dim not in ("x", "y")}
        field = field.isel(middle | {dim: slice(_SIDE) for dim in ("x", "y") if dim in field.dims})
        paint = _plane if field.ndim == 3 else _profile
    assert paint is not None
    numbers = spread(len(field), _MOST_FRAMES)
    frames = np.array(
        [field[number].values if nodes is None else field[number].values.ravel()[nodes] for number in numbers]
    )
    low, high = float(frames.min()), float(frames.max())
    scale = (_SHADES - 1) / (high - low) if high > low else 0.0
    pictures = [_png(paint(np.rint((frame.astype(float) - low) * scale).astype(np.uint8))) for frame in frames]
    kept = list(range(len(pictures)))
    while len(kept) > 2 and sum(len(pictures[at]) for at in kept) > budget:
        kept = spread(len(pictures), len(kept) * 4 // 5)
    times = field.time.values
    some = f" It shows {len(kept)} of the {len(times):,} saved states." if len(kept) < len(times) else ""
    corner = f" Axes are cut at {_SIDE} nodes." if nodes is None and max(field.shape[1:]) == _SIDE else ""
    page.film(
        [(f"time {times[numbers[at]]:g}", pictures[at]) for at in kept],
        f"{field.name} through time. Its values run from {low:.4g} in blue to {high:.4g} in yellow.{some}{corner}",
    )
