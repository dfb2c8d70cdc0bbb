"""The look of every plot: its palette, its type, and a figure that keeps them wherever it is drawn."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
GREY = "#777777"
TINTS = ("#DCEDF7", "#AFD3EA", "#7DB8DD")  # of blue, for bands within one another
CYCLE = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED)
PAGE_WIDTH = 7.2  # inches: the two columns of a journal
TEXT, SMALL_TEXT = 9, 8  # points
_STYLE: Any = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"} | {
    "text.parse_math": False,  # a $ in a user's name is a dollar
    "font.size": TEXT,
    "axes.titlesize": TEXT,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.titlepad": 4.0,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0.02,
    **{f"{axis}tick.labelsize": SMALL_TEXT for axis in "xy"},
    **{f"{axis}tick.major.{key}": value for axis in "xy" for key, value in (("size", 3), ("pad", 2), ("width", 0.6))},
    "legend.frameon": False,
    "legend.fontsize": SMALL_TEXT,
    "lines.linewidth": 1.3,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "popfit",  # else its ids are random
    "agg.path.chunksize": 10_000,
}


@contextmanager
def styled() -> Iterator[None]:
    """popfit's own style, whatever the user's matplotlibrc says."""
    differing: Any = {key: value for key, value in _STYLE.items() if matplotlib.rcParams[key] != value}
    with matplotlib.rc_context(differing), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs that the font lacks, and of empty axes
        yield


class StyledFigure(Figure):
    """A figure that is drawn in popfit's style, since Matplotlib makes ticks only then. A notebook shows it.

    `timed` has the panels whose axis is time, each with its series. `left_out` says what the figure lacks.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.timed: dict[Axes, str | None] = {}
        self.left_out: list[str] = []

    def draw(self, renderer: Any) -> None:
        with styled():
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=110)
        return buffer.getvalue()
