"""A result for a terminal. Everything is passed as Text, so that a user's brackets are never taken for markup."""

from __future__ import annotations

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from popfit.errors import printable
from popfit.report.summary import facts, headline, sheets
from popfit.report.text import TextTable
from popfit.results import Result

COLUMN_GAP, NARROWEST_MEANINGS = 3, 30  # characters


def plain(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def print_pairs(console: Console, pairs: list[tuple[str, str]]) -> None:
    width = max((len(name) for name, _ in pairs), default=0) + 2
    for name, value in pairs:
        console.print(plain(name.ljust(width), "dim") + plain(value.replace("\n", "\n" + " " * width)), soft_wrap=True)


def print_result(console: Console, result: Result) -> None:
    console.print(plain(headline(result), "bold"))
    print_pairs(console, facts(result))
    for sheet in sheets(result):
        _print_sheet(console, sheet.shortened())


def _print_sheet(console: Console, sheet: TextTable) -> None:
    """The meanings stand beside the numbers if there is room, and else beneath them."""
    taken = sum(max(map(cell_len, column)) + COLUMN_GAP for column in zip(sheet.header, *sheet.rows, strict=True))
    beside = console.width - taken >= min(max(map(cell_len, sheet.meanings), default=0), NARROWEST_MEANINGS)
    header, rows, words = (sheet if beside else sheet._replace(meanings=())).columns()
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for k, (name, is_words) in enumerate(zip(header, words, strict=True)):
        whole = k < len(sheet.header) < len(header)
        table.add_column(plain(name), justify="left" if is_words else "right", overflow="fold", no_wrap=whole)
    for row in rows:
        table.add_row(*map(plain, row))
    console.print()
    console.print(plain(sheet.title, "bold"))
    console.print(table)
    if not beside and any(sheet.meanings):
        named = [f"{row[0]}: {meaning}" for row, meaning in zip(sheet.rows, sheet.meanings, strict=False) if meaning]
        console.print(plain("; ".join(named), "dim"))


def print_understood(console: Console, result: Result) -> None:
    """The result of `check`."""
    understood = result.details["understood"]
    pairs = [
        (section, "\n".join(f"{name}: {text}" for name, text in entries.items()))
        for section, entries in understood["equations"].items()
    ]
    rows = "rows: {}, from time {:.8g} to {:.8g}".format(understood["rows"], *understood["times"])
    bounds = [f"{name}: {low:g} to {high:g}" for name, (low, high) in understood["bounds"].items()]
    pairs += [
        ("data", "\n".join([*understood["data"], rows])),
        ("bounds", "\n".join(bounds)),
        ("methods", ", ".join(understood["methods"])),
    ]
    print_pairs(console, pairs)
    console.print()
    print_result(console, result)
