"""One self-contained HTML page of text, tables and figures. Every string that comes in stays text."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, NullFormatter

from gridfas.common.files import write_whole

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
GREY = "#8a8a8a"
_DPI = 130
_LOOK: Any = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY]),
    "legend.frameon": False,
    "axes.formatter.limits": (-3, 6),  # or the labels of short times run together
    "text.parse_math": False,  # a user's name may hold a $
}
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
    """Make and save figures inside this."""
    with matplotlib.rc_context(_LOOK):
        yield


def spread(count: int, most: int) -> list[int]:
    """Up to `most` of the numbers below `count`, evenly spaced from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()


def new_figure(width: float = 8.0, height: float = 3.2) -> Figure:
    """An empty figure of this many inches."""
    return Figure(figsize=(width, height), dpi=_DPI, layout="constrained")


def make_logarithmic(axis: Axis) -> None:
    """Give an axis a logarithmic scale. Its usual labels are TeX, which the house style leaves as text."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log", nonpositive="mask")  # type: ignore[attr-defined]
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def png(figure: Figure) -> bytes:
    """A figure as a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()


def _source(picture: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(picture).decode()}"


class Page:
    """A page that is built from top to bottom, and then written."""

    def __init__(self, title: str) -> None:
        self._title, self._parts = escape(title), list[str]()
        self._has_film = False

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def table(self, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
        def line(tag: str, cells: Sequence[object]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

        lines = [line("th", header)] * bool(header) + [line("td", row) for row in rows]
        self._parts.append(f'<div class="table"><table>{"".join(lines)}</table></div>')

    def figure(self, figure: Figure, caption: str) -> None:
        """Add a figure. The first sentence of its caption stands for it in a screen reader."""
        source, alt = _source(png(figure)), escape(caption.partition(". ")[0])
        self._parts.append(
            f'<figure><img src="{source}" alt="{alt}"><figcaption>{escape(caption)}</figcaption></figure>'
        )

    def film(self, frames: Sequence[tuple[str, bytes]], caption: str) -> None:
        """Add PNG pictures, each with a label, that a slider or a button plays."""
        pictures = "".join(f'<img src="{_source(picture)}" alt="{escape(label)}">' for label, picture in frames)
        slider = f'<input type="range" min="0" max="{len(frames) - 1}" value="0" aria-label="time">'
        self._has_film = True
        self._parts.append(
            f'<figure class="film"><img alt="{escape(caption.partition(". ")[0])}"><template>{pictures}</template>'
            f"<div><button>Play</button>{slider}<output></output></div>"
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )

    def write(self, path: Path) -> None:
        """Write the page, replacing any file at `path` in one step."""
        head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        head += f"<title>{self._title}</title><style>{_STYLE}</style>"
        body = "\n".join([f"<h1>{self._title}</h1>", *self._parts, *[f"<script>{_PLAYER}</script>"] * self._has_film])
        write_whole(
            path, f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'.encode()
        )
