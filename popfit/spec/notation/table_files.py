"""A model's table from a file, matched by label and never by position.

Each dimension has a column of labels, as in a long table; or the last to be placed has its labels in the header, as
in a matrix. Rows and columns with other labels are left out.
"""

from __future__ import annotations

import itertools
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from popfit import limits
from popfit.data import Dialect, Table, read_file, read_table
from popfit.data.dialect import sheet_of
from popfit.errors import InputError, Place, listing, near_miss, shorten, suggest
from popfit.spec.declaration import TableSource
from popfit.spec.fields import Block, Number, Text, validate
from popfit.spec.notation.dimensions import Dimension, Positions, Shape, labels_at

_FILE_NAME = re.compile(r".*\.[A-Za-z]\w*|.*[/\\][A-Za-z_][\w.-]*")
_DIRECTIONS = (("from", "to"), ("origin", "destination"), ("source", "target"), ("row", "column"), ("i", "j"))


class TableFileBlock(Block):
    file: Text = Field(description="A text table or an xlsx workbook.")
    column: Text | None = Field(default=None, description="The column of values in a long table.")
    default: Number | None = Field(default=None, description="The value of whatever the file leaves out.")
    sheet: Text | None = Field(default=None, description="The workbook's sheet.")
    encoding: Text | None = Field(default=None, description="The text encoding.")
    separator: Text | None = Field(default=None, description="The column separator.")
    decimal: Text | None = Field(default=None, description="The decimal mark.")
    thousands: Text | None = Field(default=None, description="The thousands separator.")


def names_a_file(content: Any, first: Dimension) -> bool:
    if isinstance(content, dict):
        return "file" in content and "file" not in first.labels
    return isinstance(content, str) and _FILE_NAME.fullmatch(content) is not None and not _is_arithmetic(content)


def _is_arithmetic(text: str) -> bool:
    return re.fullmatch(r"[\d\s.eE+*/()-]+|.*/\s*pi", text) is not None


def read_table_file(
    source: TableSource, name: str, shape: Shape, variables: Sequence[str | None], notes: list[str]
) -> dict[Positions, float]:
    """The values by position; those that are left out are 0. How the file was read is added to `notes`."""
    content = source.content if isinstance(source.content, dict) else {"file": source.content}
    block = validate(TableFileBlock, content, source.document, *source.path)
    place = source.document.place(*source.path)
    path = Path(os.path.expanduser(block.file))
    typed = source.document.was_set(*source.path) or source.document.was_set(*source.path, "file")
    path = path if typed and os.path.exists(path) else source.folder / path  # as for the data's file
    sheet = sheet_of(block.sheet)
    dialect = Dialect(
        sheet, block.encoding, block.separator, block.decimal, block.thousands, header=True, row_labels=True
    )
    table = read_table(read_file(path, limits.DATA_BYTES, place), str(path), dialect)
    reader = _Reader(table, block, name, shape, place)
    values = reader.values(variables)
    notes.append(f"{name}: {block.file}, {'; '.join(reader.remarks)}")
    return values


class _Reader:
    def __init__(self, table: Table, block: TableFileBlock, name: str, shape: Shape, place: Place) -> None:
        self.table, self.block, self.name, self.shape, self.place = table, block, name, shape, place
        self.remarks: list[str] = []
        self.strangers: list[tuple[str, Dimension, Place]] = []  # labels that their dimension does not have

    def values(self, variables: Sequence[str | None]) -> dict[Positions, float]:
        across = self._header_axis(variables)
        down = [axis for axis in range(len(self.shape)) if axis != across]
        headed = {} if across is None else self._headed(self.shape[across])
        columns = self._label_columns(down, variables, taken=list(headed))
        rows = self._rows(columns)
        if across is None:
            column = self._value_column(list(columns.values()))
            self.remarks.append(f"column {column} by {' and '.join(columns[axis] for axis in down)}")
            found = self._cells(column, rows)
        else:
            described = [f"{self.shape[axis].name} down the rows" for axis in down]
            self.remarks.append(" and ".join([*described, f"{self.shape[across].name} across the columns"]))
            others = [column for column in self.table.columns if column not in {*headed, *columns.values()}]
            self.strangers += [(column, self.shape[across], Place(self.table.name)) for column in others]
            found = {}
            for column, position in headed.items():
                for positions, value in self._cells(column, rows).items():
                    found[(*positions[:across], position, *positions[across:])] = value
        return self._completed(found, sparse=across is None and len(set(self.shape)) < len(self.shape))

    def _named(self, *names: str | None) -> str | None:
        folded = {column.casefold(): column for column in self.table.columns}
        for name in filter(None, names):
            if name in self.table.columns or name.casefold() in folded:
                return name if name in self.table.columns else folded[name.casefold()]
        return None

    def _headed(self, dimension: Dimension) -> dict[str, int]:
        """The columns that are named for a label, with its position."""
        found: dict[str, int] = {}
        for column in self.table.columns:
            position = dimension.find_cell(column)
            if position is None and dimension.numeric and column[:1] in "XV":  # as R names numbered columns
                position = dimension.find_cell(column[1:])
            if position in found.values():
                raise InputError(f"{self.table.name} has two columns for '{column}'", "Keep one.", self.place)
            if position is not None:
                found[column] = position
        return found

    def _header_axis(self, variables: Sequence[str | None]) -> int | None:
        """The axis whose labels head the columns, if one's do: the last of those that fit best."""
        if self.block.column is not None:
            return None
        shares = {}
        for axis, dimension in enumerate(self.shape):
            has_column = self._named(variables[axis], dimension.name if self.shape.count(dimension) == 1 else None)
            if not has_column and (headed := self._headed(dimension)):
                shares[axis] = len(headed) / len(dimension)
        return max(reversed(shares), key=lambda axis: shares[axis], default=None)

    def _label_columns(self, axes: list[int], variables: Sequence[str | None], taken: list[str]) -> dict[int, str]:
        """Each axis's column: the one named for its index or dimension, or else the first that holds its labels."""
        found: dict[int, str] = {}
        for axis in axes:
            alike = [other for other in axes if self.shape[other] is self.shape[axis]]
            names = [variables[axis], self.shape[axis].name if len(alike) == 1 else None]
            if len(alike) == 2:
                names += [pair[alike.index(axis)] for pair in _DIRECTIONS if all(map(self._named, pair))]
            if (column := self._named(*names)) and column not in (*taken, *found.values()):
                found[axis] = column
        for axis in [axis for axis in axes if axis not in found]:
            dimension = self.shape[axis]
            spare = [column for column in self.table.columns if column not in (*taken, *found.values())]
            spare = [column for column in spare if column != self._named(self.block.column, self.name)]
            holding = [c for c in spare if any(dimension.find_cell(cell) is not None for cell in self.table.text(c))]
            if not holding or (not taken and len(self.table.columns) == len(found) + 1):
                remedy = f"Add a column `{dimension.name}` that holds {dimension.describe()}. Order is never relied on."
                raise InputError(f"{self.table.name} has no labels of {dimension.name}", remedy, self.place)
            found[axis] = holding[0]
        return {axis: found[axis] for axis in axes}

    def _rows(self, columns: dict[int, str]) -> dict[Positions, int]:
        """The row for each combination of labels."""
        cells = {axis: self.table.text(column) for axis, column in columns.items()}
        found: dict[Positions, int] = {}
        for row in range(len(self.table)):
            positions = []
            for axis, column in cells.items():
                if (position := self.shape[axis].find_cell(column[row])) is not None:
                    positions.append(position)
                elif column[row]:
                    self.strangers.append((column[row], self.shape[axis], self.table.place(row)))
            if len(positions) == len(cells) and found.setdefault(tuple(positions), row) != row:
                labels = ", ".join(column[row] for column in cells.values()) or "the same labels"
                cause = f"the table {self.name} has a second row for {shorten(labels)}"
                raise InputError(cause, "Keep one row for each, or add the index that differs.", self.table.place(row))
        return found

    def _value_column(self, taken: list[str]) -> str:
        rest = [column for column in self.table.columns if column not in taken]
        if self.block.column is not None and self._named(self.block.column) is None:
            cause = f"{self.table.name} has no column '{shorten(self.block.column)}'"
            raise InputError(cause, suggest(self.block.column, rest), self.place)
        if (named := self._named(self.block.column, self.name)) and named in rest:
            return named
        numeric = [column for column in rest if self.table.kind(column) == "number"] or rest
        if len(numeric) != 1:
            cause = f"the table {self.name} could be any of the columns {listing(numeric)}"
            remedy = f"Say which, as in `{{file: {self.block.file}, column: {shorten((numeric or ['value'])[0])}}}`."
            raise InputError(cause if numeric else f"{self.table.name} has no column of values", remedy, self.place)
        return numeric[0]

    def _cells(self, column: str, rows: dict[Positions, int]) -> dict[Positions, float]:
        values = self.table.numbers(column, list(rows.values()))
        empty = np.isnan(values)
        if empty.any() and self.block.default is None:
            row = list(rows.values())[int(np.argmax(empty))]
            cause = f"the table {self.name} has no value in the column '{shorten(column)}'"
            raise InputError(cause, f"Fill it in, or {self._default_advice}", self.table.place(row))
        return {positions: float(value) for positions, value in zip(rows, values, strict=True) if not math.isnan(value)}

    @property
    def _default_advice(self) -> str:
        return f"write `{{file: {self.block.file}, default: 0}}`."

    def _completed(self, found: dict[Positions, float], sparse: bool) -> dict[Positions, float]:
        """A `sparse` file is a list of links within one dimension, in which a pair that is left out has no link."""
        default, size = self.block.default, math.prod(map(len, self.shape))
        if len(found) < size:
            if default is None:
                self._require_every_label(found)
            if default is None and not sparse:
                everything = itertools.product(*(range(len(dimension)) for dimension in self.shape))
                labels = labels_at(self.shape, next(each for each in everything if each not in found))
                cause = f"the table {self.name} lacks a value for {shorten(', '.join(labels))}"
                raise InputError(cause, f"Add it to {self.block.file}, or {self._default_advice}", self.place)
            for cell, dimension, place in self.strangers:  # a misspelt label would pass for a value that is left out
                if not dimension.from_data and place.line is not None:
                    raise dimension.unknown(cell, place)
            self.remarks.append(f"{size - len(found):,} values that it leaves out are {default or 0:g}")
        if self.strangers:
            self.remarks.append(f"not used: {listing(dict.fromkeys(cell for cell, _, _ in self.strangers), 5)}")
        if not default:
            return found
        limits.refuse_above(limits.ELEMENTS, size, f"the size of the table {self.name}", "Use fewer.", self.place)
        return dict.fromkeys(itertools.product(*(range(len(dimension)) for dimension in self.shape)), default) | found

    def _require_every_label(self, found: dict[Positions, float]) -> None:
        for dimension in dict.fromkeys(self.shape):
            axes = [axis for axis, each in enumerate(self.shape) if each is dimension]
            present = {positions[axis] for positions in found for axis in axes}
            for position, label in enumerate(dimension.labels):
                if position not in present:
                    close = near_miss(label, [cell for cell, _, _ in self.strangers])
                    remedy = f"Is '{close}' meant for it?" if close else f"Add it, or {self._default_advice}"
                    cause = f"the table {self.name}, in {self.block.file}, lacks '{shorten(label)}' of {dimension.name}"
                    raise InputError(cause, remedy, self.place)
