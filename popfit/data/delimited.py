"""Reads delimited text into a grid of cells."""

from __future__ import annotations

import re

from popfit import limits
from popfit.data.cells import plain_text
from popfit.data.dialect import Dialect
from popfit.data.files import decode_with_guess, without_controls
from popfit.data.raw_table import RawTable, name_lines
from popfit.data.separator import find_separator, split
from popfit.errors import InputError, Place

_SAMPLE_LINES = 60
_QUOTED_LINES = 100  # a cell that runs on for longer has lost its closing quote

# Spreadsheet errors such as #N/A and #DIV/0! are cells, not comments.
_COMMENT = re.compile(r"\s*(?:#(?!(?i:N/?A|NV)\b|[A-Z/0]+[!?])#*|//|```\w*|%+(?= ))")
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_MARKUP = re.compile(r'\s*(?:<(?:!doctype|html|\?xml|table)|\[\s*[{\[]|\{\s*")', re.IGNORECASE)


def read_delimited(content: bytes, name: str, dialect: Dialect) -> RawTable:
    text, code_page = decode_with_guess(content, name, dialect.encoding)
    if _MARKUP.match(text):
        raise InputError("this is HTML, XML or JSON, not a table", "Save the data as CSV or .xlsx.", Place(name))
    limits.refuse_above(limits.DATA_ROWS, text.count("\n") - 1, "the number of rows", "Split the file.", Place(name))
    text, spoilt = without_controls(text)
    source = plain_text(text).split("\n")
    limits.refuse_above(
        limits.LINE_LENGTH,
        max(map(len, source)),
        "the longest line",
        "Put each time on a line of its own.",
        Place(name),
    )
    start, separator = dialect.skip or 0, dialect.separator_mark
    if declared := _DECLARATION.fullmatch(source[0]):
        start, separator = max(start, 1), separator or declared[1]
        Dialect(separator=separator).check(name)
    if separator is None:
        separator = find_separator(_sample(source, start), dialect, name)
    grid = RawTable(name, source, [], [], separator)
    if code_page:
        grid.notes.append(f"The file is not UTF-8 and was read as {code_page}; `encoding` overrides this.")
    if spoilt:
        grid.notes.append(f"Left out a control character on {name_lines(spoilt)}.")
    _fill(grid, start, separator)
    return grid


def has_comments(text: str) -> bool:
    """Whether the reader would take any line for a comment."""
    return any(map(_COMMENT.match, text.split("\n")))


def _sample(source: list[str], start: int) -> list[str]:
    sample: list[str] = []
    for index in range(start, len(source)):
        line = source[index]
        if line.strip(' \t,;"') and not _COMMENT.match(line):
            sample.append(line[:2000])
            if len(sample) == _SAMPLE_LINES:
                break
    return sample


def _fill(grid: RawTable, index: int, separator: str) -> None:
    source = grid.source
    while index < len(source):
        line = source[index]
        index += 1
        first_line = index
        if not line[:1].isdigit() and (comment := _COMMENT.match(line)):
            grid.comments[index] = split(line[comment.end() :], separator)
            continue
        if '"' in line and line.count('"') % 2:
            line, index = _join_quoted(grid, index, separator)
        cells = split(line, separator)
        grid.rows.append(cells if any(cells) else [])
        grid.lines.append(first_line)


def _join_quoted(grid: RawTable, number: int, separator: str) -> tuple[str, int]:
    """The row that starts on line `number`, where a quoted cell may hold line breaks, and its last line."""
    line = grid.source[number - 1]
    edge = re.escape(separator or "\x1f")
    if not re.search(rf'(?:^|{edge}) ?"(?:[^"]|"")*+$', line):
        return line, number  # a quote inside a cell, such as a mark for inches
    for last in range(number, min(number + _QUOTED_LINES, len(grid.source))):
        following = grid.source[last]
        if following.count('"') % 2 == 0 and not re.match(rf'(?:[^"]|"")*+"(?:{edge}|$)', following):
            continue
        if not re.match(rf'(?:[^"]|"")*+" *(?:{edge}|$)', following):
            break
        if following.count('"') % 2:
            return " ".join(grid.source[number - 1 : last + 1]), last + 1
    place = Place(grid.name, number, line)
    raise InputError("a quote opens on this line and never closes", "Close the quote, or remove it.", place)
