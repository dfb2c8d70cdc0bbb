"""The keys of a spec that override the table reader's guesses."""

from __future__ import annotations

from dataclasses import dataclass

from popfit.errors import InputError, Place, shorten

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Dialect:
    """How a file is written. None leaves the choice to the reader."""

    sheet: str | int | None = None  # a name, or a number from 1
    encoding: str | None = None
    separator: str | None = None  # a character, "tab" or "space"
    decimal: str | None = None  # "." or ","
    thousands: str | None = None  # a character, "space" or "none"
    header: bool | None = None
    skip: int | None = None  # lines above the table
    missing: tuple[str, ...] = ()  # more spellings of a missing value
    date_order: str | None = None  # "dmy", "mdy" or "ymd"
    row_labels: bool = False  # the first column labels the rows, as in a matrix, even if it counts them

    @property
    def separator_mark(self) -> str | None:
        return None if self.separator is None else _SEPARATOR_NAMES.get(self.separator.lower(), self.separator)

    @property
    def thousands_mark(self) -> str | None:
        """The character between groups of digits; "" if there is none, None if unsaid."""
        return None if self.thousands is None else {"none": "", "space": " "}.get(self.thousands, self.thousands)

    @property
    def decimal_mark(self) -> str | None:
        """The decimal mark as given, or as the thousands mark implies."""
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")

    def check(self, name: str) -> None:
        """Refuse a value that no file could have."""
        separator, thousands = self.separator_mark, self.thousands_mark
        rules = {
            "separator": (separator is None or _is_mark(separator), "one character in quotes, tab or space"),
            "decimal": (self.decimal in (None, ".", ","), '"." or ","'),
            "thousands": (
                not thousands or (_is_mark(thousands) and thousands not in (self.decimal, "-", "+")),
                "none, or one character other than the decimal mark",
            ),
            "skip": (self.skip is None or self.skip >= 0, "a number of lines, 0 or more"),
            "date_order": (self.date_order in (None, "dmy", "mdy", "ymd"), "dmy, mdy or ymd"),
        }
        for key, (valid, expected) in rules.items():
            if not valid:
                cause = f"`{key}` cannot be '{shorten(str(getattr(self, key)))}'"
                raise InputError(cause, f"Give {expected}.", Place(name))


def sheet_of(written: str | None) -> str | int | None:
    """The sheet that a spec names. One or two digits give its number, and more, such as a year, its name."""
    return int(written) if written and written.isdecimal() and len(written) < 3 else written


def _is_mark(text: str) -> bool:
    return len(text) == 1 and not text.isalnum() and text not in '"\r\n\0'
