"""Random values that set only the size of a noise, for which neither Laplace's approximation nor an ensemble serves."""

import numpy as np
import pandas as pd
import pytest
from cases import codes
from scipy import special, stats

import popfit
from popfit.methods import choose_method
from popfit.spec.load import load

ROWS = 10
WALK = {"initial": {"x": 0}, "step": {"x": "x + normal(0, s)"}, "observe": {"y": "normal(x, 1)"}}
SPEC = {"model": WALK, "parameters": {"s": {"random": "lognormal(m, 0.5)"}, "m": 1}, "seed": 1}


def walk(seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"time": 1 + np.arange(ROWS), "y": rng.normal(size=ROWS).cumsum() + rng.normal(size=ROWS)})


def true_loglik(data, m):
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    steps = np.minimum.outer(data.time.to_numpy(), data.time.to_numpy())
    given_sd = [
        stats.multivariate_normal(cov=s**2 * steps + np.eye(ROWS)).logpdf(data.y) for s in np.exp(m + nodes / 2)
    ]
    return special.logsumexp(given_sd, b=weights / weights.sum())


def test_auto_gives_the_true_likelihood_of_a_random_process_sd():
    found = popfit.loglik(SPEC | {"engine": "numpy"}, data=walk(1))
    assert found.method == "particle"
    assert found.loglik == pytest.approx(true_loglik(walk(1), 1), abs=4 * found.loglik_se)


@pytest.mark.parametrize(
    ("sections", "name"),
    [
        ({"step": {"x": "x + s * normal(0, 1)"}}, "if2"),
        ({"initial": {"x": 0, "h": 0}, "step": {"x": "x + s + normal(0, exp(h))", "h": "h + normal(0, 1)"}}, "if2"),
        ({"step": {"x": "x + s + normal(0, sqrt(1 + x^2))"}}, "laplace"),
        ({"initial": {"x": 0, "n": 1}, "step": {"x": "x + s + normal(0, n)", "n": "n + 1"}}, "laplace"),
        ({"step": {"x": "x + normal(0, 1)"}, "observe": {"y": "normal(x, s)"}}, "laplace"),
    ],
)
def test_auto_leaves_laplace_only_where_a_random_value_just_scales_hidden_noise(sections, name):
    assert choose_method(load(SPEC | {"model": WALK | sections}, frame=walk(1))).name == name


@pytest.mark.parametrize(
    ("step", "observed", "warned"),
    [("normal(x, s)", "normal(x, 1)", True), ("normal(x, 1)", "normal(x, s)", True), ("x + s", "normal(x, 1)", False)],
)
def test_an_ensemble_warns_of_what_it_cannot_learn(step, observed, warned):
    model = WALK | {"step": {"x": step}, "observe": {"y": observed}}
    method = {"name": "enkf", "particles": 50, "replicates": 2}
    found = popfit.loglik(SPEC | {"model": model, "method": method, "engine": "numpy"}, data=walk(1))
    assert ("approximate-likelihood" in codes(found)) == warned
