"""A model's equations as mathematics, entry by entry as they were written, so that an indexed one stands once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

from popfit.errors import listing
from popfit.model.parser import BINDING
from popfit.report.mathml import LAWS, Formula, bracketed, formula, math, operator, symbol, tag, times
from popfit.spec.declaration import base_of
from popfit.spec.problem import Problem

_TITLES = {
    "dimensions": "Dimensions",
    "tables": "Tables",
    "correlations": "Correlation matrices",
    "random": "Random effects",
    "initial": "Initial state",
    "history": "History",
    "flows": "Flows, at total rates",
    "step": "Each step",
    "ode": "Derivatives",
    "accumulate": "Sums over each window",
    "events": "Events",
    "observe": "Observations",
    "let": "Where",
    "track": "Tracked",
    "derived": "Derived",
    "expanded": "Written out",
}
_UNKNOWN_STARTS = {"flat": "has a flat distribution", "stationary": "has its stationary distribution"}
_NOTHING = "<mi>∅</mi>"


def equations(problem: Problem, priors: Mapping[str, str]) -> Iterator[tuple[str, list[tuple[str, str]]]]:
    """Each section's title, and its entries: the name of each, and its HTML."""
    written = problem.declaration.sections if problem.declaration else {}
    for section, title in _TITLES.items():
        entries = []
        for key, text in problem.model.text.get(section, {}).items():
            value = written[section][key].value if key in written.get(section, ()) else None
            value = text if section == "random" else value
            html = _entry(section, key, value) if value is not None else None
            entries.append((base_of(key), html or f"<code>{escape(key)}</code>: {escape(text)}"))
        if entries:
            yield title, entries
    if priors:
        yield "Priors", [(base_of(key), _stated(formula(key).row, text)) for key, text in priors.items()]


def _stated(left: str, text: str) -> str:
    """`left` is distributed as a distribution, and equals anything else."""
    right = formula(text)
    is_law = right.function in LAWS and right.function != "exact"
    return math(left + operator("∼" if is_law else "="), bracketed(right, BINDING["+"]))


def _at(name: Formula, time: str) -> str:
    return f'{name.row}<mo stretchy="false">(</mo>{formula(time).row}<mo stretchy="false">)</mo>'


def _entry(section: str, key: str, value: Any) -> str | None:
    """None for an entry that is no equation."""
    name = formula(key)
    match section:
        case "initial" if words := _UNKNOWN_STARTS.get(value.partition("(")[0].strip()):
            return f"{math(_at(name, 't_0'))} {words}"
        case "initial":
            return _stated(_at(name, "t_0"), value)
        case "step":
            return _stated(_at(name, "t + dt"), value)
        case "ode":
            d = '<mi mathvariant="normal">d</mi>'
            return _stated(f"<mfrac><mrow>{d}{name.row}</mrow><mrow>{d}{symbol('t')}</mrow></mfrac>", value)
        case "let" | "random" | "track" | "derived" | "observe" | "accumulate":
            return _stated(name.row, value)
        case "flows" if value.rate and (value.source or value.to):
            return _flow(name, value)
        case "events" if value.set and value.at:
            every = f", every {value.every:g}" if value.every else ""
            when = f"at {listing(value.at)}{every}" + (f" until {value.until}" if value.until else "")
            changes = [math(formula(state).row + operator("←"), formula(text)) for state, text in value.set.items()]
            return f"{math(name)}, {escape(when)}: {'; '.join(changes)}"
    return None


def _flow(name: Formula, flow: Any) -> str:
    """As a reaction, whose rate is the total: that per head times the number in the source."""
    source = formula(flow.source).row if flow.source else _NOTHING
    targets = operator("+").join(formula(end).row for end in flow.to or ()) or _NOTHING
    rate = times(formula(flow.rate), formula(flow.source)) if flow.source else formula(flow.rate)
    parts = [f"{math(name.row + tag('mo', ':'))} {math(source + operator('→') + targets)} at the rate {math(rate)}"]
    if flow.noise:
        parts.append(f"with gamma noise of sd {math(formula(flow.noise))}")
    if flow.stages:
        parts.append(f"in {flow.stages} stages")
    return ", ".join(parts)
