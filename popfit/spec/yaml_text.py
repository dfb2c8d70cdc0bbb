"""Mends what editors and word processors do to a spec before YAML sees it. Every line keeps its number."""

from __future__ import annotations

import re

from popfit.data.cells import plain_text
from popfit.errors import InputError, Place
from popfit.model.tokens import split_indices

# Private-use characters, which YAML takes for letters, stand in for the punctuation inside an expression.
HIDDEN = {"[": "\uf8fc", "]": "\uf8fd", ",": "\uf8fe"}
_HIDE = str.maketrans(HIDDEN)
_REVEAL = str.maketrans({hidden: mark for mark, hidden in HIDDEN.items()})

_SPACES = re.compile("[\u2000-\u200a\u202f\u205f\u3000\u2028\u2029\x85\x0b\x0c]|(?<![\"'])\t|\t(?![\"'])")
_QUOTED = re.compile(
    r"""(?<!\w)(?:"[^"]{0,500}"|'[^']{0,500}'|[“„”«]([^“”„«»"]{0,500})[”“»"]|[‘‚’]([^‘’']{0,500})[’‘'])"""
)
_DASH = re.compile(r"(?:(?<![^\s(\[,=*/^])|(?<=\d[eE]))[–—]")
_FILE_NAME = re.compile(r"\.(?:csv|tsv|txt|dat|xlsx|ya?ml)\b", re.IGNORECASE)
_BARE_MARK = re.compile(r"^( *(?:separator|decimal|thousands|missing): +)([,|'?*-])(?= *$| +#)")
_INDEX_OPENS = re.compile(r"(?<=[\w`])\[")
_PARENTHESES = re.compile(r"""[(),\[\]{}]|:\s|(?<!\S)#.*|"[^"(),\n]*"|'[^'(),\n]*'|["']""")


def mend(lines: list[str], name: str) -> str:
    """The text for YAML to parse. Indices, and commas inside parentheses, are hidden so that they split nothing."""
    lines = _spaces_for_tabs([plain_text(line) for line in lines], name)
    return _hide_commas("\n".join(_hide_indices(_mend_line(line)) for line in lines))


def revealed(text: str) -> str:
    """Mended text with its hidden punctuation put back."""
    return text.translate(_REVEAL)


def _spaces_for_tabs(lines: list[str], name: str) -> list[str]:
    """Tabs indent as well as spaces do, but how deep a tab is beside spaces depends on the editor."""
    style = ""
    mended = []
    for number, line in enumerate(lines, 1):
        body = line.lstrip(" \t")
        indent = line[: len(line) - len(body)]
        if body and not body.startswith("#"):
            if " \t" in indent or (indent and style and indent[0] != style):
                cause = "this block is indented with both tabs and spaces"
                raise InputError(cause, "Indent with spaces only.", Place(name, number, line))
            style = indent[:1]
        mended.append(indent.replace("\t", " " * 8) + body)
    return mended


def _mend_line(line: str) -> str:
    if line.startswith("```"):
        return ""  # a Markdown fence, copied along with an example
    line = _SPACES.sub(" ", re.sub(r"(?<=[\"'])\t(?=[\"'] *[^\s,}#])", " ", line))
    if not line.isascii():
        line = _QUOTED.sub(_straighten, line)
        if not _FILE_NAME.search(line):
            line = _DASH.sub("-", line.replace("−", "-"))
    return _BARE_MARK.sub(r'\1"\2"', line)


def _straighten(match: re.Match[str]) -> str:
    if match[1] is not None:
        return f'"{match[1]}"'
    return match[0] if match[2] is None else f"'{match[2]}'"


def _hide_indices(line: str) -> str:
    """A bracket that follows a name directly, and closes on its line, holds indices and is no list."""
    pieces, done = [], 0
    while opening := _INDEX_OPENS.search(line, done):
        start = end = opening.start()
        try:
            while line.startswith("[", end):
                end = split_indices(line, end + 1)[1]
        except InputError:
            break
        pieces += [line[done:start], line[start:end].translate(_HIDE)]
        done = end
    return "".join(pieces) + line[done:]


def _hide_commas(text: str) -> str:
    """Only between parentheses that close before any of YAML's own punctuation."""
    letters = list(text)
    open_groups: list[list[int]] = []
    for token in _PARENTHESES.finditer(text):
        mark = token[0]
        if mark == "(":
            open_groups.append([])
        elif mark == "," and open_groups:
            open_groups[-1].append(token.start())
        elif mark == ")" and open_groups:
            for position in open_groups.pop():
                letters[position] = HIDDEN[","]
        elif len(mark) == 1 or mark[0] == ":":
            open_groups.clear()
    return "".join(letters)
