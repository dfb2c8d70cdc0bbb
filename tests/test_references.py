"""Every work that the code or the manual cites is in the bibliography."""

import ast
import re
from pathlib import Path

from popfit.report.methods_section import references

ROOT = Path(__file__).parent.parent
NAME = r"(?:van |de |Del )?[A-Z][^\W\d_]+(?:-[^\W\d_]+)?"
YEAR = r"(?:1[89]|20)\d\d"
CITATIONS = (
    rf"({NAME})(?:, {NAME})* and (?:others|{NAME})(?:'s)? \(?({YEAR})\b",  # Box and Cox 1964, anywhere
    rf"({NAME})(?:'s)? \(({YEAR})[),;]",  # Wood (2010)
    rf"[(;] ?({NAME}) ({YEAR})[),;]",  # (Wood 2010)
)


def cited(text):
    """The first authors and years."""
    text, found = re.sub(r"\s*\n\s*(# )?", " ", text), set()
    for pattern in CITATIONS:
        found |= set(re.findall(pattern, text))
        text = re.sub(pattern, "", text)
    return found


def test_citations_are_recognised():
    text = "Liu and\n  West's (2001) filter (Wood 2010; Gordon, Salmond and Smith 1993), Gillespie (1977), in May 2020"
    assert cited(text) == {("Liu", "2001"), ("Wood", "2010"), ("Gordon", "1993"), ("Gillespie", "1977")}


def test_every_citation_is_in_the_bibliography():
    bibliography = (ROOT / "docs/references.md").read_text(encoding="utf-8")
    listed = set(re.findall(rf"^- ({NAME})[^(]*\(({YEAR})\)", bibliography, re.M))
    paths = [*ROOT.glob("popfit/**/*.py"), *ROOT.glob("popfit/**/*.yaml"), *ROOT.glob("docs/*.md"), ROOT / "README.md"]
    citations = {path: cited(path.read_text(encoding="utf-8")) for path in paths if path.name != "references.md"}
    assert sum(map(len, citations.values())) > 50
    assert not [(path.name, work) for path, works in citations.items() for work in works - listed]


def test_a_methods_paragraph_can_list_every_work_that_it_may_cite():
    """Whichever options and results bring a sentence in."""
    sentences = []
    for path in [*ROOT.glob("popfit/methods/**/*.py"), ROOT / "popfit/report/methods_section.py"]:
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
        sentences += [text for text in texts if path.name != "references.py" and isinstance(text, str) and cited(text)]
    assert len(sentences) > 25
    assert not [text for text in sentences if len(references(text)) < len(cited(text))]
