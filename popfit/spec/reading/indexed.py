"""Where a table holds each element of an indexed observable or covariate.

A dimension is either long, with a column of its name that gives each row's label, or spread over one column a label,
as in `cases_child`. A quantity with several dimensions may mix the two.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from popfit.errors import InputError, Place, listing, shorten, suggest
from popfit.model.elements import Element, element_name
from popfit.model.model import Model
from popfit.model.tokens import NAME
from popfit.spec.problem import axes_of
from popfit.spec.reading.columns import Columns
from popfit.spec.reading.restarts import groups_of

UNOBSERVED = "missing"  # in data.observe, for an element that the file does not hold
_JOINS = ("_", ".", " ", "-", ":", "")
_WORD = re.compile(rf"""\"[^"]*"|'[^']*'|`([^`]*)`|(?<![\w.])({NAME.pattern})(?!\s*\(|\w)""")


def element_of(model: Model, name: str) -> Element:
    """A plain name is an element with no dimensions."""
    return model.elements.get(name) or Element(name, (), ())


def as_written(element: Element) -> str:
    """`cases[age]`, for any of its elements."""
    return element_name(element.base, element.dimensions).replace(",", ", ")


def labelled_column(source: Columns, stem: str, labels: Sequence[str]) -> str | None:
    """The column for some labels of a quantity: `cases_child`, `cases.child`, `cases[child]` or `child_cases`."""
    names = [element_name(stem, labels), f"{stem}[{', '.join(labels)}]", f"{stem} ({', '.join(labels)})"]
    names += [join.join(words) for join in _JOINS for words in ((stem, *labels), (*labels, stem))]
    return next(filter(None, map(source.find, names)), None)


def offers(source: Columns, model: Model, name: str) -> bool:
    """Whether a table has a column for a covariate, or for another element of it."""
    element = element_of(model, name)
    if not element.dimensions:
        return name in source.table.columns
    spread = [dim for dim, axis in zip(element.dimensions, axes_of(element), strict=True) if not source.find(axis)]
    choices = itertools.product(*(model.dimensions[dimension] for dimension in spread))
    return element.base in source.table.columns or any(labelled_column(source, element.base, c) for c in choices)


def distinct_labels(source: Columns, dimension: str, rows: np.ndarray, place: Place) -> tuple[str, ...]:
    """The labels that the rows give a dimension: in order of size if all are whole numbers, else as they first come."""
    across = source.across
    if across is not None and (across.row_names or "").casefold() == dimension.casefold():
        return tuple(across.headings)
    column = source.find(dimension) or source.find(f"{dimension}_1")
    if column is None:
        cause = f"the labels of '{dimension}' are to come from the data, and {source.table.name} has no such column"
        remedy = f"Name a column {dimension}, or list the labels. The columns are: {listing(source.table.columns)}."
        raise InputError(cause, remedy, place)
    labels = [label for label in dict.fromkeys(source.text(column)[rows]) if label]
    if not labels:
        raise InputError(f"the column '{column}' holds no labels", "Fill it in, or list the labels.", place)
    return tuple(sorted(labels, key=int) if all(map(_is_whole, labels)) else labels)


def _is_whole(label: str) -> bool:
    return label.isdecimal() and len(label) < 20


class RowLabels:
    """The labels of some rows of a table, in those dimensions of the named quantities that it has a column for.

    A label that the model lacks is refused if `strict`. Otherwise its rows belong to no element.
    """

    def __init__(self, source: Columns, model: Model, names: Iterable[str], rows: np.ndarray, strict: bool) -> None:
        self.source, self.model, self.rows = source, model, rows
        self.labels: dict[str, np.ndarray] = {}
        self._members: dict[tuple[str, ...], dict[tuple[str, ...], np.ndarray]] = {}
        for name in names:
            element = element_of(model, name)
            for axis, dimension in zip(axes_of(element), element.dimensions, strict=True):
                if axis not in self.labels and source.find(axis):
                    self.labels[axis] = self._matched(source.require(axis, source.place()), dimension, strict)

    def _matched(self, column: str, dimension: str, strict: bool) -> np.ndarray:
        """Each row's label as the model spells it. Letter case, and the `.0` of a whole number, may differ."""
        known = self.model.dimensions[dimension]
        spellings = {_loosely(label): label for label in known} | {label: label for label in known} | {"": ""}
        cells = self.source.text(column)[self.rows]
        matches = {cell: spellings.get(cell, spellings.get(_loosely(cell))) for cell in dict.fromkeys(cells)}
        for cell, match in matches.items():
            if match is None and strict:
                leave_out = f'To leave its rows out, add `where: {column} != "{shorten(cell)}"` under `data`.'
                place = self.source.table.place(int(self.rows[np.argmax(cells == cell)]))
                cause = f"'{shorten(cell)}' is not a label of the dimension '{dimension}'"
                raise InputError(cause, f"{suggest(cell, known)} {leave_out}", place)
        return np.array([cell if matches[cell] is None else matches[cell] for cell in cells], dtype=object)

    @property
    def combinations(self) -> list[tuple[str, ...]]:
        """Each row's labels."""
        return list(zip(*self.labels.values(), strict=True)) if self.labels else [()] * len(self.rows)

    def _long(self, name: str) -> dict[str, str]:
        element = element_of(self.model, name)
        return {
            axis: label for axis, label in zip(axes_of(element), element.labels, strict=True) if axis in self.labels
        }

    def positions(self, name: str) -> np.ndarray:
        """Which of the rows have the element's labels."""
        long = self._long(name)
        if not long:
            return np.arange(len(self.rows))
        if (axes := tuple(long)) not in self._members:
            keys = list(zip(*(self.labels[axis] for axis in axes), strict=True))
            self._members[axes] = {keys[group[0]]: group for group in groups_of(keys)}
        return self._members[axes].get(tuple(long.values()), np.empty(0, dtype=int))

    def unlabelled(self, name: str) -> tuple[str, np.ndarray] | None:
        """A dimension of the element in which some rows have no label, and those rows."""
        blank = ((axis, np.flatnonzero(self.labels[axis] == "")) for axis in self._long(name))
        return next(((axis, rows) for axis, rows in blank if rows.size), None)

    def spread(self, name: str) -> list[str]:
        """The element's labels that no column gives, and which its own column's name must."""
        element = element_of(self.model, name)
        return [label for axis, label in zip(axes_of(element), element.labels, strict=True) if axis not in self.labels]

    def described(self, name: str) -> str:
        """`age child and site north`."""
        return " and ".join(f"{axis} '{shorten(label)}'" for axis, label in self._long(name).items())

    def no_column(self, name: str, stem: str, more: str = "") -> InputError:
        element, labels = element_of(self.model, name), self.spread(name)
        lacking = [axis for axis in axes_of(element) if axis not in self.labels]
        cause = f"{self.source.table.name} has no column for the label '{listing(labels)}' of {as_written(element)}"
        remedy = (
            f"Give each row's label in a column named {listing(lacking)}, "
            f"or each label a column such as {'_'.join([stem, *labels])}.{more}"
        )
        return InputError(cause, remedy, self.source.place())

    def covariate_column(self, name: str) -> str:
        base, labels = element_of(self.model, name).base, self.spread(name)
        column = labelled_column(self.source, base, labels) if labels else self.source.find(base)
        if column is None:
            raise self.no_column(name, base)
        return column

    def one_each(self, name: str, positions: np.ndarray, slots: np.ndarray, values: np.ndarray) -> None:
        """Refuse two values of one element for one time. `slots` tells the rows' times apart.

        A quantity that lacks one of the table's dimensions may be repeated for each label, if it is repeated exactly.
        """
        order = np.argsort(slots, kind="stable")
        twice = slots[order][1:] == slots[order][:-1]
        lacking = [axis for axis in self.labels if axis not in self._long(name)]
        if lacking:
            earlier, later = values[order][:-1], values[order][1:]
            twice &= ~((earlier == later) | (np.isnan(earlier) & np.isnan(later))).all(axis=1)
        if not twice.any():
            return
        first, second = (int(self.rows[positions[order[np.argmax(twice) + k]]]) for k in (0, 1))
        table, written = self.source.table, as_written(element_of(self.model, name))
        if lacking:
            cause = f"{written} has no dimension '{lacking[0]}', and differs from line {table.lines[first]} at one time"
            remedy = f"Give it that dimension in the model, or give it one value a time, in a row with no {lacking[0]}."
        else:
            cause = f"this row repeats the time of line {table.lines[first]} for {self.described(name)}"
            remedy = (
                "Each label has one row a time. If another column tells these rows apart, make it a dimension, "
                "or name it in data.series or data.where."
            )
        raise InputError(cause, remedy, table.place(second))


def _loosely(label: str) -> str:
    return re.sub(r"^0*(\d+?)(?:\.0+)?$", r"\1", label.casefold())


def stated_columns(
    stated: Mapping[str, str], index: RowLabels, model: Model, source: Columns
) -> dict[str, tuple[str, list[str]]]:
    """What data.observe says for each observable that it covers, and the labels that its columns' names must add.

    Its keys are written as in the model: `cases` or `cases[age]` for every element, and `cases[child]` for one.
    """
    keys = {_squeezed(key): key for key in stated}
    found, possible = {}, set()
    for name in model.observe:
        element = element_of(model, name)
        axes = axes_of(element)
        # From the entry that names most labels to the one that names none.
        choices = sorted(itertools.product((True, False), repeat=len(axes)), key=sum, reverse=True)
        for named in choices:
            indices = [
                e[pinned] for e, pinned in zip(zip(element.dimensions, element.labels, strict=True), named, strict=True)
            ]
            spellings = [_squeezed(element_name(element.base, indices)), *([] if any(named) else [element.base])]
            possible.update(spellings)
            if name not in found and (key := next((keys[s] for s in spellings if s in keys), None)):
                rest = zip(axes, element.labels, named, strict=True)
                found[name] = (
                    stated[key],
                    [label for axis, label, pinned in rest if not pinned and axis not in index.labels],
                )
    for key in keys.keys() - possible:
        raise _unknown_observable(keys[key], model, source.place("observe", keys[key]))
    return found


def _squeezed(key: str) -> str:
    return re.sub(r"""[\s"']""", "", key)


def _unknown_observable(key: str, model: Model, place: Place) -> InputError:
    elements = {element.base: element for element in (element_of(model, name) for name in model.observe)}
    base, _, inside = key.removesuffix("]").partition("[")
    if (element := elements.get(base.strip())) is None:
        return InputError(f"the model has no observable '{shorten(base)}'", suggest(base, elements), place)
    indices = [index.strip(" \"'") for index in inside.split(",")]
    if len(indices) == len(element.dimensions):
        for index, dimension in zip(indices, element.dimensions, strict=True):
            if index not in (dimension, *model.dimensions[dimension]):
                cause = f"'{shorten(index)}' is not a label of the dimension '{dimension}'"
                return InputError(cause, suggest(index, model.dimensions[dimension]), place)
    return InputError(f"the model has no observable '{shorten(key)}'", f"It observes {as_written(element)}.", place)


def with_labels(source: Columns, text: str, labels: Sequence[str]) -> str | None:
    """A column's stem, or an expression over stems, for some labels. None if no column has those labels."""
    if column := labelled_column(source, text, labels):
        return column

    def labelled(word: re.Match[str]) -> str:
        column = (stem := word[1] or word[2]) and labelled_column(source, stem, labels)
        return f"`{column}`" if column else word[0]

    changed = _WORD.sub(labelled, text)
    return None if changed == text else changed
