"""Oversized input is refused before it takes memory, and no input gives a traceback."""

import contextlib
import random
import re
import tracemalloc

import pytest

from popfit import limits
from popfit.errors import InputError

PLAIN = "model: ricker\ndata: d.csv\n"


def model(**sections):
    lines = [f"  {name}:\n" + "".join(f"    {entry}\n" for entry in entries) for name, entries in sections.items()]
    return "data: d.csv\nmodel:\n  observe: {y: poisson(1)}\n" + "".join(lines)


def numbered(pattern, count):
    return [pattern.format(k=k, before=k - 1) for k in range(1, count + 1)]


@pytest.mark.parametrize(
    ("limit", "spec", "data"),
    [
        ("SPEC_BYTES", PLAIN + "#" * limits.SPEC_BYTES, None),
        ("YAML_NESTING", "a: " + "[" * 1000, None),
        ("YAML_NODES", "a0: &a0 [1]\n" + "\n".join(numbered("a{k}: &a{k} [*a{before}, *a{before}]", 25)), None),
        ("DATA_ROWS", PLAIN, "1\n" * (limits.DATA_ROWS + 2)),
        ("DATA_ROWS", "model: ricker\ndata: {times: {to: 1e12}}", None),
        ("DATA_COLUMNS", PLAIN, ("1," * limits.DATA_COLUMNS + "1\n") * 2),
        ("EXPRESSION_LENGTH", model(let=["a: 1" + " + t" * 3000]), None),
        ("EXPRESSION_DEPTH", model(let=["a: " + "exp(" * 200 + "t" + ")" * 200]), None),
        ("MODEL_OPERATIONS", model(dimensions=["k: 900"], let=["a[k]: sum(exp(t * (k - j)) for j in k)"]), None),
        ("STATES", model(dimensions=[f"k: {limits.STATES + 1}"], initial=["x[k]: 1"], step=["x[k]: 1"]), None),
        ("PARAMETERS", model(parameters=numbered("a{k}: 1", 1001)), None),
        ("SUB_STEPS", "model: {extends: ricker, dt: 1e-12}\ndata: d.csv", None),
        ("SUB_STEPS", "model: ricker\ndata: {file: d.csv, t0: -1e12}", None),
    ],
    ids=lambda value: value if hasattr(limits, str(value)) else "",
)
def test_limits(read, limit, spec, data):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"limit of {getattr(limits, limit):,}") as caught:
            read(spec, data or "y\n1\n2\n", needs_data="times" not in spec)
        assert tracemalloc.get_traced_memory()[1] < 250e6  # reading a file reserves DATA_BYTES, and touches none
    finally:
        tracemalloc.stop()
    assert re.search(r"spec\.yaml|d\.csv", str(caught.value)) and caught.value.remedy


def test_a_huge_file_is_not_read(refused, tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(limits.DATA_BYTES + 1)
    refused("spec.yaml:2", "larger than the limit", PLAIN.replace("d.csv", "huge.csv"))


def test_lets_may_be_deep_and_double_at_each_level(read):
    spec = model(let=["a0: t", *numbered("a{k}: sin(a{before}) + cos(a{before})", 1500)])
    assert read(spec.replace("poisson(1)", "poisson(a1500)")).model.observe["y"].names == {"t"}


SEEDS = [
    """\
model:
  let: {g: r * (1 - N / K), e: normal(0, s)}
  initial: {N: flat(3)}
  step: {N: N * exp(g + e)}
  dt: 1
  observe: {y: negbin(N * rain, 3)}
data: {file: d.csv, time: time, t0: 0, series: site, where: row > 0, scale: natural, observe: {y: y}}
parameters: {r: {prior: uniform(0, 1)}, K: {guess: mean(y), per_series: true}, s: {fixed: 0.1, min: 0}}
derived: {q: K / r}
""",
    """\
model: {extends: seasonal-sir, flows: {recovery: {rate: gamma * rain}}, simulator: euler}
data: {file: d.csv, time: date, time_unit: day, t0: 2023-12-31, window: 1, cumulative: true, where: site == "A"}
covariates: {file: c.csv, interpolate: constant, time: date}
parameters: {N: 100, rho: {start: 0.5, simplex: a}, I_0: {start: 0.1, simplex: a}}
output: {plots: [png]}
seed: 1
""",
]
DATA = "site,time,date,rain,cases,y\nA,1,2024-01-01,1,2,3\nA,2,2024-01-02,1,4,5\nB,1,2024-01-01,2,3,4\n"
DATA += "B,2,2024-01-02,2,3,4\n"
RAIN = "date,rain\n2023-12-01,1\n2024-02-01,2\n"
WORDS = [
    "0",
    "-1",
    "1e308",
    "1e-308",
    "1e-9",
    "1e6",
    "inf",
    "-inf",
    "nan",
    "0/0",
    "null",
    "''",
    "[]",
    "{}",
    "[1]",
    "{a: 1}",
    "true",
]
WORDS += ["t", "dt", "flat", "row", "log", "times", "gillespie", "ode", "9999-12-31", "0001-01-01", "'\"A\"'", "K[A]"]
WORDS += ["{to: 3}", "max", "value", "gompertz", "year", "1e15", "2.5", "NA", "202401", "45292"]


@pytest.mark.filterwarnings("error")
def test_mutated_specs_and_tables(read, rounds=250, seed=1):
    rng = random.Random(seed)
    known = sorted(set(re.findall(r"[\w.-]+", "".join(SEEDS))))

    targets = [r"[\w.-]+", r"[\w.-]++(?![:(])", r"\b\d[\d.-]*", r"\b\d[\d.-]*"]

    def mutated(text, changes):
        for _ in range(changes):
            word = rng.choice(list(re.finditer(rng.choice(targets), text)))
            text = text[: word.start()] + rng.choice(rng.choice([WORDS, WORDS, known])) + text[word.end() :]
        return text

    for spec in SEEDS:
        read(spec, DATA, c_csv=RAIN)
    accepted = 0
    for _ in range(rounds):
        spec, data, rain = map(mutated, (rng.choice(SEEDS), DATA, RAIN), rng.choice([(1, 0, 0), (2, 0, 0), (0, 2, 1)]))
        with contextlib.suppress(InputError):
            read(spec, data, c_csv=rain, needs_data=rng.random() < 0.8)
            accepted += 1
    assert 0.02 < accepted / rounds < 0.98  # both outcomes are met, and any other exception fails the test
