"""The elements of each flow that exist, with their ends and rates."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Mapping

from popfit.errors import InputError
from popfit.model.expr import ZERO
from popfit.model.model import Flow
from popfit.spec.declaration import Entry
from popfit.spec.notation.dimensions import Positions, with_shape
from popfit.spec.notation.keys import Layers, Pattern, given_keys
from popfit.spec.notation.reader import Reader, at_line, expanded_entry
from popfit.spec.notation.templates import table_factors


def expand_flows(reader: Reader) -> tuple[dict[str, Entry], dict[str, int]]:
    """Each element's Flow, and the number of stages of those that have some."""
    found, stages = {}, {}
    for base, layers in reader.layers["flows"].items():
        existing: set[Positions] = set()
        for positions in sorted({each for pattern in layers.patterns for each in _possible(reader, pattern)}):
            reader.templates.operations += bool(positions)
            given = given_keys(layers, positions)
            if given and (flow := _flow(reader, layers, positions, given)):
                existing.add(positions)
                found[flow.name] = expanded_entry(flow, layers.covering(positions)[-1])
                if "stages" in given:
                    stages[flow.name] = given["stages"].key.entry.value.stages
        reader.vocabulary.defined[base] = existing.__contains__
    return found, stages


def _possible(reader: Reader, pattern: Pattern) -> Iterator[Positions]:
    """The elements of an entry, without a visit to those whose rate is a table's zero."""
    key, free = pattern.key, [axis for axis, at in enumerate(pattern.fixed) if at is None]
    block = key.entry.value
    rate = ZERO if block is None or not block.rate else reader.template(block.rate, key.place, f"flows.{key.base}")
    names = [pattern.variables[axis] or f"@{axis}" for axis in free]
    variables = {name: pattern.shape[axis] for name, axis in zip(names, free, strict=True)}
    with at_line(key.place):
        scopes, _ = reader.templates.candidates(variables, {}, table_factors(rate))
    for scope in scopes:
        chosen = iter(scope.values())
        yield tuple(next(chosen).position if at is None else at for at in pattern.fixed)


def _flow(reader: Reader, layers: Layers, positions: Positions, given: Mapping[str, Pattern]) -> Flow | None:
    """None for an element that flows into itself, or out of range, or at a rate of 0."""
    last = layers.covering(positions)[-1].key
    ends = given.get("source") or given.get("to")
    block = ends.key.entry.value if ends else None
    if ends is None or block is None or (block.source,) == block.to:
        remedy = "Give it a `from`, a different `to`, or both."
        raise InputError(f"the flow '{last.written}' goes nowhere", remedy, last.place)
    if "rate" not in given:
        raise InputError(f"the flow '{last.written}' has no rate", "Add `rate:`.", last.place)
    source = _end(reader, block.source, ends, positions) if block.source else None
    targets = [_end(reader, text, ends, positions) for text in block.to or ()]
    if (block.source and source is None) or None in targets or targets == [source]:
        return None
    rate, noise = (
        reader.own(getattr(given[key].key.entry.value, key), "flows", given[key], positions) if key in given else ZERO
        for key in ("rate", "noise")
    )
    if rate is ZERO and layers.shape:
        return None
    with at_line(last.place):
        name = reader.vocabulary.name(layers.base, layers.shape, positions)
    return Flow(name, source, tuple(target for target in targets if target), rate, noise)


def _end(reader: Reader, text: str, pattern: Pattern, positions: Positions) -> str | None:
    place, state = pattern.key.place, unicodedata.normalize("NFC", text)
    if "[" in text:
        template = reader.template(text, place, "")
        with at_line(place, text):
            return reader.templates.indices.end_of_flow(template, pattern.scope(positions))
    if state in reader.layers["initial"] and (shape := reader.vocabulary.shapes[state]):
        raise InputError(f"{state} lacks its index here", f"Write {with_shape(state, shape)}.", place)
    return state
