"""What plots and tables need to know of the model and the data. It is kept in run.json, so a result needs no spec."""

from __future__ import annotations

import contextlib
import re
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from popfit.errors import PopfitError
from popfit.model.evaluate import evaluate
from popfit.model.links import OBSERVED, measurements, shown_scales
from popfit.results import Result
from popfit.spec.declaration import base_of, builtin_names
from popfit.spec.load import load
from popfit.spec.problem import Problem
from popfit.spec.reading.column_names import bare_name

TIME_UNIT = "time unit"  # in a `unit`, these words stand for that of the data


@dataclass(frozen=True)
class Description:
    """The names and scales of a result's quantities.

    `columns` has the file's name for each observable, `meanings` the `about` and `unit` of each name that has any,
    `dimensions` those of each indexed name, and `scales` a key of `links.SCALES` for each state that is a log or logit.
    `flows` are as written, so an indexed one stands once.
    """

    time: str = "time"
    columns: dict[str, str] = field(default_factory=dict)
    logged: bool = False
    meanings: dict[str, dict[str, str]] = field(default_factory=dict)
    dimensions: dict[str, list[str]] = field(default_factory=dict)
    scales: dict[str, str] = field(default_factory=dict)
    flows: list[dict[str, Any]] = field(default_factory=list)

    def meaning(self, name: str) -> tuple[str, str]:
        """The `about` and the `unit`. An element, or one series' copy, has those of its name unless it has its own."""
        general, own = (self.meanings.get(key, {}) for key in (base_of(name), name))
        found = general | own
        return found.get("about", ""), found.get("unit", "")

    def in_words(self, name: str) -> str:
        """As in `carrying capacity (animals)`."""
        about, unit = self.meaning(name)
        return " ".join(filter(None, [about, unit and f"({unit})"]))


def describe(problem: Problem) -> dict[str, Any]:
    """The problem's Description, as run.json holds it."""
    model, layout = problem.model, problem.layout
    description = Description(
        time=layout.time,
        columns={} if layout.logged or layout.cumulative else dict(layout.columns),  # or the file holds another form
        logged=layout.logged,
        meanings=_meanings(problem),
        dimensions={element.base: list(element.dimensions) for element in model.elements.values()},
        scales=shown_scales(model),
        flows=_flows(problem),
    )
    return asdict(description)


def description_of(result: Result) -> Description:
    """The result's Description. One of release 1.0 has none, and gets the names that its notes give."""
    if stored := result.run.get("description"):
        return Description(**{each.name: stored[each.name] for each in fields(Description) if each.name in stored})
    notes = dict(note.split(": ", 1) for note in result.run.get("notes", ()) if ": " in note)
    data = result.run.get("spec", {}).get("data")
    return Description(notes.get("time", "time"), logged=isinstance(data, dict) and data.get("scale") == "log")


def described(result: Result) -> Result:
    """The result with a description, and the table `measured`. For release 1.0 they come from the spec in run.json."""
    if "description" in result.run or (problem := _without_data(result)) is None:
        return result
    plain = description_of(result)
    description = describe(problem) | {"time": plain.time, "logged": plain.logged, "columns": {}}
    tables, parts = dict(result.tables), []
    estimates = {name: found.estimate for name, found in result.parameters.items() if found.estimate is not None}
    for link in measurements(problem.model) if "fitted" in tables else ():
        if link.value.names <= {OBSERVED, *estimates}:
            rows = tables["fitted"][tables["fitted"]["observable"] == link.observable]
            value = evaluate(link.value, estimates | {OBSERVED: rows["observed"].to_numpy(dtype=float)})
            parts.append(rows.assign(state=link.state, value=value))
    if parts:
        import pandas as pd

        tables["measured"] = pd.concat(parts, ignore_index=True)
    return replace(result, tables=tables, run=result.run | {"description": description})


def _without_data(result: Result) -> Problem | None:
    """The stored spec's model, unless that needs a file: another one may have its name by now."""
    spec = result.run.get("spec", {})
    model = spec.get("model")
    parent = model.get("extends") if isinstance(model, dict) else model
    if model is None or parent not in (None, *builtin_names()):
        return None
    values = {base_of(name): {"fixed": found.estimate} for name, found in result.parameters.items()}
    with contextlib.suppress(PopfitError):
        return load({"model": model, "parameters": values, "data": {"times": {"to": 2}}}, needs_data=False)
    return None


def _meanings(problem: Problem) -> dict[str, dict[str, str]]:
    meanings, unit = problem.declaration.meanings if problem.declaration else {}, _time_unit(problem)
    found: dict[str, dict[str, str]] = {}
    for key, meaning in meanings.items():
        indices = re.findall(r"\w+", key.removeprefix(base_of(key)))
        name = re.sub(r", +", ",", key) if problem.model.dimensions.keys().isdisjoint(indices) else base_of(key)
        found[name] = found.get(name, {}) | meaning
        if unit and "unit" in meaning:
            found[name]["unit"] = meaning["unit"].replace(TIME_UNIT, unit)
    return found


def _time_unit(problem: Problem) -> str | None:
    """The unit of t, if the dates, the spec or the name of the time column give it."""
    if problem.layout.calendar is not None:
        return problem.layout.calendar.unit
    data, named = problem.document.value.get("data"), bare_name(problem.layout.time).removesuffix("s")
    stated = data.get("time_unit") if isinstance(data, dict) else None
    return stated or (named if named in ("hour", "day", "week", "month", "year") else None)


def _flows(problem: Problem) -> list[dict[str, Any]]:
    """Each flow once, between the names of its compartments, whatever their indices."""
    found: dict[tuple[Any, ...], dict[str, Any]] = {}
    for key, entry in problem.declaration.sections["flows"].items() if problem.declaration else ():
        if (flow := entry.value) is not None and (flow.source or flow.to):
            name, source = base_of(key), flow.source and base_of(flow.source.strip())
            targets = [base_of(end.strip()) for end in flow.to or ()]
            written = {"name": name, "from": source, "to": targets, "rate": flow.rate, "stages": flow.stages}
            first = found.setdefault((name, source, *targets), written)
            if first["rate"] != flow.rate:  # its elements differ, so no one rate can be shown
                first["rate"] = None
    return list(found.values())
