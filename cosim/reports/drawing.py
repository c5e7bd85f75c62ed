"""What all figures share: the style, literal text, and the bytes of a file."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
INK, GREY = "#1d2733", "#8a94a0"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, INK, SKY, RED, GREY)

_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # a $ in an id is a dollar sign
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8ebef",
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "svg.fonttype": "none",  # the viewer's fonts know more scripts than matplotlib's
    "svg.hashsalt": "cosim",
    "pdf.fonttype": 42,
}
_NO_DATE: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


@contextmanager
def house_style() -> Iterator[None]:
    """Make and render figures within this. It leaves the user's own settings and backend alone."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


@dataclass(frozen=True)
class Chart:
    name: str  # part of its file's name
    description: str
    figure: Figure

    def render(self, form: str) -> bytes:
        file = io.BytesIO()
        self.figure.savefig(file, format=form, dpi=200, metadata=_NO_DATE.get(form))
        return file.getvalue()


def panels(*heights_in: float) -> tuple[Figure, list[Axes]]:
    """Panels above each other, on one x axis."""
    figure = Figure(figsize=(10, sum(heights_in) + 0.4), layout="constrained")
    axes = figure.subplots(len(heights_in), sharex=True, squeeze=False, height_ratios=heights_in)
    return figure, list(axes[:, 0])


def label(text: object, length: int = 40) -> str:
    """A user's text, short enough for a figure and without characters that SVG cannot hold."""
    shown = "".join(char if char.isprintable() else " " for char in str(text))
    return shown if len(shown) <= length else shown[: length - 1] + "\u2026"


def legend(axes: Axes, entries: Sequence[tuple[Any, object]]) -> None:
    """Above the panel, where it hides no data."""
    texts = [label(text) for _, text in entries]
    widths = [len(text) + 7 for text in texts]  # in letters, of which a panel holds about 125
    columns = len(texts) if sum(widths) <= 125 else 125 // max(widths)
    placed = axes.legend(
        [handle for handle, _ in entries],
        [" "] * len(texts),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        borderaxespad=0.1,
        columnspacing=1.4,
    )
    # Set afterwards, since older versions of matplotlib drop a label that starts with an underscore.
    for shown, text in zip(placed.get_texts(), texts, strict=True):
        shown.set_text(text)
