"""A table as LaTeX or Markdown, with the user's names kept as text."""

from __future__ import annotations

import re

from popfit.report.text import TextTable

_LATEX = {mark: "\\" + mark for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break it would open an option
    "*": "{*}",
    "±": r"$\pm$",
    "\n": " ",
}


def latex(sheet: TextTable) -> str:
    def line(cells: list[str]) -> str:
        return " & ".join("".join(_LATEX.get(mark, mark) for mark in cell) for cell in cells) + r" \\"

    header, rows, words = sheet.columns()
    columns = "".join("l" if is_words else "r" for is_words in words)
    body = [r"\hline", line(header), r"\hline", *map(line, rows), r"\hline"]
    return "\n".join(
        [f"% {' '.join(sheet.title.split())}", rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}", ""]
    )


def markdown(sheet: TextTable) -> str:
    def text(cell: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", " ".join(cell.split()))

    header, rows, words = sheet.columns()
    rule = ["---" if is_words else "---:" for is_words in words]
    lines = [list(map(text, header)), rule, *(list(map(text, row)) for row in rows)]
    return f"{text(sheet.title)}\n\n" + "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
