"""The entries under `parameters`, sorted out by element and by series."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from popfit import limits
from popfit.errors import InputError, Place, shorten
from popfit.model.elements import element_name
from popfit.model.expr import Expr
from popfit.model.summaries import parse_guess
from popfit.spec.declaration import base_of
from popfit.spec.document import TRUTHS
from popfit.spec.notation.dimensions import Positions, Shape
from popfit.spec.notation.keys import Pattern, split_key
from popfit.spec.notation.reader import Reader, at_line
from popfit.spec.notation.tables import by_position
from popfit.spec.schema import ParameterBlock


@dataclass(frozen=True)
class ParameterEntry:
    """What one entry says of one element. `fixed` is a truth, or the value to hold. `series` is None for all."""

    block: ParameterBlock
    place: Place
    inherited: bool
    written: str
    series: str | None = None
    value: float | None = None
    fixed: bool | float | None = None
    prior: Expr | None = None
    guess: Expr | None = None
    simplex: str | None = None
    random: Expr | None = None


def expand_parameters(reader: Reader) -> dict[str, list[ParameterEntry]]:
    """Each element's entries in the order in which they apply: inherited before own, general before specific."""
    named, place = reader.layers["parameters"], reader.declaration.place
    count = sum(max(each.size for each in own.patterns) for own in named.values())
    limits.refuse_above(limits.PARAMETERS, count, "the number of parameters", "Use fewer.", place)
    cells: dict[Any, Any] = {}
    return {
        reader.vocabulary.name(base, layers.shape, positions): [
            _entry_for(reader, pattern, positions, cells) for pattern in layers.covering(positions, by_layer=True)
        ]
        for base, layers in named.items()
        for positions in layers.covered()
    }


def _entry_for(reader: Reader, pattern: Pattern, positions: Positions, cells: dict[Any, Any]) -> ParameterEntry:
    """`cells` keeps the lists of values that have been read, so that each is read once."""
    key = pattern.key
    block, place, inherited, _ = key.entry

    def own(name: str) -> Any:
        content = getattr(block, name)
        if not isinstance(content, list):
            return content
        axes = [axis for axis, at in enumerate(pattern.fixed) if at is None]
        shape: Shape = tuple(pattern.shape[axis] for axis in axes)
        if not shape:
            remedy = f"Write a number, or give {key.base} a dimension, as in `{key.base}[age]`."
            raise InputError(f"parameters.{key.written} is a list", remedy, place)
        if (id(block), name) not in cells:
            cells[id(block), name] = by_position(content, shape, f"parameters.{key.written}", place)
        return cells[id(block), name][tuple(positions[axis] for axis in axes)]

    def as_number(name: str, content: Any) -> float | None:
        if not isinstance(content, str):
            return content
        found = reader.own(content, name, pattern, positions)
        if found.op != "number" or math.isnan(found.value):
            remedy = "Write a number, arithmetic such as 365 / 13, or an element of a table."
            raise InputError(f"'{shorten(content)}' is not a number", remedy, place)
        return float(found.value)

    if key.rest and not (key.rest.startswith("[") and key.rest.endswith("]")):
        raise InputError(f"'{shorten(key.written)}' cannot be a name", "Write it as in rho[age][SERIES].", place)
    fixed, start = own("fixed"), "value" if block.start is None else "start"
    entry = ParameterEntry(
        block,
        place,
        inherited,
        key.written,
        series=key.rest[1:-1] if key.rest else None,
        value=as_number(start, own(start)),
        fixed=TRUTHS[fixed.lower()] if fixed and fixed.lower() in TRUTHS else as_number("fixed", fixed),
        prior=None if block.prior is None else reader.own(block.prior, "prior", pattern, positions),
        guess=None if block.guess is None else _guess(reader, block.guess, pattern, positions),
        simplex=block.simplex,
        random=None if block.random is None else reader.own(block.random, "random", pattern, positions),
    )
    if pattern.shape and block.simplex and base_of(block.simplex) != block.simplex:
        return replace(entry, simplex=_group(block.simplex, pattern, positions))
    return entry


def _guess(reader: Reader, text: str, pattern: Pattern, positions: Positions) -> Expr:
    template = parse_guess(text, pattern.key.place)
    with reader.also_seeing("observe"), at_line(pattern.key.place, text):
        return reader.templates.instance(template, pattern.scope(positions), "")


def _group(simplex: str, pattern: Pattern, positions: Positions) -> str:
    """`simplex: start[age]` makes a group for each age."""
    key, scope = split_key(simplex, pattern.key.entry), pattern.scope(positions)
    for index in key.indices:
        if index not in scope:
            cause = f"the simplex {shorten(simplex)} has the index '{index}', which {pattern.key.written} has not"
            raise InputError(cause, "Use the parameter's own indices.", key.place)
    return element_name(key.base, [scope[index].label for index in key.indices])
