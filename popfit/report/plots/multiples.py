"""Small multiples: a quantity with many labels or series gets a figure of its own, with a panel for each."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib import ticker

from popfit.errors import listing
from popfit.report.description import Description
from popfit.report.plots.canvas import LABELS, MOST_MULTIPLES, groups_of
from popfit.report.plots.style import StyledFigure
from popfit.report.plots.ticks import NumberTicks, RoundNumbers, logarithmic
from popfit.spec.declaration import base_of

MOST_TOGETHER = 12  # panels of several series and quantities in one figure
MOST_FIGURES, MOST_IN_ALL = 12, 160  # of one plot: its figures, and their panels
UNLIKE = 30  # the ratio of two panels' highest values beyond which the lower would be flat on a linear axis
_QUANTITY_COLUMNS = ("state", "observable", "quantity")


def _quantity_column(table: pd.DataFrame) -> str:
    return next(name for name in _QUANTITY_COLUMNS if name in table)


def by_quantity(table: pd.DataFrame) -> tuple[list[pd.DataFrame], list[str]]:
    """The rows of each figure, and a note of the quantities that get none.

    Plain quantities come first, and share a figure if their panels are few. Every other figure has a column of LABELS.
    """
    column = _quantity_column(table)
    if "kind" in table:  # the data come first, and expected values are not drawn
        table = pd.concat([table[table["kind"] == kind] for kind in ("observation", "total", "state")])
    names = table[column].unique()
    bases = table[column].map({name: base_of(name) for name in names})
    labels = table[column].map({name: name.removeprefix(base_of(name))[1:-1].replace(",", ", ") for name in names})
    plain = table[labels == ""]
    together = len(plain) > 0 and ("series" not in table or groups_of(plain, column).ngroups <= MOST_TOGETHER)
    apart = table.assign(**{LABELS: labels})[(labels != "") | (not together)]
    parts = [plain] * together + [part for _, part in apart.groupby(bases, sort=False)]
    panels = np.cumsum([min(groups_of(part, column).ngroups, MOST_MULTIPLES) for part in parts])
    shown = min(int(np.searchsorted(panels, MOST_IN_ALL, side="right")), MOST_FIGURES)
    missing = [base_of(part[column].iloc[0]) for part in parts[shown:]]
    return parts[:shown], [f"There is no figure of {listing(missing, 8)}"] if missing else []


def name_once(figure: StyledFigure, part: pd.DataFrame, description: Description) -> None:
    """Names the quantity once for all panels. The elements of one series also share a scale."""
    base = base_of(part[_quantity_column(part)].iloc[0])
    dimensions = description.dimensions.get(base) or description.dimensions.get(base.removeprefix("total_"))
    figure.supylabel(figure.axes[0].get_ylabel() + (f", by {' and '.join(dimensions)}" if dimensions else ""))
    for ax in figure.axes:
        ax.set_ylabel("")
    if "series" not in part:
        _share_scale(figure)


def _share_scale(figure: StyledFigure) -> None:
    """One scale for all panels, on which each can be read. Only the first column has its numbers."""
    spans = np.array([ax.dataLim.intervaly for ax in figure.axes])
    spans = spans[np.isfinite(spans).all(axis=1)]
    if not len(spans) or not np.ptp(spans) > 0:
        return
    low, high, least_high = spans.min(), spans.max(), spans[:, 1].min()
    unlike = low >= 0 and high > UNLIKE * least_high
    is_log = low > 0 and (unlike or any(ax.get_yscale() == "log" for ax in figure.axes))
    for ax in figure.axes:
        if is_log:
            ax.set_ylim(max(low, high / 1e8) / 1.2, high * 1.2)
            logarithmic(ax, "y")
        elif unlike:  # logarithmic, but for a linear stretch down to 0
            linear = max(1.0, 10 ** np.floor(np.log10(least_high / 100 or 1))) if high > 100 else high / 1000
            ax.set_yscale("symlog", linthresh=linear)
            ax.set_ylim(-0.2 * linear, 1.5 * high)
        else:
            if ax.get_yscale() != "linear":
                ax.set_yscale("linear")
                ax.yaxis.set_major_locator(RoundNumbers(4))
            ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        in_first_column = ax.get_subplotspec().is_first_col()  # type: ignore[union-attr]
        ax.yaxis.set_major_formatter(NumberTicks() if in_first_column else ticker.NullFormatter())
        ax.yaxis.set_minor_locator(ticker.NullLocator())
