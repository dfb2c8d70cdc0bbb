"""Reads one sheet of an .xlsx workbook into a grid of cells."""

from __future__ import annotations

import datetime
import io
import itertools
import posixpath
import re
import warnings
import zipfile
from collections import defaultdict
from typing import Any
from xml.etree import ElementTree

from popfit import limits
from popfit.data.cells import looks_like_number, plain_text
from popfit.data.dialect import Dialect
from popfit.data.numbers import could_be_grouped
from popfit.data.raw_table import Merged, RawTable, Uncomputed
from popfit.errors import InputError, Place, listing, shorten, suggest

_REMEDY = "Keep only the table that is needed, or save it as CSV."
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})["']""")
_COMPUTE_ON_LOAD = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


def read_workbook(content: bytes, name: str, dialect: Dialect) -> RawTable:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not touch the values
            _check_archive(content, name)
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
            sheet, notes = _choose_sheet(book, dialect.sheet, name)
            values = _values(sheet, name)
            book_xml, sheet_xml = _markup(content, sheet.title)
            uncomputed = {}
            if _FORMULA.search(sheet_xml):
                formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True, keep_links=False)
                uncomputed = _uncomputed(sheet, formulas[sheet.title], bool(_COMPUTE_ON_LOAD.search(book_xml)))
    except InputError:
        raise
    except Exception as error:  # a damaged archive surfaces as almost any exception, from zipfile, XML or openpyxl
        cause = f"this workbook cannot be read ({shorten(str(error) or type(error).__name__)})"
        raise InputError(cause, "Open it in a spreadsheet and save it again, as .xlsx or CSV.", Place(name)) from None
    rows = [[_text(value, dialect.decimal_mark or ".") for value in row] for row in values]
    for (row, column), cell in uncomputed.items():
        rows[row][column] = cell
    source = [", ".join(row) for row in rows]
    _fill_merged(rows, [span.decode() for span in _MERGE.findall(sheet_xml)], name)
    start = dialect.skip or 0
    body = [row if any(row) else [] for row in rows[start:]]
    width = max(map(len, body), default=0)
    limits.refuse_above(limits.WORKBOOK_CELLS, width * len(body), "the number of cells", _REMEDY, Place(name))
    body = [row + [""] * (width - len(row)) if row else row for row in body]
    return RawTable(name, source, body, list(range(start + 1, len(rows) + 1)), None, notes=notes)


def _check_archive(content: bytes, name: str) -> None:
    """zipfile never unpacks more than an entry declares, so the declared sizes bound the work."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        entries = archive.infolist()
    if not any(entry.filename.startswith("xl/") and entry.filename.endswith("workbook.xml") for entry in entries):
        cause = "this is a zip archive or an office document, but not an .xlsx workbook"
        raise InputError(cause, "Unpack it, or save the table as .xlsx or CSV.", Place(name))
    size = sum(entry.file_size for entry in entries)
    limits.refuse_above(limits.DATA_BYTES, size, "the unpacked workbook, in bytes,", _REMEDY, Place(name))


def _choose_sheet(book: Any, wanted: str | int | None, name: str) -> tuple[Any, list[str]]:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs declare a wrong extent, which would cut rows off
    if wanted is not None:
        by_key = {str(number): sheet for number, sheet in enumerate(sheets.values(), 1)}
        if isinstance(wanted, str):
            by_key |= {title.strip().casefold(): sheet for title, sheet in sheets.items()}
        if (chosen := by_key.get(str(wanted).strip().casefold())) is None:
            raise InputError(f"there is no sheet '{shorten(str(wanted))}'", suggest(str(wanted), sheets), Place(name))
        return chosen, []
    visible = [sheet for sheet in sheets.values() if sheet.sheet_state == "visible"]
    if len(visible) == 1:
        return visible[0], []
    tables = [sheet for sheet in visible if _holds_numbers(sheet)]
    if len(tables) != 1:
        remedy = f"Choose one with `sheet`: {listing(sheet.title for sheet in tables or visible)}."
        raise InputError("the workbook has several sheets", remedy, Place(name))
    return tables[0], [f"Read the sheet '{tables[0].title}', the only one with rows of numbers; `sheet` picks another."]


def _holds_numbers(sheet: Any) -> bool:
    rows = itertools.islice(sheet.iter_rows(values_only=True), 200)
    return sum(any(str(value).lstrip("-")[:1].isdigit() for value in row) for row in rows) > 1


def _values(sheet: Any, name: str) -> list[list[Any]]:
    rows: list[list[Any]] = []
    cells = 0
    for row in sheet.iter_rows(values_only=True):
        rows.append(list(row))
        cells += len(row)
        limits.refuse_above(limits.DATA_ROWS, len(rows), "the number of rows", _REMEDY, Place(name))
        limits.refuse_above(limits.WORKBOOK_CELLS, cells, "the number of cells", _REMEDY, Place(name))
    return rows


def _markup(content: bytes, title: str) -> tuple[bytes, bytes]:
    """The XML of the workbook and of one sheet, for what openpyxl's streaming reader leaves out."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        path = next(name for name in archive.namelist() if name.startswith("xl/") and name.endswith("workbook.xml"))
        folder, file = posixpath.split(path)
        book = archive.read(path)
        entry = next(e for e in ElementTree.fromstring(book).iterfind(".//{*}sheet") if e.get("name") == title)
        link = next(value for key, value in entry.attrib.items() if key.endswith("}id"))
        links = ElementTree.fromstring(archive.read(f"{folder}/_rels/{file}.rels"))
        target = next(e.attrib["Target"] for e in links if e.get("Id") == link)
        return book, archive.read(posixpath.normpath(posixpath.join(folder, target)).lstrip("/"))


def _uncomputed(values: Any, formulas: Any, computed_on_load: bool) -> dict[tuple[int, int], Uncomputed]:
    """The formulas whose results were never found, by row and column from 0.

    Programs that write workbooks store no result, or 0 with a request to compute it on loading. LibreOffice keeps
    such zeros and drops the request, so a sheet whose every formula gives 0 is not believed either.
    """
    formulas.reset_dimensions()
    by_column = defaultdict(list)
    for value_row, formula_row in zip(values.iter_rows(), formulas.iter_rows(), strict=False):
        for value, formula in zip(value_row, formula_row, strict=False):
            if formula.data_type == "f":
                by_column[formula.column].append((value, formula))

    def all_zero(pairs: list[tuple[Any, Any]]) -> bool:
        return all(value.value in (0, None) and value.data_type == "n" for value, _ in pairs)

    every = [pair for pairs in by_column.values() for pair in pairs]
    doubted = computed_on_load or (len(every) >= 3 and all_zero(every))
    found = {}
    for pairs in by_column.values():
        placeholders = doubted and all_zero(pairs)
        for value, formula in pairs:
            if placeholders or (value.value is None and value.data_type == "n"):  # a result of "" is typed as text
                found[formula.row - 1, formula.column - 1] = cell = Uncomputed("0")
                cell.coordinate, cell.line, cell.formula = formula.coordinate, formula.row, str(formula.value)
    return found


def _fill_merged(rows: list[list[str]], spans: list[str], name: str) -> None:
    """Put a merged cell's value in every row that it spans. Only a number spreads sideways: text there is a title."""
    from openpyxl.utils import range_boundaries

    width, covered = max(map(len, rows), default=0), 0
    for span in spans:
        left, top, right, bottom = range_boundaries(span)
        first = rows[top - 1] if 0 < top <= len(rows) else []
        if not (text := first[left - 1] if left <= len(first) else ""):
            continue
        alone = sum(map(bool, first)) == 1
        columns = range(left - 1, min(right, width) if looks_like_number(text) and not alone else left)
        covered += len(columns) * len(spanned := rows[top - 1 : bottom])
        limits.refuse_above(limits.WORKBOOK_CELLS, covered, "the number of merged cells", _REMEDY, Place(name))
        for row in spanned:
            if any(row):
                row += [""] * (columns.stop - len(row))
                repeat = text if isinstance(text, Uncomputed) else Merged(text)
                row[columns.start : columns.stop] = [repeat] * len(columns)
        first[left - 1] = text


def _text(value: Any, decimal: str) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        written = repr(value).removesuffix(".0").replace(".", decimal)
        return written + "0" * could_be_grouped(written)  # only a cell stored as text can mean 1234 by 1.234
    if isinstance(value, datetime.datetime):
        rounded = value + datetime.timedelta(milliseconds=500) if value.year < 9999 else value
        return rounded.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    return plain_text(str(value)).replace("\n", " ").strip()
