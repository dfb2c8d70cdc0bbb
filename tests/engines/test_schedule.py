"""Random programs, in which calls and arithmetic interleave in every way, give NumPy's numbers when compiled."""

import numpy as np
import pytest
from engines.fit import assert_counts_follow
from engines.rigs import ENGINES, problem_of, simulate, solve
from scipy import stats

from popfit.engines.compiled.codegen import fusion, tape
from popfit.engines.compiled.library import library
from popfit.engines.compiled.runtime import cache
from popfit.model.expr import symbol, walk

FORMS = [
    "{0} - {1}",
    "{0} * {1} / 3",
    "exp(-abs({0}))",
    "log(1 + {0}^2) + {1}",
    "expm1({0} / 20)",
    "log1p(abs({0}))",
    "(0.5 + abs({0}))^sin({1})",
    "lgamma(1 + abs(atan({0})))",
    "if_else({0} < {1} + 0.1234, {2}, {0})",
    "max({0}, {1})",
    "{0} + poisson(0 * a + nothing)",
    "{0} * binomial(2, 1 - nothing)",
]


@pytest.fixture
def on_tape(monkeypatch, tmp_path):
    """Every stage counts as large."""
    library()
    monkeypatch.setenv("POPFIT_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "_loaded", {name: code for name, code in cache._loaded.items() if name == "integrator"})
    monkeypatch.setattr(tape, "LONGEST_WRITTEN_OUT", 0)


@pytest.mark.parametrize("seed", range(4))
def test_the_engines_agree_on_tape(seed, on_tape, monkeypatch):
    if seed % 2:  # long formulas, though none is repeated
        monkeypatch.setattr(fusion, "LEAST_REPETITION", 0)
    test_the_engines_agree(seed)


def test_repeated_equations_become_one_formula_each_and_others_stay_apart():
    x, y = ([symbol(f"{name}{k}") for k in range(20)] for name in "xy")
    roots = [(a - b) * a + b / a for a, b in zip(x, y, strict=True)]
    fused = fusion.fuse(list(walk(roots)), roots, lambda arg, user: True)
    assert list(fused) == roots
    assert len({each.formula for each in fused.values()}) == 1
    assert len(fusion.fuse(list(walk(roots[:1])), roots, lambda arg, user: True)) == 4


def test_a_tape_reads_old_values_however_columns_are_exchanged(on_tape):
    step = {"a": "b", "b": "a", "c": "c + d", "d": "c", "e": "c + d", "f": "t", "g": "g"}
    model = {"initial": {name: k for k, name in enumerate(step, 1)}, "step": step, "observe": {"y": "a"}}
    found = simulate(problem_of(model, [1, 2, 3]), "compiled", 300)
    assert [set(found[name][-1]) for name in step] == [{2}, {1}, {17}, {10}, {17}, {2}, {7}]


def test_flows_and_their_skeleton_on_tape(on_tape):
    flows = {
        "a": {"from": "N", "to": "A", "rate": "r * (t < 1.5)"},
        "b": {"from": "N", "rate": 0.2},
        "c": {"to": "B", "rate": 3},
    }
    model = {"initial": {"N": 100, "A": 0, "B": 0}, "flows": flows, "observe": {"y": "a"}}
    share = 0.6 * -np.expm1(-0.5 * 1.5)
    found = simulate(problem_of(model, [1, 2], {"r": 0.3}), "compiled", 3000)
    assert_counts_follow(found["A"][-1], stats.binom(100, share))
    assert_counts_follow(found["B"][-1], stats.poisson(6))
    skeleton = solve("compiled", model, [1, 2], r=[0.3, 0])
    np.testing.assert_allclose(skeleton["a"].sum(axis=1), [100 * share, 0], rtol=1e-8)


def test_a_model_of_many_compartments_keeps_its_total_and_its_largest_remainders(engine):
    model = {
        "dimensions": {"site": 300},
        "tables": {"start[site]": (10 + (np.arange(300) + 0.5) / 300).tolist()},
        "initial": {"N[site]": "start[site]"},
        "flows": {"move[site]": {"from": "N[site]", "to": "N[site + 1]", "rate": 0.5}},
        "dt": 1,
        "observe": {"y": "N[1]"},
    }
    problem = problem_of(model, [0, 1])
    paths = simulate(problem, engine, 200)
    assert (sum(paths[state] for state in problem.model.states) == 3150).all()
    found = np.array([paths[name] for name in ("N[1]", "N[150]", "N[152]", "N[300]")])
    assert found[:, 0, 0].tolist() == [10, 10, 11, 11]
    assert_counts_follow(found[0, 1], stats.binom(10, np.exp(-0.5)))


@pytest.mark.parametrize("seed", range(8))
def test_the_engines_agree(seed):
    rng, names, let = np.random.default_rng(seed), ["a", "b", "c", "p", "t"], {}
    for k in range(60):
        let[f"e{k}"] = rng.choice(FORMS).format(*rng.choice(names[:5] + names[-8:], 3))
        names.append(f"e{k}")
    step = {"a": f"sin({' + '.join(let)})", "b": str(rng.choice(names)), "c": str(rng.choice(["a", "b", "p * t"]))}
    model = {"let": let, "initial": {"a": 0.3, "b": "p", "c": -1}, "step": step, "observe": {"y": "exp(a) + b"}}
    problem = problem_of(model, [1, 2, 3], {"p": 0.7, "nothing": 0})
    expected, found = (simulate(problem, engine, 20) for engine in ENGINES)
    for name in expected:
        assert np.isfinite(expected[name]).all()
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-7)
