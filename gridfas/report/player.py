"""Turn the saved states of a field into a film: small pictures that a slider in the report plays.

A node's value becomes a *shade*, a byte that picks a colour from the pictures' palette. A *painter* then arranges the
shades of one state as pixels.
"""

import io
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw

from gridfas.report.page import FilmPicture, Page, spread

if TYPE_CHECKING:
    from xarray import DataArray

MOST_BYTES = 6_000_000  # of all the films in a page
SIDE = 512  # the most pixels along a side of a picture
_MOST_PICTURES = 100
_COLUMNS_HEIGHT = 160  # in pixels, of the picture of a 1D field
_LOWEST_COLUMN = 4
_SHADES = 255
_BACKGROUND = np.uint8(255)  # the palette's last colour, which is white

Painter = Callable[[np.ndarray], np.ndarray]
"""A function from the shades of the shown nodes to the rows of pixels of a picture, from the top down."""


def paint_plane(shades: np.ndarray) -> np.ndarray:
    """Paint a 2D field with a pixel for each node, x to the right and y upwards."""
    return shades.T[::-1]


def paint_columns(shades: np.ndarray) -> np.ndarray:
    """Paint a 1D field with a column for each node, which is as high as its value."""
    heights = _LOWEST_COLUMN + shades.astype(int) * (_COLUMNS_HEIGHT - _LOWEST_COLUMN) // _SHADES
    row_heights = np.arange(_COLUMNS_HEIGHT, 0, -1)[:, None]
    pixels = np.where(row_heights <= heights, shades, _BACKGROUND)
    column_width = max(SIDE // len(shades), 1)
    return np.repeat(pixels, column_width, axis=1)


def dot_painter(positions: np.ndarray, diameter: float | None = None) -> Painter:
    """Return a painter that draws each node as a dot at its position in the plane.

    `diameter` is in the units of `positions`. Without it, dots are smaller the more there are.
    """
    extent = np.ptp(positions, axis=0).max()
    if diameter:
        radius = max(SIDE * diameter / (extent + diameter) / 2 - 0.5, 1)
    else:
        radius = float(np.clip(150 / np.sqrt(len(positions)), 1, 6))
    from_origin = positions - positions.min(axis=0)
    corners = from_origin / max(extent, 1e-12) * (SIDE - 2 * radius - 1)  # of the box around each dot, in pixels
    width, height = (corners.max(axis=0) + 2 * radius + 1).astype(int).tolist()

    # The dots are drawn once, with their node's number as their colour. A state then takes one look-up a pixel.
    no_node = len(positions)
    image = Image.new("I", (width, height), no_node)
    draw = ImageDraw.Draw(image)
    for node, (x, y) in enumerate(corners.tolist()):
        draw.ellipse((x, y, x + 2 * radius, y + 2 * radius), fill=node)
    node_at_pixel = np.asarray(image)[::-1]

    def paint(shades: np.ndarray) -> np.ndarray:
        """Return the pixels of one state: each has the shade of the node whose dot covers it, or the background."""
        return np.append(shades, _BACKGROUND)[node_at_pixel]

    return paint


def _png(pixels: np.ndarray) -> bytes:
    """Return a picture of shades as a PNG file, in colours from blue to yellow."""
    colours = colormaps["cividis"](np.linspace(0, 1, _SHADES), bytes=True)[:, :3]
    white = b"\xff\xff\xff"
    image = Image.fromarray(np.ascontiguousarray(pixels))
    image.putpalette(colours.tobytes() + white)
    buffer = io.BytesIO()
    image.save(buffer, "png")
    return buffer.getvalue()


def _shades(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Return the shade of each value, on a scale from `low` to `high`."""
    scale = (_SHADES - 1) / (high - low) if high > low else 0.0
    return np.rint((values.astype(float) - low) * scale).astype(np.uint8)


def _values_of(state: "DataArray", nodes: np.ndarray | None) -> np.ndarray:
    """Read a state whole, or else the values of the nodes with the numbers `nodes`."""
    if nodes is None:
        return state.values
    return state.values.ravel()[nodes]


def _fitted(pictures: list[FilmPicture], most_bytes: int) -> list[FilmPicture]:
    """Return evenly spaced pictures that fit in `most_bytes`. The first and the last are kept in any case."""
    kept = pictures
    while len(kept) > 2 and sum(len(picture.png) for picture in kept) > most_bytes:
        fewer = len(kept) * 4 // 5
        kept = [pictures[number] for number in spread(len(pictures), fewer)]
    return kept


def add_film(
    page: Page,
    field: "DataArray",
    paint: Painter,
    *,
    most_bytes: int,
    nodes: np.ndarray | None = None,
    note: str = "",
) -> None:
    """Add a film of a field's saved states to a page.

    Args:
        page: The page to add it to.
        field: The field, whose first dimension is time.
        paint: The function that arranges one state's shades as pixels.
        most_bytes: The room for the pictures. States are left out until the rest fit.
        nodes: The numbers of the nodes that `paint` shows. Without them it gets each state whole, in its shape.
        note: Text for the end of the caption.
    """
    times = field.time.values
    numbers = spread(len(times), _MOST_PICTURES)
    states = np.array([_values_of(field[number], nodes) for number in numbers])
    low = float(states.min())
    high = float(states.max())

    pictures = []
    for time, state in zip(times[numbers], states, strict=True):
        pixels = paint(_shades(state, low, high))
        pictures.append(FilmPicture(label=f"time {time:g}", png=_png(pixels)))
    pictures = _fitted(pictures, most_bytes)

    caption = f"{field.name} through time. Its values run from {low:.4g} in blue to {high:.4g} in yellow."
    if len(pictures) < len(times):
        caption += f" It shows {len(pictures)} of the {len(times):,} saved states."
    page.film(pictures, caption + note)
