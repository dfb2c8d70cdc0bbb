"""An expression's text as tokens: numbers, dates, names, columns in backticks, quoted text and signs."""

from __future__ import annotations

import re

from popfit.errors import InputError

NAME = re.compile(r"[^\W\d][\w.]*")
KEYWORDS = ("and", "or", "not")

_TOKEN = re.compile(
    rf"""\s*(?: (?P<date>[12][0-9]{{3}}-[01][0-9]-[0-3][0-9](?![\w.]))
    | (?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?) | (?P<name>{NAME.pattern})
    | `(?P<column>[^`]+)` | (?P<text>"[^"]*"|'[^']*') | (?P<sign>\*\*|[<>=!]=|&&|\|\||%%|\S) | (?P<end>$))""",
    re.VERBOSE,
)
_QUOTED_LABEL = re.compile(r"""\s*(?:"[^"]*"|'[^']*'|`[^`]*`)(?=\s*[,\]])""")
_SPELLINGS = {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "**": "^", "%%": "%"}
_SPELLINGS |= {"−": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!="}


def split_indices(text: str, start: int) -> tuple[list[str], int]:
    """The indices that follow a `[` and begin at `start`, and the position after their `]`."""
    indices: list[str] = []
    position, depth = start, 0
    while position < len(text):
        if position == start and (quoted := _QUOTED_LABEL.match(text, start)):
            position = quoted.end()
        mark = text[position]
        position += 1
        if mark in ",]" and not depth:
            indices.append(text[start : position - 1].strip())
            if not indices[-1]:
                raise InputError("an index is empty", "Write a dimension or a label, as in S[age].")
            if mark == "]":
                return indices, position
            start = position
        elif mark in "([":
            depth += 1
        elif mark in ")]":
            depth = max(depth - 1, 0)
    raise InputError("a '[' is never closed", "Add the ']'.")


class Tokens:
    """An expression's text, read one token at a time. `kind` is a group of _TOKEN."""

    def __init__(self, text: str) -> None:
        self.text, self.position = text, 0
        self.kind = self.token = ""
        self.advance()

    def advance(self) -> str:
        passed = self.token
        match = _TOKEN.match(self.text, self.position)
        if match is None or match.lastgroup is None:
            raise InputError("the text cannot be read")
        self.position, self.kind, self.token = match.end(), match.lastgroup, match[match.lastgroup]
        if self.kind == "name" and self.token in KEYWORDS:
            self.kind = "sign"
        if self.kind == "sign":
            self.token = _SPELLINGS.get(self.token, self.token)
        return passed

    def accept(self, sign: str) -> bool:
        found = self.kind == "sign" and self.token == sign
        if found:
            self.advance()
        return found

    def accept_word(self, word: str) -> bool:
        """`for`, `in` and `if` are words only where no name can stand, so a parameter may still be called so."""
        found = self.kind == "name" and self.token == word
        if found:
            self.advance()
        return found

    def keyword(self) -> str | None:
        """Takes the `name =` that begins a named argument."""
        if not (self.kind == "name" and re.match(r"\s*=(?!=)", self.text[self.position :])):
            return None
        name = self.advance()
        self.advance()
        return name
