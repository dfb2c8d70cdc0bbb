"""A result as HTML that needs no other file, no network and no script: report.html, and a fragment for notebooks."""

from __future__ import annotations

import base64
import re
from collections.abc import Iterable, Mapping
from html import escape

from popfit import __version__
from popfit.errors import printable
from popfit.report.bounds import readable
from popfit.report.description import Description, describe
from popfit.report.equations import equations
from popfit.report.methods_section import paragraph, priors_used, references
from popfit.report.summary import facts, headline, sheets
from popfit.report.text import TextTable
from popfit.results import Result
from popfit.spec.problem import Problem

# A fragment takes its type and colours from the page around it, which may be dark.
_FRAGMENT_STYLE = """
.popfit p, .popfit dd { overflow-wrap: anywhere }
.popfit dl { display: grid; grid-template-columns: fit-content(45%) minmax(0, 1fr); gap: .15em 1.5em }
.popfit dt, .popfit dd { margin: 0; padding: 0; width: auto; float: none; font-weight: normal }
.popfit dt, .popfit .quiet { opacity: .72 }
.popfit table { border-collapse: collapse; table-layout: auto; margin: 0; font-variant-numeric: tabular-nums }
.popfit th, .popfit td { padding: .2em .7em; text-align: right; vertical-align: top; white-space: nowrap }
.popfit th { border-bottom: 1px solid }
.popfit td { border-bottom: 1px solid #8884 }
.popfit .name { text-align: left }
.popfit td.name:last-child { white-space: normal; min-width: 14em }
.popfit .wide { overflow-x: auto }
.popfit .warning { border-left: 4px solid #d55e00; background: #d55e0018; padding: .5em .8em }
.popfit code { background: #8882; padding: 0 .2em; border-radius: 3px; font-size: .9em }
"""
_PAGE_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; margin-bottom: 0 }
h2, h4 { font-size: 1.15rem; margin: 2rem 0 .6rem }
h1, h2, li { overflow-wrap: anywhere }
figure { margin: 2rem 0 }
figcaption, footer, .references { font-size: .9rem; color: #555 }
footer { margin-top: 2rem }
img { max-width: 100% }
math { font-family: math, "Latin Modern Math", "STIX Two Math", "Cambria Math", "DejaVu Math TeX Gyre", serif }
math { font-size: 1.08em; margin: .15em 0 }
.popfit .model { gap: .8em 1.5em; align-items: baseline }
.equation { padding: .1em 0 .1em 1.5em; text-indent: -1.5em; overflow: auto hidden }
.equation * { text-indent: 0 }
.equation .quiet { margin-left: 1em; font-size: .9em }
@media (max-width: 40rem) {
  body { font-size: 14px }
  .popfit .model { display: block }
  .popfit .model dt { margin-top: .8em }
  .popfit td.name:last-child { white-space: nowrap }
}
@media print { figure, tr { break-inside: avoid } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# What a warning writes as code: anything in backticks, an option, a key of a spec's section, or an output file.
_CODE = re.compile(
    r"`([^`\n]+)`|(?<![\w-])(--[a-z][a-z-]*|(?:method|data|model|covariates|output)\.[a-z]\w*|\w+\.(?:csv|png))\b"
)


def _text(text: str) -> str:
    return escape(printable(text))


def _with_code(message: str) -> str:
    parts = _CODE.split(message)  # plain text, and then the two groups, in turn
    return "".join(f"<code>{_text(part)}</code>" if k % 3 else _text(part) for k, part in enumerate(parts) if part)


def _pairs(pairs: Iterable[tuple[str, str]], attributes: str = "") -> str:
    """The second of each pair is HTML already."""
    return f"<dl{attributes}>" + "".join(f"<dt>{_text(name)}</dt><dd>{html}</dd>" for name, html in pairs) + "</dl>"


def _table(sheet: TextTable) -> str:
    header, rows, words = sheet.columns()

    def row(cells: list[str], tag: str) -> str:
        kinds = [' class="name"' * is_words for is_words in words]
        own = [f"<{tag}{kind}>{_text(cell)}</{tag}>" for kind, cell in zip(kinds, cells, strict=False)]
        return f"<tr>{''.join(own)}</tr>"

    body = "".join(row(cells, "td") for cells in rows)
    return f'<h4>{_text(sheet.title)}</h4><div class="wide"><table>{row(header, "th")}{body}</table></div>'


def _summary(result: Result) -> str:
    warnings = [
        f'<p class="warning"><strong>{_text(warning.code)}</strong>: {_with_code(warning.message)}</p>'
        for warning in readable(result.warnings)
    ]
    listed = _pairs((name, _text(value)) for name, value in facts(result))
    tables = [_table(sheet.shortened()) for sheet in sheets(result)]
    return "\n".join([f"<p><strong>{_text(headline(result))}</strong></p>", *warnings, listed, *tables])


def fragment(result: Result) -> str:
    """The headline, the warnings, the main figures and the tables, with their style, for use inside another page."""
    return f'<div class="popfit"><style>{_FRAGMENT_STYLE}</style>{_summary(result)}</div>'


def _model(result: Result, name: str, problem: Problem) -> str:
    description, said = Description(**describe(problem)), set()

    def line(name: str, html: str) -> str:
        """A name's meaning stands beside its first equation."""
        meaning = "" if name in said else description.in_words(name)
        said.add(name)
        beside = f' <span class="quiet">{_text(meaning)}</span>' if meaning else ""
        return f'<div class="equation">{html}{beside}</div>'

    listed = equations(problem, priors_used(result, problem))
    sections = [(title, "".join(line(*entry) for entry in entries)) for title, entries in listed]
    read = ("Data", "<br>".join(map(_with_code, problem.notes)))
    about = f"<p>{_text(problem.declaration.about)}</p>" if problem.declaration and problem.declaration.about else ""
    return f"<h2>The model and data of {_text(name)}</h2>{about}" + _pairs([*sections, read], ' class="model"')


def _methods(result: Result, name: str, problem: Problem) -> str:
    text, works = paragraph(result, problem), []
    for entry in references(text):
        plain = _text(re.sub(r"\[(.*?)\]\(.*?\)", r"\1", entry))  # a link is its text, the DOI
        works.append("<li>" + re.sub(r"\*(.+?)\*", r"<i>\1</i>", plain) + "</li>")
    title = f"For a methods section: {name}" if "comparison" in result.tables else "For a methods section"
    return f'<h2>{_text(title)}</h2><p>{_text(text)}</p><ul class="references">{"".join(works)}</ul>'


def _figure(name: str, caption: str, png: bytes) -> str:
    """A PNG of 150 dots an inch is shown at a size at which its type matches the page's."""
    width = int.from_bytes(png[16:20]) * 4 // 5
    image = f'<img alt="{_text(name)}" width="{width}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
    return f"<figure>{image}<figcaption><strong>{_text(name)}.</strong> {_text(caption)}</figcaption></figure>"


def page(result: Result, problems: Mapping[str, Problem], pictures: Mapping[str, tuple[str, bytes]]) -> str:
    """`pictures` gives each plot's caption and PNG. After `compare`, the methods are those of the best model."""
    title = _text(f"popfit {result.command}: {', '.join(problems)}")
    described = [name for name in problems if len(problems) == 1 or name == result.details.get("best")]
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{title}</title><style>{_FRAGMENT_STYLE}{_PAGE_STYLE}</style></head>",
        f'<body class="popfit"><h1>{title}</h1>',
        _summary(result),
        *(_figure(name, *picture) for name, picture in pictures.items()),
        *(_model(result, name, problem) for name, problem in problems.items()),
        *(_methods(result, name, problems[name]) for name in described),
        f"<footer>popfit {__version__}</footer></body></html>\n",
    ]
    return "\n".join(parts)
