"""Cuts the data out of a grid as named columns, dealing with footers, blank and ragged rows and row numbers."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from dataclasses import dataclass

from popfit import limits
from popfit.data.cells import is_label, looks_like_value
from popfit.data.dates import looks_like_date
from popfit.data.dialect import Dialect
from popfit.data.header import Head, find_head
from popfit.data.raw_table import RawTable, name_lines, refuse_uncomputed
from popfit.errors import InputError, Place

_FOOTER = re.compile(r"(?:grand )?(?:totals?|totale?|sum|summe|gesamt|mean|average|sources?|notes?)\s*(?::.*)?", re.I)
_TIME_NAME = re.compile(r"^(?:bi|epi_?|iso_?)?(?:t|time|date|day|week|month|year)s?(?: *[(\[].*)?$", re.I)
_INDEX_NAMES = ("", "Unnamed: 0", "...1")


@dataclass(frozen=True)
class Body:
    columns: dict[str, list[str]]
    lines: list[int]
    has_header: bool


def lay_out(grid: RawTable, dialect: Dialect, missing: frozenset[str]) -> Body:
    if not any(grid.rows):
        remedy = "Lower `skip`." if dialect.skip else "Check that it is the right file, and that it was saved."
        raise InputError("the file holds no data", remedy, Place(grid.name))
    widest = max(map(len, grid.rows))
    remedy = "Keep only the columns that are needed, or give each time a row."
    limits.refuse_above(limits.DATA_COLUMNS, widest, "the number of columns", remedy, Place(grid.name))
    head = find_head(grid, dialect, missing)
    if head.width > 1 and head.start < len(grid.rows) and not "".join(grid.rows[head.start]).strip("-"):
        grid.rows[head.start] = []  # a rule under the header, or dashes for units
    end = _end_of_data(grid, head, missing)
    body = [index for index in range(head.start, end) if grid.rows[index] and grid.rows[index] != head.names]
    if not body:
        remedy = "Add rows of data. If this line is data, say `header: false`."
        raise InputError("there are no rows under the header", remedy, grid.place(max(head.start - 1, 0)))
    if inner := _comments_in_data(grid, head, grid.lines[body[0]]):
        grid.notes.append(f"Skipped the comment on {name_lines(inner)}.")
    names = _names(grid, head, body, dialect.row_labels)
    refuse_uncomputed(names, grid.name)
    cells = len(names) * (end - head.start)
    limits.refuse_above(
        limits.TABLE_CELLS,
        cells,
        "the number of cells",
        "Keep only the rows and columns that are needed.",
        Place(grid.name),
    )
    _even_out(grid, body, len(names), head)
    columns = _columns(grid, body, names)
    if len(body) < end - head.start and not _has_time(columns):
        body = _with_blank_rows(grid, body, head.start, len(names))
        columns = _columns(grid, body, names)
    if head.names is not None and not dialect.row_labels and _is_row_number(columns):
        grid.notes.append("Dropped the unnamed first column, which numbers the rows.")
        del columns[0]
    return Body(_by_name(grid, columns), [grid.lines[index] for index in body], head.names is not None)


def _comments_in_data(grid: RawTable, head: Head, first_line: int) -> list[int]:
    """The lines of comments among the rows, or that could be the first rows, as those of a site called #1 could."""
    line_above = grid.lines[head.start - 1] if head.start else 0
    return [
        line
        for line, cells in grid.comments.items()
        if line > first_line or (line > line_above and len(cells) == head.width and any(map(looks_like_value, cells)))
    ]


def _end_of_data(grid: RawTable, head: Head, missing: frozenset[str]) -> int:
    """The row after the last of the data. Totals, sources and footnotes below it are left out."""
    filled = [index for index in range(max(head.start, len(grid.rows) - 200), len(grid.rows)) if grid.rows[index]]
    last_gap = (
        max((index for index in range(filled[0], filled[-1]) if not grid.rows[index]), default=0) if filled else 0
    )
    footer: list[int] = []
    while len(filled) > 1 and head.value_columns:
        row = grid.rows[filled[-1]]
        opening = next(cell for cell in row if cell)
        if not is_label(opening, missing):
            break
        set_apart = 0 < last_gap < filled[-1] and all(
            is_label(grid.rows[index][0], missing) for index in filled if index > last_gap
        )
        if head.width == 1:
            is_prose = len(opening.split()) > 2
        elif grid.separator == " ":
            is_prose = is_label(row[0], missing) and 0 in head.value_columns and len(row) != head.width
        else:
            is_prose = not any(looks_like_value(cell) or cell.lower() in missing for cell in row if cell)
        is_series = sum(opening in grid.rows[index] for index in filled) > 1  # such as a region called Total
        is_named = _FOOTER.fullmatch(opening) is not None and not is_series
        if not (is_named or is_prose or (set_apart and 0 in head.value_columns)):
            break
        footer.insert(0, filled.pop())
    if footer:
        grid.notes.append(f"Skipped {name_lines([grid.lines[index] for index in footer])} below the data, as a footer.")
    end = footer[0] if footer else len(grid.rows)
    while end > head.start and not grid.rows[end - 1]:
        end -= 1
    return end


def _names(grid: RawTable, head: Head, body: list[int], row_labels: bool) -> list[str]:
    if head.names is None:
        return [""] * head.width
    if len(head.names) + 1 == head.width:
        # R's write.table gives its row names no heading. An unquoted decimal comma also makes rows one cell too long.
        opening = [grid.rows[index][0] for index in body]
        quoted = all(grid.source[grid.lines[index] - 1].startswith('"') for index in body)
        numbered = grid.separator != "," and opening == [str(number + 1) for number in range(len(body))]
        names_rows = row_labels or all(map(str.isdecimal, opening))
        if (quoted or numbered) and names_rows and any(grid.rows[index][-1] for index in body):
            return ["", *head.names]
    return head.names


def _even_out(grid: RawTable, body: list[int], width: int, head: Head) -> None:
    """Pad short rows, and refuse those whose cells cannot be matched with columns."""
    short = []
    for index in body:
        row = grid.rows[index]
        if len(row) == width:
            continue
        cause = f"this row has {len(row)} cells, where {'the header has' if head.names else 'most have'} {width}"
        if any(row[width:]):
            remedy = "Put quotes round a cell that holds the separator, or name every column; `separator` sets it."
            raise InputError(cause, remedy, grid.place(index))
        if len(row) < width and grid.separator == " " and width > 2:
            remedy = "Write NA for a missing value, and put quotes round a name that holds a space."
            raise InputError(cause, remedy, grid.place(index))
        if len(row) == 1 and len(parts := re.split(r"[;,\t]", row[0])) == width and all(map(looks_like_value, parts)):
            raise InputError(cause, "Use the same separator on every line.", grid.place(index))
        if len(row) < min(width, head.width):
            short.append(grid.lines[index])
        grid.rows[index] = (row + [""] * width)[:width]
    if short:
        grid.notes.append(f"Too few cells on {name_lines(short)}: the last columns count as missing there.")


def _columns(grid: RawTable, body: list[int], names: list[str]) -> list[tuple[str, list[str]]]:
    """Names and cells, without the columns that have neither."""
    rows = [grid.rows[index] for index in body]
    columns = [(name, [row[position] for row in rows]) for position, name in enumerate(names)]
    return [(name, cells) for name, cells in columns if name or any(cells)]


def _has_time(columns: list[tuple[str, list[str]]]) -> bool:
    """Whether a column could place the rows in time, so that dropping a blank row shifts nothing."""
    return len(columns) > 1 and any(_tells_time(name, cells) for name, cells in columns)


def _tells_time(name: str, cells: list[str]) -> bool:
    if _TIME_NAME.search(name) or looks_like_date(cells[0]):
        return True
    try:
        times = [float(cell.replace(",", ".")) for cell in cells[:200]]
    except ValueError:
        return False
    steps = [later - earlier for earlier, later in itertools.pairwise(times)]
    if len(steps) < 2:
        return False
    usual, count = Counter(round(step, 3) for step in steps).most_common(1)[0]
    return usual != 0 and count > 0.6 * len(steps)


def _with_blank_rows(grid: RawTable, body: list[int], start: int, width: int) -> list[int]:
    """Where time is the row number, a blank row is a missing value, unless the whole file is double-spaced."""
    stride = min((later - earlier for earlier, later in itertools.pairwise(body)), default=1) if len(body) > 2 else 1
    blank = [
        index
        for earlier, later in itertools.pairwise([start - 1, *body])
        for index in range(earlier + stride, later - stride + 1, stride)
        if not grid.rows[index]
    ]
    for index in blank:
        grid.rows[index] = [""] * width
    if blank:
        where = name_lines([grid.lines[index] for index in blank])
        grid.notes.append(f"Kept blank {where} as missing, since no column gives the time. Delete it if it is not.")
    return sorted(body + blank)


def _is_row_number(columns: list[tuple[str, list[str]]]) -> bool:
    """An unnamed first column may instead hold the years, and then it stays."""
    name, cells = columns[0]
    if len(columns) == 1 or name not in _INDEX_NAMES or not all(cell.isdecimal() for cell in cells):
        return False
    if any(_TIME_NAME.search(other) for other, _ in columns[1:]):
        return True
    return any(cells == list(map(str, range(first, first + len(cells)))) for first in (0, 1))


def _by_name(grid: RawTable, columns: list[tuple[str, list[str]]]) -> dict[str, list[str]]:
    """Every column that shares a name is renamed, so that the bare name cannot pick the wrong one."""
    counts = Counter(name for name, _ in columns)
    seen: Counter[str] = Counter()
    named: dict[str, list[str]] = {}
    for position, (name, cells) in enumerate(columns, 1):
        seen[name] += 1
        unique = f"column{position}" if not name else name if counts[name] == 1 else f"{name}_{seen[name]}"
        while unique in named or (unique != name and unique in counts):
            unique += "_"
        named[unique] = cells
        if name and seen[name] == 2:
            grid.notes.append(f"{counts[name]} columns are called '{name}': they are {name}_1, {name}_2 and so on.")
    return named
