"""The random effects of a result as a small table of text."""

from __future__ import annotations

from collections.abc import Iterator

from popfit.report.text import TextTable, number
from popfit.results import Result

MOST_SHOWN, EXTREMES = 12, 3  # values of one effect; with more, only so many at each end are shown


def effects_sheets(result: Result) -> Iterator[TextTable]:
    if result.effects is None:
        return
    rows, cut_short = [], False
    for _, own in result.effects.groupby("quantity", sort=False):
        shown = own.to_dict("records")
        if len(shown) > MOST_SHOWN:
            places = own["estimate"].fillna((own["lower"] + own["upper"]) / 2).to_numpy().argsort(kind="stable")
            shown, cut_short = [shown[k] for k in (*places[:EXTREMES], *places[-EXTREMES:])], True
        for row in shown:
            numbers = [number(row[name], row["sd"]) for name in ("estimate", "sd", "lower", "upper")]
            rows.append([row["parameter"], *numbers])
    title = "Random effects, with the 95% interval"
    if not result.details.get("effects", {}).get("parameter_uncertainty", True):
        title += " at the estimates"
    if cut_short:
        title += f" (the {EXTREMES} lowest and highest; effects.csv has all {len(result.effects):,})"
    yield TextTable("effects", title, ["parameter", "estimate", "sd", "lower", "upper"], rows)
