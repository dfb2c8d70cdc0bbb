"""report.html and the printed tables: equations, the methods paragraph, meanings, and estimates on bounds."""

import re
from pathlib import Path
from xml.etree import ElementTree

import cases
import numpy as np
import pandas as pd
import pytest

import popfit
from popfit.errors import InputError, ResultWarning
from popfit.methods import METHODS
from popfit.methods.references import BIBLIOGRAPHY
from popfit.model.evaluate import evaluate
from popfit.model.parser import parse
from popfit.report.bounds import readable
from popfit.report.mathml import formula
from popfit.report.methods_section import paragraph, references
from popfit.report.page import fragment, page
from popfit.report.summary import estimates_sheet
from popfit.spec.load import load

TIMES = {"times": {"to": 3}}


def flat(element):
    """MathML as a line of text, with braces where the layout groups."""
    parts = [flat(child) for child in element]
    layouts = {"mfrac": "{{{}}}/{{{}}}", "msup": "{}^{{{}}}", "msub": "{}_{{{}}}", "munder": "{}_{{{}}}"}
    if element.tag == "msqrt":
        return f"√{{{''.join(parts)}}}"
    return layouts[element.tag].format(*parts) if element.tag in layouts else (element.text or "") + "".join(parts)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("beta * S * I / N", "{βSI}/{N}"),
        ("a - (b - c) - (d * e)", "a−(b−c)−de"),
        ("(a + b) * (c + d)^2", "(a+b)(c+d)^{2}"),
        ("(a / b)^theta", "({a}/{b})^{θ}"),
        ("-x^2 + (-x)^2 - -x", "−x^{2}+(−x)^{2}−(−x)"),
        ("a * -b", "a(−b)"),
        ("2 * 3 * rate * X_0", "2⋅3⋅rate⋅X_{0}"),
        ("rho * recovery", "ρ⋅recovery"),
        ("x * 1e-7^2", "x(10^{−7})^{2}"),
        ("a * (b % c)", "a(bmodc)"),
        ("sqrt(abs(x))", "√{|x|}"),
        ("sum(C[age, j] * I[j] for j in age if j != age) * b", "(∑_{j∈age,j≠age}C_{age,j}I_{j})b"),
        ("negbin(mean=m, size=k)", "negbin(mean=m,size=k)"),
        ("N[65+] + `<b>`", "N_{65+}+<b>"),
    ],
)
def test_mathematics_keeps_the_meaning_of_the_text(text, expected):
    assert flat(ElementTree.fromstring(formula(text).row)) == expected


def as_read(element):
    """The text that a reader would type for this MathML. Only fractions, powers and roots group without brackets."""
    parts = [as_read(child) for child in element]
    layouts = {"mfrac": "(({})/({}))", "msup": "({}^({}))", "mspace": "*"}
    if element.tag == "msqrt":
        return f"sqrt({''.join(parts)})"
    text = {"⋅": "*", "mod": " % ", "=": "=="}.get(element.text, f" {element.text or ''} ")
    return layouts[element.tag].format(*parts) if element.tag in layouts else text + "".join(parts)


def random_expression(rng, depth):
    if not depth:
        return rng.choice(["a", "b", "long", "2", "2.5e1"])
    form = rng.choice(
        [*(f"{{}} {sign} {{}}" for sign in ("+", "-", "*", "/", "^", "%", "<", "and")), "-{}", "sqrt({})"]
    )
    parts = [random_expression(rng, rng.integers(depth)) for _ in range(2)]
    return form.format(*(f"({part})" if rng.random() < 0.5 else part for part in parts))


def test_random_expressions_read_back_with_their_value():
    rng, values = np.random.default_rng(1), {"a": 0.7, "b": 1.9, "long": 3.3}
    for text in (str(random_expression(rng, 4)) for _ in range(400)):
        read = as_read(ElementTree.fromstring(formula(text).row))
        assert evaluate(parse(read), values) == pytest.approx(evaluate(parse(text), values), nan_ok=True), text


def test_an_indexed_model_is_set_by_template():
    model = {
        "dimensions": {"site": 200},
        "initial": {"N[site]": {"value": "5", "about": "<b>voles</b>"}},
        "step": {"N[site]": "poisson(N[site])"},
        "observe": {"y[site]": "poisson(N[site])"},
    }
    spec = {"model": model, "data": TIMES}
    html = page(popfit.check(spec), {"a": load(spec, needs_data=False)}, {})
    assert html.count("<math") == 6
    assert "&lt;b&gt;voles" in html
    assert "<b>" not in html


def test_code_in_a_warning_is_set_as_code():
    warning = ResultWarning("misfit", "Run `popfit diagnose <x>` with --from, or raise method.starts. <i>")
    html = fragment(popfit.Result("fit", "custom", "kalman", 1, 0, warnings=[warning]))
    assert re.findall("<code>(.*?)</code>", html) == ["popfit diagnose &lt;x&gt;", "--from", "method.starts"]
    assert "<i>" not in html


def test_the_methods_paragraph_says_what_was_done():
    spec, data = cases.gompertz_spec("K", method={"name": "kalman", "intervals": "wald"}), cases.gompertz_data(20)
    spec["engine"] = "numpy"
    text = paragraph(popfit.fit(spec, data=data), load(spec, frame=data))
    for words in ("20 observations", "gompertz", "lognormal", "Kalman", "BFGS", "Wald", popfit.__version__, "seed 1."):
        assert words in text
    assert [entry.split()[0] for entry in references(text)] == ["Durbin", "Nocedal"]


def test_every_method_has_its_sentences_and_their_references():
    problem = load(cases.gompertz_spec(), frame=cases.gompertz_data(5))
    for name, method in METHODS.items():
        for sentence in method.sentences(problem, popfit.Result("fit", "custom", name, 1, 0)):
            assert sentence.endswith("."), name
            assert len(references(sentence)) == len(re.findall(r"\b\d{4}\b", sentence)), sentence
    manual = (Path(__file__).parents[2] / "docs/references.md").read_text(encoding="utf-8").splitlines()
    assert {line for line in BIBLIOGRAPHY.splitlines() if line} <= set(manual)


def test_estimates_on_bounds_are_printed_as_those_in_one_warning():
    spec = {
        "model": {"observe": {"y": "normal(a - b * t, s)"}},
        "parameters": {"a": {"start": 1, "max": 2}, "b": {"start": 1, "min": 0}, "s": {"start": 1, "min": 0}},
        "derived": {"root": "sqrt(b)", "level": "a - b"},
        "method": {"name": "trajectory", "starts": 1, "intervals": "wald"},
    }
    with pytest.warns(popfit.PopfitWarning, match="2 parameters run to their bounds.*a to 2; b to 0") as printed:
        fit = popfit.fit(spec, data=pd.DataFrame({"time": np.arange(1, 9), "y": [3, 5, 4, 6, 5, 7, 6, 8.5]}))
    assert len(printed) == len(readable(fit.warnings)) == 1
    assert fit.parameters["b"].estimate > 0
    printed = {row[0]: row[1] for row in estimates_sheet(fit).rows}
    assert [printed[name] for name in ("a", "b", "root", "level")] == ["2", "0", "0", "2"]


def test_meanings_are_shown_and_change_no_digest():
    data, plain = cases.gompertz_data(8).rename(columns={"time": "year"}), cases.gompertz_spec()
    described = plain | {"model": {"extends": "gompertz", "initial": {"X": {"unit": "pairs"}}}}
    settings = ["parameters.K.unit=pairs", "derived.half=K / 2", "derived.half.about=half of K"]
    assert load(described, settings, data).digests == load(plain, settings[1:2], data).digests
    result = popfit.check(described, set=settings, data=data)
    assert result.model == "gompertz"
    assert result.run["description"]["meanings"]["X"] == {"about": "population", "unit": "pairs"}
    meanings = estimates_sheet(result).meanings
    assert meanings[:2] == ["rate of return to K (per year)", "carrying capacity (pairs)"]
    assert meanings[-1] == "half of K"
    with pytest.raises(InputError, match=r"initial\.N is described, and not defined"):
        load(plain | {"model": {"extends": "gompertz", "initial": {"N": {"unit": "pairs"}}}}, frame=data)
