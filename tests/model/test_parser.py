"""What expressions mean, and what the parser says of those that mean nothing."""

import contextlib
import math
import pickle
import random
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from scipy.interpolate import BSpline

from popfit import limits
from popfit.errors import InputError, Place
from popfit.model.algebra import derivative
from popfit.model.evaluate import evaluate
from popfit.model.functions import FUNCTIONS
from popfit.model.parser import constant, parse


def value(text, **names):
    return evaluate(parse(text), names)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + b * c", 17),
        ("c - b - a", 0),
        ("c / a / a", 1.25),
        ("-a^2", -4),
        ("a^b^a", 512),
        ("a ** -1 * b", 1.5),
        ("a * -b", -6),
        ("a - -b", 5),
        ("(a + b) * c", 25),
        ("c % b * a", 4),
        ("-c %% b", 1),
        ("a < b < c", 1),
        ("c > b > a", 1),
        ("a < c < b", 0),
        ("(c > b) > a", 0),
        ("a <= a == a != b", 1),
        ("a + 1 >= b", 1),
        ("a < b and c < b or a == 2", 1),
        ("a == 2 or a < b and c < b", 1),
        ("not a < b", 0),
        ("not a > b and c > b", 1),
        ("!(a > b) && (b > c || true)", 1),
        ("(a < b) + (b < c)", 2),
        ("if_else(a > b, log(-a), c)", 5),
        ("max(a, c, b) - min(c, a)", 3),
        ("1_000 + 5e-1 + .25 + 2.", 1002.75),
        ("a × b − 1 ≥ c", 1),
        ("a +\n b", 5),
    ],
)
def test_precedence(text, expected):
    assert value(text, a=2, b=3, c=5) == expected
    assert constant(re.sub(r"\b[abc]\b", lambda name: {"a": "2", "b": "3", "c": "5"}[name[0]], text)) == expected


@pytest.mark.parametrize("name", ["lambda", "beta", "gamma", "N", "I", "E", "e", "no", "on", "in", "S.0", "β", "exp"])
def test_ordinary_names(name):
    assert value(f"2 * {name}", **{name: 3}) == 6


REFERENCES = {
    **{name: getattr(np, name) for name in FUNCTIONS if hasattr(np, name) and name not in ("min", "max", "mod", "pow")},
    "expit": special.expit,
    "logit": special.logit,
    "lgamma": special.gammaln,
}


@pytest.mark.parametrize("name", REFERENCES)
def test_functions_and_their_slopes(name):
    x = np.array([0.013, 0.4, 0.93] if name.startswith(("log", "lg", "sq")) else [-0.93, -0.2, 0.013, 0.7])
    e = parse(f"{name}(x)")
    assert_allclose(evaluate(e, {"x": x}), REFERENCES[name](x), rtol=1e-12)
    slope = (REFERENCES[name](x + 1e-7) - REFERENCES[name](x - 1e-7)) / 2e-7
    assert_allclose(evaluate(derivative(e, "x"), {"x": x}) + 0 * x, slope, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("(a * exp(x))^-1", lambda a, x: 1 / (a * np.exp(x))),
        ("(a * exp(x))^5", lambda a, x: (a * np.exp(x)) ** 5),
        ("(exp(x) / a^2)^x", lambda a, x: (np.exp(x) / a**2) ** x),
        ("log(a * a * exp(x) / sqrt(exp(a)))", lambda a, x: np.log(a * a) + x - a / 2),
        ("log((exp(x) / a)^-2)", lambda a, x: np.log(a * a) - 2 * x),
        ("x^x + 2^x + x^0.5 + x^0", lambda a, x: x**x + 2**x + x**0.5 + 1),
        ("max(a, x) / min(x, 2) + abs(a * x)", lambda a, x: np.maximum(a, x) / np.minimum(x, 2) + abs(a * x)),
        ("if_else(x > 1, x * x, a / x) + x % 1", lambda a, x: np.where(x > 1, x * x, a / x) + x % 1),
    ],
)
def test_rewriting_keeps_values_and_slopes(text, reference):
    a, x = np.array([-1.5, 0.7, 3.0]), np.array([0.3, 1.7, 2.4])
    e = parse(text)
    assert_allclose(evaluate(e, {"a": a, "x": x}), reference(a, x), rtol=1e-12)
    slope = (reference(a, x + 1e-6) - reference(a, x - 1e-6)) / 2e-6
    assert_allclose(evaluate(derivative(e, "x"), {"a": a, "x": x}), slope, rtol=1e-6)


@pytest.mark.parametrize(("degree", "count"), [(1, 4), (2, 3), (2, 2), (3, 3), (3, 6), (4, 5), (5, 7)])
def test_periodic_spline(degree, count):
    weights, t = np.random.default_rng(1).uniform(1, 5, count), np.linspace(-3, 8, 101)
    bump = BSpline.basis_element(np.arange(degree + 2), extrapolate=False)
    peak = -0.5 if degree % 2 == 0 else 0.0  # of the first weight, in knots after the period's start
    expected = sum(
        weight * np.nan_to_num(bump((t / 2.5 * count - k - peak + (degree + 1) / 2) % count + lap * count))
        for k, weight in enumerate(weights)
        for lap in (0, 1)
    )
    text = f"periodic_spline(t, {', '.join(map(str, weights))}, period=p, degree={degree})"
    assert_allclose(value(text, t=t, p=2.5), expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "ends too soon"),
        ("a +", "ends too soon"),
        ("(a", "never closed"),
        ("2 a", r"\* missing"),
        ("r(1 - N)", r"needs its \*"),
        ("a = 1", "Compare with =="),
        ("0,5", "decimals with a point"),
        ("ln(a)", "'log'"),
        ("ifelse(a, b, c)", "'if_else'"),
        ("exp(a, b)", r"Write exp\(x\)"),
        ("normal(0)", r"normal\(mean, sd\)"),
        ("normal(0, sigma=1)", "'sigma' is unknown"),
        ("normal(0, mean=1)", "given twice"),
        ("normal(sd=1, 0)", "unnamed argument"),
        ("periodic_spline(t, a, b)", "at least 3 weights"),
        ("periodic_spline(t, a, b, c, degree=a)", "whole number"),
        ("t > 2020-03-01", "is a date"),
        ("__import__('os').getpid()", "not a function"),
        ("(1).__class__", "out of place"),
        ("[x for x in a]", "out of place"),
        ("lambda: 1", "out of place"),
        ("'a'", "quoted text"),
        ("(" * (limits.EXPRESSION_DEPTH + 1) + "a", "depth of nesting"),
        ("-" * 5000 + "a", "depth of nesting"),
        ("a^" * 2000 + "a", "depth of nesting"),
        ("a+" * limits.EXPRESSION_LENGTH, "length of an expression"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, said):
    with pytest.raises(InputError, match=said) as caught:
        parse(text, Place("a.yaml", 3), label="x")
    assert caught.value.place.line == 3
    assert caught.value.remedy


def test_constants():
    assert constant("exp(3.8) * pi") == pytest.approx(math.exp(3.8) * math.pi)
    assert constant("1950-1/52") == 1950 - 1 / 52
    for text in ("a", "0 / 0", "normal(0, 1)", "2020-01-01"):
        with pytest.raises(InputError):
            constant(text)


def test_arguments_by_position_or_keyword():
    assert parse("negbin(size=k, mean=m)", label="y") is parse("negbin(m, k)", label="y")
    assert parse("gamma(2, scale=4)", label="y") is parse("gamma(2, 0.25)", label="y")


def test_draws_written_alike_are_independent():
    first, second = parse("normal(0, 1) + normal(0, 1)", label="y").args
    assert first is not second


def test_a_long_sum_needs_no_recursion():
    e = parse("+".join(["a"] * 4000))
    assert evaluate(derivative(pickle.loads(pickle.dumps(e)), "a"), {}) == 4000


def test_random_text_is_read_or_refused():
    rng = random.Random(1)
    pieces = [*"()(),,+-*/^%<>=!&|`'\". ", "a", "t", "0", "1", "2.5", "1e999", "inf", " and ", "not ", "==", "sd="]
    pieces += [f"{name}(" for name in (*FUNCTIONS, "normal", "gamma")] + ["2020-01-01", "degree=", "é", "\0"]
    parsed = []
    for _ in range(10_000):
        with contextlib.suppress(InputError):
            text = "".join(rng.choices(pieces, k=rng.randint(1, 8)))
            parsed.append(parse(text, label="y", strings=rng.random() < 0.5))
    assert 100 < len(parsed) < 9000  # both outcomes are met, and any other exception fails the test


def test_random_trees_keep_their_value_when_simplified():
    rng, names = random.Random(2), {"a": np.float64(0.7), "b": np.float64(-1.3)}
    binary = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}

    def tree(depth):
        if depth == 0:
            leaf = rng.choice(["a", "a", "b", "0", "1", "2", "0.5"])
            return leaf, names[leaf] if leaf in names else np.float64(leaf)
        (left, x), (right, y) = tree(depth - 1), tree(rng.randrange(depth))
        op = rng.choice([*binary, "^", "exp", "exp", "log", "sqrt"])
        if op == "^":
            power = rng.choice([-2, -1, 0.5, 2, 3, 5, 1.5])
            text, found = f"({left})^{power}", np.power(x, power)
        elif op in binary:
            text, found = f"({left}) {op} ({right})", binary[op](x, y)
        else:
            text, found = f"{op}({left})", getattr(np, op)(x)
        return text, found if 1e-6 < abs(found) < 1e6 else np.nan

    with np.errstate(all="ignore"):
        for text, expected in (tree(4) for _ in range(3000)):
            if not np.isnan(expected):
                assert value(text, **names) == pytest.approx(expected, rel=1e-6), text
