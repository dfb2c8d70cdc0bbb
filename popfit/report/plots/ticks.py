"""The numbers and dates along an axis, as plain text."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")  # in any locale


class RoundNumbers(ticker.MaxNLocator):
    """At most so many gaps, of 1, 2 or 5 times a power of 10. It gives no tick beyond the axis, since each is slow."""

    def __init__(self, gaps: int) -> None:
        super().__init__(gaps, steps=[1, 2, 5, 10])

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks, slack = np.asarray(super().tick_values(vmin, vmax)), 1e-9 * abs(vmax - vmin)
        inside = (ticks >= min(vmin, vmax) - slack) & (ticks <= max(vmin, vmax) + slack)
        return ticks[inside] if inside.any() else ticks


class NumberTicks(ticker.Formatter):
    """Each number whole, with no offset or factor in a corner of the panel."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Any) -> list[str]:
        values = np.asarray(values, dtype=float)
        if len(np.unique(values)) < 2 or self.axis is None or self.axis.get_scale() != "linear":  # type: ignore[union-attr]
            extreme = any(x and not 1e-4 <= abs(x) < 1e6 for x in values[self._visible(values)])
            return [_number(x, extreme and not 0.1 <= abs(x) <= 100) for x in values]
        step, largest = np.abs(np.diff(values)).min(), np.abs(values[self._visible(values)]).max(initial=0)
        values = np.where(np.abs(values) < 1e-6 * step, 0.0, values)
        if not 1e-3 <= largest < 1e6:
            return [_number(x, True) for x in values]
        places = next((k for k in range(12) if np.abs(values.round(k) - values).max() <= 1e-4 * step), 12)
        return [f"{x:{',' if largest >= 1e4 else ''}.{places}f}".replace("-", "−") for x in values]

    def _visible(self, values: np.ndarray) -> np.ndarray:
        """A locator also gives ticks beyond the ends of its axis."""
        low, high = sorted(self.axis.get_view_interval()) if self.axis else (-math.inf, math.inf)
        return np.asarray((values >= low) & (values <= high))


def _number(x: float, scientific: bool) -> str:
    if not (x and scientific and math.isfinite(x)):
        return f"{x + 0.0:{',' if abs(x) >= 1e4 else ''}.10g}".replace("-", "−")
    digits, power = f"{x:.9e}".split("e")
    factor = digits.rstrip("0").rstrip(".").replace("-", "−")
    return f"{'' if factor == '1' else factor + '×'}10{str(int(power)).translate(_RAISED)}"


class DateTicks(ticker.Formatter):
    """Years; or months, days or hours, with the year or the day beneath the first and wherever it changes."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return str(dates.num2date(x).date())

    def format_ticks(self, values: Any) -> list[str]:
        found = dates.num2date(values)
        if any(date.hour or date.minute or date.second for date in found):
            clock = "%H:%M:%S" if any(date.second for date in found) else "%H:%M"
            lines = [(f"{date:{clock}}", f"{date.day} {_MONTHS[date.month - 1]} {date.year}") for date in found]
        elif any(date.day > 1 for date in found):
            lines = [(f"{date.day} {_MONTHS[date.month - 1]}", str(date.year)) for date in found]
        elif any(date.month > 1 for date in found):
            lines = [(_MONTHS[date.month - 1], str(date.year)) for date in found]
        else:
            return [str(date.year) for date in found]
        start = self.axis.get_view_interval()[0] if self.axis else -math.inf
        repeats = [k > 0 and values[k - 1] >= start and lines[k - 1][1] == below for k, (_, below) in enumerate(lines)]
        return [above if repeat else f"{above}\n{below}" for (above, below), repeat in zip(lines, repeats, strict=True)]


def plain_numbers(ax: Axes, across: int, up: int) -> None:
    """At most so many gaps between the ticks of each axis."""
    for axis, gaps in ((ax.xaxis, across), (ax.yaxis, up)):
        axis.set_major_locator(RoundNumbers(gaps))
        axis.set_major_formatter(NumberTicks())


def whole_numbers(ax: Axes) -> None:
    """No fractions along the bottom."""
    locator = ax.xaxis.get_major_locator()
    assert isinstance(locator, ticker.MaxNLocator)
    locator.set_params(integer=True, min_n_ticks=1)


def calendar_dates(ax: Axes, most: int) -> None:
    locator = dates.AutoDateLocator(minticks=2, maxticks=most)
    locator.intervald[dates.DAILY] = [1, 2, 7, 14]  # the others put the 29th or 31st beside the 1st
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(DateTicks())


def logarithmic(ax: Axes, which: str) -> None:
    """With plain numbers for ticks: the usual ones are mathematical text, which is switched off."""
    getattr(ax, f"set_{which}scale")("log")
    axis, (low, high) = getattr(ax, f"{which}axis"), getattr(ax, f"get_{which}lim")()
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=6))
    axis.set_major_formatter(NumberTicks())
    axis.set_minor_locator(ticker.NullLocator())


def spans_decades(values: Any, ratio: float = 50) -> bool:
    found = np.asarray(values, dtype=float)
    found = found[np.isfinite(found)]
    return bool(found.size and found.min() > 0 and found.max() > ratio * found.min())
