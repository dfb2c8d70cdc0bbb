"""Numbers and small tables as text."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

MOST_ROWS = 60  # of one table; its CSV file has them all


class TextTable(NamedTuple):
    """The first `names` columns hold words, and the rest numbers. `file` has the whole table.

    `meanings` says what each row is, if the model gives an `about` or a `unit` of any.
    """

    file: str
    title: str
    header: list[str]
    rows: list[list[str]]
    names: int = 1
    meanings: Sequence[str] = ()

    def columns(self) -> tuple[list[str], list[list[str]], list[bool]]:
        """The header and the rows, with any meanings last, and whether each column holds words."""
        words = [k < self.names for k in range(len(self.header))]
        if not any(self.meanings):
            return self.header, self.rows, words
        rows = [[*row, meaning] for row, meaning in zip(self.rows, self.meanings, strict=False)]
        return [*self.header, "meaning"], rows, [*words, True]

    def shortened(self) -> TextTable:
        if len(self.rows) <= MOST_ROWS:
            return self
        return self._replace(
            rows=self.rows[:MOST_ROWS], title=f"{self.title} (the first {MOST_ROWS} rows of {self.file}.csv)"
        )


def number(value: Any, se: float | None = None) -> str:
    """Four significant digits, or more where that is needed to show the standard error's first."""
    if value is None or not math.isfinite(value):
        return "-"
    digits = min(max(4, math.ceil(math.log10(abs(value) / se)) + 1), 12) if se and 0 < abs(value / se) < math.inf else 4
    return f"{value:.0f}" if 10**digits <= abs(value) + 0.5 < 1e9 else f"{value:.{digits}g}"


def decimals(value: Any, places: int = 2) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    return f"{value:.{places}f}" if abs(value) < 1e9 else f"{value:.4g}"
