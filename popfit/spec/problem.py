"""What a spec comes to once it is read and checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from popfit.data import Calendar
from popfit.data.wide import Across
from popfit.errors import Place, ResultWarning
from popfit.model.elements import Element
from popfit.model.expr import Expr, substitute, symbol
from popfit.model.model import Model
from popfit.model.parameters import Space
from popfit.model.scenarios import Scenarios
from popfit.spec.declaration import Declaration
from popfit.spec.document import Document
from popfit.spec.schema import OutputBlock


@dataclass(frozen=True)
class Covariate:
    """A column through time. `by_row` is there for the data file's own columns, which differ among replicates."""

    times: np.ndarray
    values: np.ndarray
    constant: bool = False
    by_row: np.ndarray | None = None

    def at(self, times: np.ndarray) -> np.ndarray:
        if not self.constant:
            return np.interp(times, self.times, self.values)
        slack = 1e-9 * np.diff(self.times).min(initial=1.0)  # a step that starts on a knot must see the new value
        return self.values[np.maximum(np.searchsorted(self.times, times + slack, side="right") - 1, 0)]


@dataclass(frozen=True)
class Series:
    """Rows in time order, with omitted rows of a regular series put back as empty ones.

    `y` is (rows, observables) on the natural scale, NaN where missing. `jacobian` turns each row's log density
    into that of the numbers in the file. The likelihood is conditional on the first `given` rows. `lines` is 0
    for a row that is not in the file, and `carried` holds the text of the columns that select and time the rows;
    for a long file it has a column for each combination of labels.

    `ranges` is (rows, observables, 2): the lowest and highest value that a censored cell allows, infinite on an open
    side. It is NaN for other cells, `y` is NaN for censored ones, and it is None if there are none.
    """

    name: str | None
    t0: float
    times: np.ndarray
    y: np.ndarray
    spacing: float
    regular: bool
    file: str
    lines: np.ndarray
    jacobian: np.ndarray
    window: float | None = None
    given: int = 0
    covariates: dict[str, Covariate] = field(default_factory=dict)
    carried: dict[str, np.ndarray] = field(default_factory=dict)
    ranges: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.times)

    @property
    def total_jacobian(self) -> float:
        """Summed over the rows that count in the likelihood."""
        return float(self.jacobian[self.given :].sum())

    @property
    def held(self) -> np.ndarray:
        """Whether each cell holds a value or a range."""
        exact = ~np.isnan(self.y)
        return np.asarray(exact if self.ranges is None else exact | ~np.isnan(self.ranges[..., 0]))

    @property
    def observed(self) -> np.ndarray:
        """Whether each row holds any value or range."""
        return np.asarray(self.held.any(axis=1))

    @property
    def longest_window(self) -> float:
        """A first row that is further than this from t0 does not report all that time."""
        return self.spacing if self.regular else float(np.diff(self.times).max(initial=self.spacing))

    def place(self, row: int) -> Place:
        return Place(self.file, int(self.lines[row]) or None)

    def describe(self, row: int) -> str:
        line = f" ({self.place(row)})" if self.lines[row] else ""
        return f"time {self.times[row]:.8g}" + (f" of series {self.name}" if self.name else "") + line

    def part(self, rows: slice | np.ndarray) -> Series:
        return self._by_row(self.times[rows], lambda array, filler: array[rows])

    def extended(self, times: np.ndarray) -> Series:
        """With empty rows at later times."""

        def padded(array: np.ndarray, filler: Any) -> np.ndarray:
            return np.concatenate([array, np.full((len(times), *array.shape[1:]), filler, dtype=array.dtype)])

        return self._by_row(np.concatenate([self.times, times]), padded)

    def _by_row(self, times: np.ndarray, change: Callable[[np.ndarray, Any], np.ndarray]) -> Series:
        return replace(
            self,
            times=times,
            y=change(self.y, np.nan),
            lines=change(self.lines, 0),
            jacobian=change(self.jacobian, 0),
            covariates={
                name: c if c.by_row is None else replace(c, by_row=change(c.by_row, np.nan))
                for name, c in self.covariates.items()
            },
            carried={name: change(column, "") for name, column in self.carried.items()},
            ranges=None if self.ranges is None else change(self.ranges, np.nan),
        )


def axes_of(element: Element) -> list[str]:
    """The columns that would give an element's labels: its dimensions, or `site_1` and `site_2` for a repeat."""
    dimensions = element.dimensions
    return [f"{d}_{dimensions[: k + 1].count(d)}" if dimensions.count(d) > 1 else d for k, d in enumerate(dimensions)]


@dataclass(frozen=True)
class LongForm:
    """The columns that give a long file's labels, and the combinations of labels that its rows have."""

    axes: tuple[str, ...]
    combinations: tuple[tuple[str, ...], ...]

    def holding(self, element: Element) -> list[int]:
        """The combinations whose rows have the element's labels."""
        labels = dict(zip(axes_of(element), element.labels, strict=True))
        wanted = [(k, labels[axis]) for k, axis in enumerate(self.axes) if axis in labels]
        return [n for n, given in enumerate(self.combinations) if all(given[k] == label for k, label in wanted)]


@dataclass(frozen=True)
class FileLayout:
    """How the file was read: the names for plots, and what `simulate` needs to write a file of the same form."""

    time: str = "time"
    columns: dict[str, str] = field(default_factory=dict)  # observable -> its column or expression
    series: str | None = None
    logged: bool = False
    cumulative: bool = False
    calendar: Calendar | None = None
    from_file: bool = False
    weeks: str | None = None  # the calendar, if the times are numbered weeks
    across: Across | None = None  # if the times run across the columns
    long: LongForm | None = None  # if columns give the labels of indexed observables
    line_list: bool = False


@dataclass(frozen=True)
class Problem:
    """`digests` identify the spec's meaning and the data's content; `notes` say what was chosen for the user."""

    name: str
    document: Document
    folder: Path
    model: Model
    series: tuple[Series, ...]
    layout: FileLayout
    space: Space
    derived: dict[str, Expr]
    method: dict[str, Any]
    engine: str
    seed: int
    seeded: bool
    output: OutputBlock
    digests: dict[str, str]
    notes: tuple[str, ...] = ()
    warnings: tuple[ResultWarning, ...] = ()
    scenarios: Scenarios | None = None
    declaration: Declaration | None = None  # the model as it was written, for reports
    dt_stated: bool = False  # by the spec or its model file
    left_out: tuple[Series, ...] = ()  # the series that have no observations, and nothing else to start from
    blocks: tuple[str, ...] = ()  # the dimensions whose labels a particle filter resamples apart; its method sets them

    @property
    def n_obs(self) -> int:
        return sum(int(np.count_nonzero(series.held)) for series in self.series)

    @property
    def n_rows(self) -> int:
        """The rows of all the series, empty ones included."""
        return sum(map(len, self.series))

    def inputs(self, values: np.ndarray, series: Series) -> dict[str, Any]:
        """The parameters as one series' equations see them. Leading axes of `values` are kept."""
        return {name: values[..., k][()] for name, k in self.space.seen_by(series.name).items()}

    def with_space(self, space: Space) -> Problem:
        return replace(self, space=space)

    def alone(self, series: Series) -> Problem:
        """One series as a problem of its own, with plain names for its parameters."""
        suffix = f"[{series.name}]"
        own = [p for p in self.space.parameters if p.series in (None, series.name)]
        renamed = {p.name: symbol(p.symbol) for p in own}
        return replace(
            self,
            series=(series,),
            space=Space(tuple(replace(p, name=p.symbol, series=None) for p in own)),
            derived={
                name.removesuffix(suffix): substitute(e, renamed)
                for name, e in self.derived.items()
                if e.names <= renamed.keys()
            },
        )
