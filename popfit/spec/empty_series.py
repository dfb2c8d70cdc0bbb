"""Series with no observations. They add nothing to a joint likelihood, and must not stop its fit."""

from __future__ import annotations

from collections.abc import Sequence

from popfit.errors import InputError, listing
from popfit.model.exact import is_exact
from popfit.model.model import Model
from popfit.model.parameters import Space
from popfit.spec.document import Document
from popfit.spec.problem import Series


def check_observed(all_series: Sequence[Series], document: Document) -> None:
    """Refuse data of which no row enters the likelihood."""
    if any(series.observed[series.given :].any() for series in all_series):
        return
    first, after = all_series[0], " after the first" if any(series.given for series in all_series) else ""
    if len(all_series) > 1:
        cause = f"none of the {len(all_series)} series holds an observation{after}"
    else:
        cause = (f"the series '{first.name}'" if first.name else first.file) + f" holds no observations{after}"
    raise InputError(cause, "Check data.observe and data.where.", document.place("data"))


def without_unknowable(
    all_series: Sequence[Series], model: Model, space: Space
) -> tuple[list[Series], list[Series], Space]:
    """The series that are kept, those that are left out, and the space without the latter's own parameters.

    A series with no observations has the states that the model gives it, unless they start flat, are known only
    by being observed exactly, or need a parameter that only its own data could estimate.
    """
    with_own = {p.series for p in space.free if p.series is not None}
    needs_data = bool(model.flat) or any(map(is_exact, model.observe.values()))
    unknowable = {s.name for s in all_series if not s.observed.any() and (needs_data or s.name in with_own)}
    kept = [series for series in all_series if series.name not in unknowable]
    left_out = [series for series in all_series if series.name in unknowable]
    if left_out:
        space = Space(tuple(p for p in space.parameters if p.series not in unknowable or p.fixed))
    return kept, left_out, space


def empty_series_notes(kept: Sequence[Series], left_out: Sequence[Series]) -> list[str]:
    empty = [str(series.name) for series in kept if not series.observed.any()]
    notes = [f"no observations, so predicted from the model alone: series {listing(empty)}"] if empty else []
    if left_out:
        names = listing(str(series.name) for series in left_out)
        notes.append(f"no observations to start from, so left out: series {names}")
    return notes
