"""Choosing a table's columns, and evaluating the expressions over them that a spec may give."""

from __future__ import annotations

import contextlib
import csv
import hashlib
import os
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from popfit import limits
from popfit.data import DateCode, Dialect, Table, parse_date, read_file, read_table
from popfit.data.date_codes import SPREADSHEET_ORIGIN, code_of, day_numbers, early_code, may_count_days
from popfit.data.date_parts import spelt_dates
from popfit.data.dates import numbered_weeks
from popfit.data.delimited import has_comments
from popfit.data.dialect import sheet_of
from popfit.data.table import read_grid
from popfit.data.weeks import WEEK_CALENDARS, WeekChoice, choose_weeks
from popfit.data.wide import Across, read_wide, times_across
from popfit.errors import InputError, Place, near_miss, shorten, suggest
from popfit.model.evaluate import evaluate
from popfit.model.expr import Expr, fold, rebuild, symbol
from popfit.model.operations import OPERATIONS
from popfit.model.parser import parse
from popfit.model.tokens import NAME
from popfit.spec.document import Document
from popfit.spec.reading.column_names import names_time
from popfit.spec.reading.findings import Findings
from popfit.spec.schema import TableBlock


class Columns:
    """The table at one key of a spec (`data` or `covariates`).

    `frame` is a DataFrame to use in place of the file. `series` and `where` are the spec's entries of those names.
    """

    def __init__(
        self,
        block: TableBlock,
        key: str,
        document: Document,
        folder: Path,
        frame: Any = None,
        series: str | None = None,
        where: str | None = None,
    ) -> None:
        self.block, self.key, self.document = block, key, document
        if frame is None:
            assert block.file is not None
            path = locate(block.file, folder, document, key)
            content = read_file(path, limits.DATA_BYTES, self.place("file"))
            name = "standard input" if block.file == "-" else str(path)
            options = ("encoding", "separator", "decimal", "thousands", "header", "skip", "missing", "date_order")
            dialect = Dialect(sheet=sheet_of(block.sheet), **{option: getattr(block, option) for option in options})
        else:
            content, name = _as_csv(frame), "the data frame"
            dialect = Dialect(
                separator=",", decimal=".", header=True, skip=0, missing=block.missing, date_order=block.date_order
            )
        self.digest = hashlib.sha256(content).hexdigest()
        self.findings = Findings()
        self.used: list[str] = []
        self.codes: dict[str, DateCode] = {}
        self.joined: dict[str, list[str]] = {}  # the columns that were made of several, and those several
        self.date_parts: dict[str, str] = {}  # where the time is such a column, its year's column and so on
        self.weeks: WeekChoice | None = None
        self.across: Across | None = None
        if block.wide:
            keys = [text for text in (series, where, block.time) if text]
            grid = read_grid(content, name, dialect)
            table, self.across = read_wide(grid, dialect, keys, lambda rows: self._may_keep(rows, where))
        else:
            table = read_table(content, name, dialect)
        self._take(table)
        if block.time is None and not any(map(names_time, self.table.columns)):
            self.refuse_wide()

    def _take(self, table: Table) -> None:
        self.table, self.used = table, []
        self._by_folded_name: dict[str, list[str]] = {}
        for column in table.columns:
            self._by_folded_name.setdefault(column.casefold(), []).append(column)

    def _may_keep(self, table: Table, where: str | None) -> list[bool]:
        """Whether `where` keeps each row of a wide file; true for all if it also needs the times or the values."""
        self._take(table)
        with contextlib.suppress(InputError):
            if where is not None and not re.search(r"\brow\b", where):
                return [bool(kept) for kept in self.numbers(where, np.arange(len(table)), self.place("where"))]
        return [True] * len(table)

    def place(self, *path: str) -> Place:
        return self.document.place(self.key, *path)

    def find(self, name: str) -> str | None:
        """The column of that name, in any letter case."""
        name = unicodedata.normalize("NFC", name.strip())
        alike = self._by_folded_name.get(name.casefold(), [])
        return name if name in alike else alike[0] if len(alike) == 1 else None

    def require(self, name: str, place: Place) -> str:
        column = self.find(name)
        if column is None:
            remedy = suggest(name, self.table.columns)
            if not near_miss(name, self.table.columns):
                remedy += ' Text to compare with goes in quotes: site == "A".'
            raise InputError(f"{self.table.name} has no column '{shorten(name)}'", remedy, place)
        self.used.append(column)
        return column

    @property
    def variables(self) -> Collection[str]:
        """The columns that can vary with time."""
        return self.across.headings if self.across else [c for c in self.table.columns if c not in self.joined]

    @property
    def used_in_file(self) -> list[str]:
        """The file's own columns among those that have been asked for."""
        return list(dict.fromkeys(part for column in self.used for part in self.joined.get(column, [column])))

    def carried(self, rows: np.ndarray, but: Collection[str] = ()) -> dict[str, np.ndarray]:
        """The text of the columns that have been asked for."""
        left_out = {part for name in but for part in self.joined.get(name, [self.find(name)])}
        return {column: self.text(column)[rows] for column in self.used_in_file if column not in left_out}

    def refuse_wide(self, any_numbers: bool = False) -> None:
        """Refuse a table that has times for headings, unless the spec says whether it is wide."""
        table = self.table
        names = table.columns if table.has_header else [table.cells(column)[0] for column in table.columns]
        if self.block.wide is None and (run := times_across(names, any_numbers)):
            cause = f"the times in {table.name} run across the columns, from '{run[0].text}' to '{run[-1].text}'"
            remedy = f"Set {self.key}.wide to true. If its rows are different places, name their column in data.series."
            raise InputError(cause, remedy, self.place())

    def several(self, text: str) -> list[str] | None:
        """The columns of a list such as `year, week`; None if the text is no such list."""
        columns = [self.find(name) or "" for name in text.split(",")]
        return columns if len(columns) > 1 and all(columns) else None

    def _join(self, columns: list[str], cells: list[str]) -> str:
        name = ", ".join(columns)
        if name not in self.joined:
            self.table.add_column(name, cells)
            self.joined[name], self._by_folded_name[name.casefold()] = columns, [name]
        return name

    def series_column(self, text: str) -> str | None:
        """The column of that name, or one that joins the cells of several."""
        if (column := self.find(text)) or not (columns := self.several(text)):
            return column
        rows = zip(*map(self.table.text, columns), strict=True)
        return self._join(columns, [" ".join(filter(None, cells)) for cells in rows])

    def join_date(self, parts: dict[str, str]) -> str:
        """Add a column of the dates that the columns for a year and its parts make, and return its name."""
        self.date_parts = parts
        return self._join(list(parts.values()), spelt_dates({p: self.table.known(c) for p, c in parts.items()}))

    def is_date(self, text: str) -> bool:
        if text in self.codes or (self.date_parts and self.joined.get(text) == list(self.date_parts.values())):
            return True
        return text in self.table.columns and self.table.kind(text) == "date"

    def code(self, column: str) -> DateCode | None:
        return code_of([cell for cell in dict.fromkeys(self.table.known(column)) if cell], column, expected=False)

    def decode_dates(
        self, time: str, expected: bool, start: str | np.datetime64 | None = None, weeks: str | None = None
    ) -> None:
        """Settle how the time column writes dates: as numbers such as 202403, and in which calendar of weeks.

        `expected` says that the spec speaks of dates. `start` is the spec's t0 or a date near the column's first, and
        `weeks` the calendar of another table.
        """
        if time not in self.table.columns:
            return
        cells = [cell for cell in dict.fromkeys(self.table.known(time)) if cell]
        if self.block.date_origin is not None:
            code: DateCode | None = day_numbers(self._origin(self.block.date_origin))
        else:
            code = code_of(cells, time, expected) or self._early_code(time, cells, expected, start)
        if code is not None:
            self.codes[time] = code
        if numbered := numbered_weeks(map(code.spelt, cells) if code else cells):
            self.weeks = choose_weeks(numbered, time, iso_notation=code is None and time not in self.joined)
            if calendar := self.block.weeks or (None if self.weeks.certain else weeks):
                self.weeks = WeekChoice(calendar, certain=True)
            override = "" if self.block.weeks else "; `weeks` overrides this"
            self.findings.note(f"{self.key} weeks", f"'{time}' holds {WEEK_CALENDARS[self.weeks.calendar]}{override}.")

    def _origin(self, text: str) -> np.datetime64:
        place = self.place("date_origin")
        origin = SPREADSHEET_ORIGIN if text == "spreadsheet" else written_date(text, self.block.date_order, place)
        if origin is None:
            raise InputError(f"'{shorten(text)}' is not a date", "Write `spreadsheet`, or a date: 1970-01-01.", place)
        return origin

    def _early_code(
        self, time: str, cells: list[str], expected: bool, start: str | np.datetime64 | None
    ) -> DateCode | None:
        if not all(cell[:3].isdecimal() and cell.replace(".", "").replace(",", "").isdecimal() for cell in cells):
            return None
        near = written_date(start, self.block.date_order, self.place("t0")) if isinstance(start, str) else start
        if start is not None and near is None:
            return None  # t0 is a number on the same scale
        code = early_code(cells, time, expected, near)
        if code is None and may_count_days(cells, time):
            found = f"'{time}' is named for dates and holds numbers such as {cells[0]}, so t is that number."
            step = (
                f"If they count days, set {self.key}.date_origin to `spreadsheet`, or to 1970-01-01 for R's. "
                f"To keep the numbers, set {self.key}.time to `{time} + 0`."
            )
            self.findings.warn("day-numbers", f"{found} {step}")
        return code

    def dates(self, column: str, rows: np.ndarray) -> np.ndarray:
        return self.table.dates(column, rows.tolist(), self.codes.get(column), self._calendar)

    @property
    def _calendar(self) -> str:
        return self.weeks.calendar if self.weeks else self.block.weeks or "iso"

    def times(self, text: str, rows: np.ndarray, place: Place) -> np.ndarray:
        """A time column or expression as floats, NaN where missing. Dates are seconds since 1970."""
        if not self.is_date(text):
            return self.numbers(text, rows, place)
        dates = self.dates(self.require(text, place), rows)
        if self.weeks and not self.weeks.certain:
            self._check_weeks(text, rows, dates)
        return np.where(np.isnat(dates), np.nan, dates.astype(np.int64))

    def _check_weeks(self, column: str, rows: np.ndarray, dates: np.ndarray) -> None:
        """Warn if the other calendar would put the rows other distances apart."""
        other = next(calendar for calendar in WEEK_CALENDARS if calendar != self._calendar)
        try:
            shifts = (self.table.dates(column, rows.tolist(), self.codes.get(column), other) - dates)[~np.isnat(dates)]
        except InputError:
            return
        if len(np.unique(shifts)) > 1:
            found = (
                f"'{column}' fits both calendars of weeks, which give a week 53 to different years, so that "
                f"its rows lie a week more or less apart. It is read as {self._calendar.upper()} weeks."
            )
            step = f"Set {self.key}.weeks to `iso`, or to `mmwr` for US surveillance."
            self.findings.warn("week-calendar", f"{found} {step}")

    def numbers(self, text: str, rows: np.ndarray, place: Place) -> np.ndarray:
        """A column, or an expression over columns and `row`, at the given rows."""
        if column := self.find(text):
            root = symbol(column)
        elif not set("+-*/^()<>=!`&|").intersection(text) and not NAME.fullmatch(text):
            root = symbol(text)  # a misspelt name with spaces, rather than a broken expression
        else:
            root = parse(text, place, strings=True)
        values: dict[str, Any] = {}

        def compare_text(e: Expr, args: list[Expr]) -> Expr:
            kinds = [arg.op for arg in args]
            if "text" not in kinds:
                return rebuild(e, args)
            if e.op not in ("eq", "lt", "le") or "name" not in kinds:
                raise InputError("quoted text can only be compared with a column", 'Write site == "A".', place)
            column = self.require(args[kinds.index("name")].value, place)
            sides = self._comparable(column, args[kinds.index("text")].value, rows, place)
            values[name := f"@{len(values)}"] = OPERATIONS[e.op](*(sides if kinds[0] == "name" else sides[::-1]))
            return symbol(name)

        (root,) = fold([root], compare_text)
        if root.op == "text":
            root = symbol(root.value)
        for name in sorted(root.names - values.keys()):
            by_position = name == "row" and name not in self.table.columns
            values[name] = rows + 1.0 if by_position else self._plain(self.require(name, place), rows, place)
        return np.broadcast_to(evaluate(root, values), rows.shape).astype(float)

    def _plain(self, column: str, rows: np.ndarray, place: Place) -> np.ndarray:
        try:
            return self.table.numbers(column, rows.tolist())
        except InputError:
            if not self.is_date(column):
                raise
        remedy = f'Dates take no arithmetic: compare them, as in {column} >= "2024-01-31", and set `time_unit`.'
        raise InputError(f"the column '{column}' holds dates", remedy, place)

    def _comparable(self, column: str, text: str, rows: np.ndarray, place: Place) -> tuple[Any, Any]:
        if self.is_date(column):
            return self.dates(column, rows), self.date(text, place)
        return self.text(column)[rows], text

    def text(self, column: str) -> np.ndarray:
        return np.array(self.table.text(column), dtype=object)

    def date(self, text: str, place: Place) -> np.datetime64:
        """A date in the spec, which may be written as the time column writes them."""
        for code in self.codes.values():
            text = code.spelt(text)
        found = written_date(text, self.block.date_order, place, self._calendar)
        if found is None:
            raise InputError(f"'{shorten(text)}' is not a date, as the column is", "Write it as 2024-01-31.", place)
        return found


def written_date(text: str, order: str | None, place: Place, weeks: str = "iso") -> np.datetime64 | None:
    try:
        return parse_date(text, order, weeks)
    except InputError as error:
        raise InputError(error.cause, error.remedy, place) from None


def _as_csv(frame: Any) -> bytes:
    """An index becomes a column if it has a name or holds dates."""
    import pandas as pd

    try:
        table = pd.DataFrame(frame)
    except (TypeError, ValueError):
        raise InputError(f"the data cannot be a {type(frame).__name__}", "Give a pandas DataFrame.") from None
    if isinstance(table.index, pd.PeriodIndex):
        table = table.to_timestamp()
    if isinstance(table.index, pd.DatetimeIndex) and not table.index.name:
        table = table.rename_axis("date")
    if any(name is not None and name not in table.columns for name in table.index.names):
        table = table.reset_index(allow_duplicates=True)
    text = str(table.to_csv(index=False, na_rep="NA"))
    if has_comments(text):  # a label such as #1. Other frames stay unquoted, since stored fits hold their digest
        text = str(table.to_csv(index=False, na_rep="NA", quoting=csv.QUOTE_NONNUMERIC))
    return text.encode()


def locate(file: str, folder: Path, document: Document, key: str) -> Path | str:
    """Paths are relative to the spec. One given on the command line is looked for in the working folder first."""
    if file == "-":
        return file
    if "\0" in file or len(file) > 1000:
        raise InputError(f"'{shorten(file)}' cannot be a file's name", "Check the path.", document.place(key, "file"))
    path = Path(os.path.expanduser(file))
    typed = document.was_set(key) or document.was_set(key, "file")
    return path if typed and os.path.exists(path) else folder / path
