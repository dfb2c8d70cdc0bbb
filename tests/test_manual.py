"""The manual names all that the product has, and its links lead somewhere."""

import re
from collections import Counter
from pathlib import Path

import pytest

import popfit
from popfit.methods import METHODS
from popfit.methods.monte_carlo.probes import Probe

ROOT = Path(__file__).parent.parent


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_the_warnings_page_has_every_code_and_no_other():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("popfit/**/*.py"))
    assert set(re.findall(r'(?:ResultWarning|\.warn|said_once)\(\s*"([a-z-]+)"', source)) == set(
        re.findall(r"^\| `([a-z-]+)`", page("warnings.md"), re.M)
    )


@pytest.mark.parametrize("name", METHODS)
def test_each_method_and_its_options_are_described(name):
    assert not [
        key
        for key in (name, *METHODS[name].Options.model_fields, *Probe.model_fields)
        if f"`{key}`" not in page("methods.md") and f"# {key}" not in page("methods.md")
    ]


def test_links_lead_to_files_and_the_makefile_runs_every_spec():
    for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        links = re.findall(r"\]\((?!https?:)([^)#]+)", path.read_text(encoding="utf-8"))
        assert not [link for link in links if not (path.parent / link).exists()]
    named = set(re.findall(r"[\w-]+", (ROOT / "specs/Makefile").read_text()))
    assert {path.stem for path in ROOT.glob("specs/*.yaml")} <= named


def test_links_lead_to_headings():
    def anchors(path):
        prose = re.sub(r"(?ms)^```.*?^```", "", path.read_text(encoding="utf-8"))
        return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", prose)}

    for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        links = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", path.read_text(encoding="utf-8"))
        assert not [(to, name) for to, name in links if name not in anchors(path.parent / (to or path.name))]


def test_no_two_classes_share_a_name():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("popfit/**/*.py"))
    assert [name for name, count in Counter(re.findall(r"^class (\w+)", source, re.M)).items() if count > 1] == []


def test_the_readme_shows_its_first_spec_and_what_that_gives():
    readme, spec = (ROOT / "README.md").read_text(encoding="utf-8"), ROOT / "specs/first-fit.yaml"
    assert f"```yaml\n{spec.read_text(encoding='utf-8')}```" in readme
    fit = popfit.fit(spec)
    assert not fit.warnings
    for name, found in (fit.parameters | fit.derived).items():
        shown = [float(cell) for cell in re.search(rf"^{name} +(.*) integrated$", readme, re.M)[1].split()]
        assert shown[:2] == pytest.approx([found.estimate, found.se], rel=1e-3)
        assert shown[2:] == pytest.approx([found.lower, found.upper], rel=0.2)
