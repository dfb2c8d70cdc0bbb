"""Line lists, in which each row is one case, counted into a row for each time."""

from __future__ import annotations

import math

import numpy as np

from popfit import limits
from popfit.data import Calendar
from popfit.data.weeks import week_text
from popfit.errors import InputError, listing
from popfit.spec.reading.columns import Columns
from popfit.spec.reading.indexed import UNOBSERVED, RowLabels, as_written, element_of, stated_columns
from popfit.spec.reading.restarts import groups_of
from popfit.spec.reading.rows import Rows
from popfit.spec.schema import DataBlock
from popfit.spec.spacing import SLACK, usual_spacing

DAY = 86_400
CHANCE = 1e-3  # times share a longer step only if that would otherwise happen less often than this
LONG_SILENCE = 60  # windows
_TOO_LONG = "Look for a mistyped time, or count over a longer data.window."


def count_cases(
    index: RowLabels, block: DataBlock, time: str, times: np.ndarray, labels: np.ndarray, t0: float | None
) -> tuple[Rows, str | None]:
    """The counts, and the unit of time where the times are dates, which are given as seconds.

    Every series gets the same times, from the first case, or from a given `t0`, to the last case.
    """
    source, dated = index.source, index.source.is_date(time)
    cases = {name: _cases(index, name, text, times, dated) for name, text in _meanings(index, block).items()}
    _check_placed(index, block, cases, labels, time)
    known = np.concatenate([when[np.isfinite(when)] for _, when, _ in cases.values()])
    if not known.size:
        raise InputError(f"{source.table.name} holds no rows with a time", "Check the file.", source.place())
    window = block.window if isinstance(block.window, float) else None
    unit = None
    if dated:
        edges, unit = _dated_edges(source, known // DAY, window, block.time_unit, None if t0 is None else t0 / DAY)
        edges = edges * DAY
    else:
        edges = _edges(source, known, window, t0)

    groups = [group for group in groups_of(labels) if labels[group[0]] != ""]
    numbers = np.full(len(labels), -1)
    for number, group in enumerate(groups):
        numbers[group] = number
    limits.refuse_above(limits.DATA_ROWS, len(groups) * len(edges), "the number of rows", _TOO_LONG, source.place())
    counts = np.full((len(groups), len(edges) + 1, len(index.model.observe)), np.nan)
    slack = 0.0 if dated else SLACK * (edges[1] - edges[0])
    for k, name in enumerate(index.model.observe):
        if name in cases:
            positions, when, weights = cases[name]
            counted = np.isfinite(when) & (weights != 0)
            when = when[counted] // DAY * DAY if dated else when[counted]
            counts[:, :, k] = 0
            np.add.at(
                counts[:, :, k], (numbers[positions[counted]], np.searchsorted(edges, when - slack)), weights[counted]
            )
    if early := np.nansum(counts[:, 0]):
        cause = f"{early:g} of the cases come at or before t0"
        raise InputError(
            cause, "Make t0 earlier than the first case, or leave them out with data.where.", source.place("t0")
        )
    if late := np.nansum(counts[:, -1]):
        source.findings.note("last window", f"The last window is incomplete, so its {late:g} cases are left out.")

    ends = edges[1:]
    shown = _as_text(ends, source, dated)
    _check_strays(source, np.nansum(counts[:, 1:-1], axis=(0, 2)), shown)
    firsts = np.repeat([group[0] for group in groups], len(ends))
    carried = source.carried(index.rows[firsts], but=[time, *index.labels])
    zeros = np.count_nonzero(np.nansum(counts[:, 1:-1], axis=2) == 0)
    span = f"{len(index.rows)} rows are counted at {len(ends)} times, from {shown[0]} to {shown[-1]}"
    source.findings.note("line list", f"line list: {span}; {zeros} times without a row have 0")
    rows = Rows(
        times=np.tile(ends, len(groups)),
        labels=labels[firsts],
        lines=np.array([source.table.lines[row] for row in index.rows[firsts].tolist()]),
        values=counts[:, 1:-1].reshape(len(firsts), -1),
        carried={time: np.tile(np.array(shown, dtype=object), len(groups))} | carried,
    )
    return rows, unit


def _check_strays(source: Columns, counts: np.ndarray, shown: list[str]) -> None:
    """One mistyped year would add hundreds of zeros."""
    busy = np.flatnonzero(counts)
    gaps = np.diff(busy)
    if gaps.size < 3 or gaps.max() < max(LONG_SILENCE, gaps.sum() / 2, 20 * np.median(gaps)):
        return
    last = int(np.argmax(gaps))
    apart = min(counts[busy[: last + 1]].sum(), counts[busy[last + 1 :]].sum())
    if apart <= max(2, 0.01 * counts.sum()):
        found = f"No case lies between {shown[busy[last]]} and {shown[busy[last + 1]]}, and only {apart:g} beyond."
        step = "Every time in it counts as 0. If those times are mistyped, correct them."
        source.findings.warn("stray-cases", f"{found} {step}")


def _as_text(times: np.ndarray, source: Columns, dated: bool) -> list[str]:
    if not dated:
        return [f"{time:.12g}" for time in times]
    days = (times // DAY).astype(np.int64).astype("datetime64[D]").tolist()
    return [week_text(day, source.weeks.calendar) if source.weeks else str(day) for day in days]


def _meanings(index: RowLabels, block: DataBlock) -> dict[str, str | None]:
    """What each observable adds up: an expression, or None for the rows themselves."""
    source, model = index.source, index.model
    stated = stated_columns(block.observe, index, model, source)
    found: dict[str, str | None] = {}
    for name in model.observe:
        element = element_of(model, name)
        text, labels = stated.get(name, (None, index.spread(name)))
        if text == UNOBSERVED and not source.find(text):
            continue
        if labels:
            cause = f"{source.table.name} has no column that gives each case's label, for {as_written(element)}"
            remedy = f"Name one for the dimension, or pick each label's rows under data.observe: `{name}: CONDITION`."
            raise InputError(cause, remedy, source.place())
        column = source.find(element.base)
        if text is None and column and source.table.kind(column) == "number" and set(source.text(column)) != {"1"}:
            cause = f"{element.base} could be the number of rows, or the sum of the column '{column}'"
            remedy = f"Under data.observe, write `{element.base}: 1` or `{element.base}: {column}`."
            raise InputError(cause, remedy, source.place("line_list"))
        found[name] = text
    unsaid = dict.fromkeys(element_of(model, name).base for name, text in found.items() if text is None)
    if len(unsaid) > 1 or not found:
        cause = f"the line list does not say which rows count for each of {listing(unsaid or model.observe)}"
        remedy = 'Under data.observe, give each a condition such as `outcome == "died"`, or its own column of dates.'
        raise InputError(cause, remedy, source.place("line_list"))
    return found


def _cases(
    index: RowLabels, name: str, text: str | None, times: np.ndarray, dated: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that an observable counts, their times and how much each adds."""
    source, positions = index.source, index.positions(name)
    rows, column = index.rows[positions], text and source.find(text)
    if column and dated and source.is_date(column):
        when = source.times(column, rows, source.place("observe"))
        return positions, when, np.isfinite(when).astype(float)
    weights = np.ones(len(rows)) if text is None else source.numbers(text, rows, source.place("observe"))
    if (unknown := ~np.isfinite(weights)).any():
        cause = f"this row has no value for {as_written(element_of(index.model, name))}"
        remedy = "Fill it in, with 0 if it adds nothing."
        raise InputError(cause, remedy, source.table.place(int(rows[np.argmax(unknown)])))
    return positions, times[positions], weights


def _check_placed(
    index: RowLabels,
    block: DataBlock,
    cases: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]],
    labels: np.ndarray,
    time: str,
) -> None:
    source = index.source
    for column, cells in [(block.series, labels), *index.labels.items()]:
        if (blank := cells == "").any():
            remedy = f'Fill it in. `where: {column} != ""` leaves such cases out, and the counts are then too low.'
            place = source.table.place(int(index.rows[np.argmax(blank)]))
            raise InputError(f"this case has nothing in the column '{column}'", remedy, place)
    lost = [positions[~np.isfinite(when) & (weights != 0)] for positions, when, weights in cases.values()]
    if (undated := np.unique(np.concatenate(lost))).size:
        first = source.table.place(int(index.rows[undated[0]]))
        found = (
            f"{undated.size} of the {len(index.rows)} cases have no '{time}', first at {first}, and are not counted."
        )
        step = "The counts are too low by that much: fill the cells in, or set data.time to a fuller column."
        source.findings.warn("undated-cases", f"{found} {step}")


def _common_step(whole_times: np.ndarray) -> int:
    """The step that whole times keep to: 1, unless they are too many to share a longer one by chance."""
    gaps = np.diff(np.unique(whole_times)).astype(np.int64)
    step = int(np.gcd.reduce(gaps)) if gaps.size else 1
    return step if gaps.size * math.log(step) > -math.log(CHANCE) else 1


def _lattice(source: Columns, start: float, last: float, step: float) -> np.ndarray:
    """The ends of the whole windows from `start` to `last`, after `start` itself."""
    count = math.floor((last - start) / step + SLACK)
    limits.refuse_above(limits.DATA_ROWS, count, "the number of times", _TOO_LONG, source.place())
    if count < 1:
        remedy = "Shorten data.window, or make t0 earlier."
        raise InputError("the cases do not span one whole window", remedy, source.place("line_list"))
    return start + step * np.arange(count + 1)


def _edges(source: Columns, times: np.ndarray, window: float | None, t0: float | None) -> np.ndarray:
    """The edges of the windows, each of which holds its upper edge."""
    step: float | None
    if (times % 1 == 0).all():
        step = _common_step(times)
    else:
        step, regular = usual_spacing([times])
        step = step if regular and len(np.unique(times)) < len(times) else None
    if step is None:
        if window is None:
            cause = "the cases' times keep to no spacing, so they cannot be counted by time"
            raise InputError(cause, "Set data.window to the length to count over.", source.place("line_list"))
        start = window * (math.ceil(times.min() / window) - 1) if t0 is None else t0
        return _lattice(source, start, times.max(), window)
    return _stepped_edges(source, times, step, window, t0)


def _stepped_edges(
    source: Columns, times: np.ndarray, step: float, window: float | None, t0: float | None
) -> np.ndarray:
    if window is None:
        earlier = 1 if t0 is None else max(math.floor((times.min() - t0) / step + SLACK), 1)
        return _lattice(source, times.min() - earlier * step, times.max(), step)
    if abs(window / step - round(window / step)) > SLACK or window < step / 2:
        cause = "the window is not a whole number of the steps at which the cases are timed"
        raise InputError(
            cause, "Windows would hold unequal numbers of them: change data.window.", source.place("window")
        )
    return _lattice(source, times.min() - step if t0 is None else t0, times.max(), round(window / step) * step)


def _dated_edges(
    source: Columns, days: np.ndarray, window: float | None, unit: str | None, t0: float | None
) -> tuple[np.ndarray, str]:
    """The edges in days since 1970, and the unit of time."""
    dates = np.unique(days).astype(np.int64).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    by_month = len(dates) > 2 and (dates == months).all()
    if by_month or (window is not None and unit in ("month", "year")):
        # Counted in months, with a month that is written as a whole dated by its first day, and others by their last.
        anchor = 0 if by_month else 30 * DAY
        calendar = Calendar(np.datetime64("1970-01-01", "s"), "month", "months", anchor=anchor)
        offset = calendar.times(np.array(["1970-01-01" if by_month else "1970-01-31"], dtype="datetime64[s]"))[0]
        counted = months.astype(np.int64) + offset
        start = None if t0 is None else float(calendar.times(np.array([int(t0 * DAY)], dtype="datetime64[s]"))[0])
        step = _common_step(months.astype(np.int64)) if by_month else 1
        unit = unit or ("year" if step % 12 == 0 else "month")
        length = window and window * {"day": 12 / 365.25, "week": 84 / 365.25, "month": 1, "year": 12}[unit]
        edges = calendar.dates(_stepped_edges(source, counted, step, length, start)).astype(np.int64) // DAY
        return (edges if by_month or edges[-1] <= days.max() or len(edges) < 3 else edges[:-1]).astype(float), unit
    step = 7 if source.weeks else _common_step(days)
    unit = unit or ("week" if step % 7 == 0 else "day")
    return _stepped_edges(source, days, step, window and window * (7 if unit == "week" else 1), t0), unit
