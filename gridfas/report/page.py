"""Build one self-contained HTML page of text, tables, figures and films, and give its figures one style.

Every string that comes in is escaped, so a user's names stay text.
"""

import base64
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import Literal, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, NullFormatter

from gridfas.common.files import write_whole

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
PURPLE = "#cc79a7"
SKY = "#56b4e9"
GREY = "#8a8a8a"

_DPI = 130
_THINNED_POINTS = 4000
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd }
h1, p, td { overflow-wrap: break-word }
figure { margin: 1rem 0 } img { max-width: 100% } figcaption { color: #555; font-size: .9rem }
.table { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem 1.2rem .25rem 0; text-align: left; vertical-align: top; border-bottom: 1px solid #eee }
.film img { display: block; width: 32rem; max-height: 32rem; object-fit: contain; image-rendering: pixelated }
.film div { display: flex; gap: .8rem; align-items: center; max-width: 32rem; margin: .4rem 0 }
.film input { flex: 1 } .film button { width: 4.5rem } .film output { width: 8rem }
"""
_PLAYER = """
for (const film of document.querySelectorAll(".film")) {
  const [image, button, slider, label] = ["img", "button", "input", "output"].map(tag => film.querySelector(tag));
  const frames = film.querySelector("template").content.children;
  let timer = null;
  const show = () => { image.src = frames[slider.value].src; label.value = frames[slider.value].alt; };
  const pause = () => { clearInterval(timer); timer = null; button.textContent = "Play"; };
  const step = () => { slider.stepUp(); show(); if (slider.value === slider.max) pause(); };
  slider.oninput = () => { pause(); show(); };
  button.onclick = () => {
    if (timer) return pause();
    if (slider.value === slider.max) slider.value = 0;
    show();
    button.textContent = "Pause";
    timer = setInterval(step, Math.min(500, 8000 / frames.length));
  };
  show();
}
"""


@contextmanager
def house_style() -> Iterator[None]:
    """Apply the project's Matplotlib settings within a `with` block. Figures must be both made and saved in it."""
    with matplotlib.rc_context(
        {
            "font.size": 10,
            "axes.titlesize": 10,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY]),
            "legend.frameon": False,
            "axes.formatter.limits": (-3, 6),  # or the labels of short times run together
            "text.parse_math": False,  # a user's name may hold a $
        }
    ):
        yield


def spread(count: int, most: int) -> list[int]:
    """Return up to `most` indices into `count` items, evenly spaced from the first item to the last."""
    places = np.linspace(0, count - 1, min(count, most))
    return np.unique(places.round().astype(int)).tolist()


def thinned(series: np.ndarray) -> np.ndarray:
    """Return every n-th value of a series, with the least n that leaves few enough to draw."""
    step = math.ceil(len(series) / _THINNED_POINTS)
    return series[::step]


def marker_for(points: int, crowded: int = 80) -> str:
    """Return the marker for a curve with this many points: a dot, or none if there are `crowded` or more."""
    return "." if points < crowded else ""


def new_figure(width: float = 8.0, height: float = 3.2) -> Figure:
    """Return an empty figure, whose size is given in inches."""
    return Figure(figsize=(width, height), dpi=_DPI, layout="constrained")


def use_plain_numbers(axis: Axis) -> None:
    """Label a logarithmic axis with plain numbers. Its usual labels are TeX, which the house style leaves as text."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def make_logarithmic(axes: Axes, which: Literal["x", "y"]) -> None:
    """Give one axis of a panel a logarithmic scale, which leaves out values that are not positive."""
    if which == "x":
        axes.set_xscale("log", nonpositive="mask")
        use_plain_numbers(axes.xaxis)
    else:
        axes.set_yscale("log", nonpositive="mask")
        use_plain_numbers(axes.yaxis)


def png(figure: Figure) -> bytes:
    """Return a figure as the bytes of a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()


def _image_html(picture: bytes, description: str) -> str:
    """Return an image element that holds the PNG file `picture` within itself."""
    encoded = base64.b64encode(picture).decode()
    return f'<img src="data:image/png;base64,{encoded}" alt="{escape(description)}">'


def _row_html(tag: str, cells: Sequence[object]) -> str:
    """Return a row of a table, with each cell's text in an element `tag`."""
    elements = [f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells]
    return f"<tr>{''.join(elements)}</tr>"


def _first_sentence(text: str) -> str:
    """Return the text before the first full stop that a space follows, or all of it if there is none."""
    return text.partition(". ")[0]


class FilmPicture(NamedTuple):
    """One picture of a film."""

    label: str  # shown beside the slider
    png: bytes


class Page:
    """An HTML page that is built from top to bottom, and then written."""

    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts: list[str] = []
        self._has_film = False

    def heading(self, text: str) -> None:
        """Add the heading of a section."""
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        """Add a paragraph."""
        self._parts.append(f"<p>{escape(text)}</p>")

    def table(self, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
        """Add a table, whose cells are shown as `str` gives them."""
        lines = [_row_html("td", row) for row in rows]
        if header:
            lines.insert(0, _row_html("th", header))
        self._parts.append(f'<div class="table"><table>{"".join(lines)}</table></div>')

    def figure(self, figure: Figure, caption: str) -> None:
        """Add a figure. The first sentence of its caption stands for it in a screen reader."""
        image = _image_html(png(figure), _first_sentence(caption))
        self._parts.append(f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>")

    def film(self, pictures: Sequence[FilmPicture], caption: str) -> None:
        """Add a film, whose pictures a slider or a button plays."""
        screen = f'<img alt="{escape(_first_sentence(caption))}">'
        images = "".join(_image_html(picture.png, picture.label) for picture in pictures)
        slider = f'<input type="range" min="0" max="{len(pictures) - 1}" value="0" aria-label="time">'
        self._parts.append(
            f'<figure class="film">{screen}<template>{images}</template>'
            f"<div><button>Play</button>{slider}<output></output></div>"
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )
        self._has_film = True

    def write(self, path: Path) -> None:
        """Write the page, replacing any file at `path` in one step."""
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self._title}</title><style>{_STYLE}</style>"
        )
        parts = [f"<h1>{self._title}</h1>", *self._parts]
        if self._has_film:
            parts.append(f"<script>{_PLAYER}</script>")
        body = "\n".join(parts)
        html = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
        write_whole(path, html.encode())
