"""A model in the user's own notation, with the sizes that it expands to, for `check` and the report."""

from __future__ import annotations

from typing import Any

from popfit.errors import listing, shorten
from popfit.spec.declaration import TableSource
from popfit.spec.notation.expansion import Expansion
from popfit.spec.schema import EventBlock, FlowBlock


def as_written(expansion: Expansion, parameters: int) -> dict[str, dict[str, str]]:
    """Each section's entries as text. A model that has been expanded ends with the section `expanded`."""
    sections = {
        section: {key: _as_text(entry.value) for key, entry in entries.items()}
        for section, entries in expansion.declaration.sections.items()
        if entries
    }
    if expansion.dimensions:
        sections["dimensions"] = {
            name: dimension.describe() + ("" if dimension.counted else f" ({len(dimension)})")
            for name, dimension in expansion.dimensions.items()
        }
    if random := expansion.random.written:
        entries = [entry for name in random for entry in expansion.random.layers[name] if entry.random is not None]
        sections["random"] = {entry.written: _as_text(entry.block.random) for entry in entries}
    if expansion.dimensions or expansion.hidden.difference(expansion.random.states):
        purpose = "stages, lags and random effects" if random else "stages and lags"
        states, flows = expansion.sections["initial"], expansion.sections["flows"]
        sizes = {"states": states, "flows": flows, "observables": expansion.sections["observe"]}
        sections["expanded"] = {
            what: f"{len(names):,}" + _added(len(expansion.hidden.intersection(names)), purpose)
            for what, names in sizes.items()
            if names
        } | {"parameters": f"{parameters:,}"}
    return sections


def _added(hidden: int, purpose: str) -> str:
    return f", of which {hidden:,} are for {purpose}" if hidden else ""


def _as_text(value: Any) -> str:
    if isinstance(value, FlowBlock):
        ends = f"{value.source or 'outside'} -> {' and '.join(value.to or ['outside'])}"
        parts = [ends if value.source or value.to else "", f"at rate {value.rate}" if value.rate else ""]
        extras = [f"noise {value.noise}" if value.noise else "", f"in {value.stages} stages" if value.stages else ""]
        return ", ".join(filter(None, [" ".join(filter(None, parts)), *extras]))
    if isinstance(value, EventBlock):
        timing = {
            "at": value.at and listing(value.at),
            "every": value.every and f"{value.every:g}",
            "until": value.until,
        }
        changes = [f"{state} becomes {text}" for state, text in (value.set or {}).items()]
        return "; ".join([" ".join(f"{word} {text}" for word, text in timing.items() if text), *changes]).lstrip("; ")
    if isinstance(value, TableSource):
        return shorten(_as_text(value.content), 200)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_as_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_text, value))}]"
    return "none" if value is None else str(value)
