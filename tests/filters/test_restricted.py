"""The restricted likelihood against the joint normal of orthonormal contrasts."""

import numpy as np
import pandas as pd
import pytest
from filters.references import problem_of
from scipy import linalg, optimize, stats

import popfit
from popfit.errors import InputError
from popfit.methods import choose_method

REML = {"name": "kalman", "reml": True}
T = np.array([1, 2, 3, 5, 6, 7, 8, 10, 11, 12, 13, 14])
X = np.array([3.1, 3.4, 2.9, 3.8, 3.6, 4.4, 4.1, 4.0, 3.3, 3.6, 4.3, 4.9])
COUNTS = {"time": T, "y": np.exp(X)}


def contrasts(y, design, variance):
    basis = linalg.null_space(np.transpose(design))
    return stats.multivariate_normal(cov=basis.T @ variance @ basis).logpdf(basis.T @ y)


def trend(sigma, tau, t=T):
    return sigma**2 * np.minimum.outer(t, t) + tau**2 * np.eye(len(t))


def at_best_effects(problem):
    """The log-likelihood is quadratic in the effects, which are all that is searched here."""
    method = choose_method(problem)
    exact, space = method.exact(1), problem.space
    free = np.array([p.symbol in method.effects for p in space.coordinates])

    def loss(effects):
        point = space.start.copy()
        point[free] = effects
        return -exact.loglik(space.natural(point)[None])[0]

    return -optimize.minimize(loss, space.start[free]).fun, method.effects


def test_the_estimates_of_the_trend_model():
    design = np.column_stack([np.ones(len(T)), T])
    best = optimize.minimize(lambda sds: -contrasts(X, design, trend(*sds)), [0.3, 0.2], method="Nelder-Mead", tol=1e-8)
    precision = np.linalg.inv(trend(*best.x))
    effects = np.linalg.solve(design.T @ precision @ design, design.T @ precision @ X)

    fit = popfit.fit({"model": "exponential", "method": REML}, data=pd.DataFrame(COUNTS))
    found = {name: estimate.estimate for name, estimate in fit.parameters.items()}
    assert [found["sigma"], found["tau"], found["r"]] == pytest.approx([*np.abs(best.x), effects[1]], abs=1e-4)
    assert fit.loglik == pytest.approx(-best.fun - X.sum(), abs=1e-6)
    assert (fit.likelihood, fit.aic) == ("restricted", None)
    assert "r" in fit.details["fixed_effects"]
    assert all(e.lower < e.estimate < (e.upper or np.inf) for e in fit.parameters.values() if not e.fixed)


def test_a_mean_that_depends_on_another_parameter():
    model = {
        "parameters": {"a": 1, "b": 0.1, "c": 0.6, "q": 0.3},
        "initial": {"x": "stationary"},
        "step": {"x": "a + c * x + normal(0, q)"},
        "observe": {"y": "normal(x + b * year, 0.2)"},
    }
    found, effects = at_best_effects(problem_of(model, {"time": T, "year": 2000 + T**2, "y": X}, method=REML))
    variance = 0.09 / 0.64 * 0.6 ** np.abs(np.subtract.outer(T, T)) + 0.04 * np.eye(len(T))
    assert effects == {"a": False, "b": False}
    assert found == pytest.approx(contrasts(X, np.column_stack([np.ones(len(T)), T**2]), variance), abs=1e-4)


def test_shared_own_and_redundant_effects_of_several_series():
    model = {
        "parameters": {"r": 0.1, "again": 0.1, "start": {"start": 20, "min": 0, "per_series": True}, "q": 0.3},
        "initial": {"N": "start"},
        "step": {"N": "lognormal(log(N) + r + 2 * again, q)"},
        "observe": {"y": "lognormal(log(N), 0.2)"},
    }
    site, t = np.repeat([0, 1], 6), np.tile(np.arange(1, 7), 2)
    columns = {"site": np.array(["a", "b"])[site], "time": t, "y": X}
    found, effects = at_best_effects(problem_of(model, columns, {"series": "site", "scale": "log"}, method=REML))
    variance = linalg.block_diag(*[trend(0.3, 0.2, t[:6])] * 2)
    assert effects == {"r": False, "again": False, "start": True}
    assert found == pytest.approx(contrasts(X, np.column_stack([site, 1 - site, t]), variance), abs=1e-6)


def test_a_series_whose_value_is_fixed_adds_no_effect():
    model = {"initial": {"x": 0}, "step": {"x": "normal(x, q)"}, "observe": {"y": "normal(x + m, 0.2)"}}
    site, t = np.repeat([0, 1], 6), np.tile(np.arange(1, 7), 2)
    columns = {"site": np.array(["a", "b"])[site], "time": t, "y": X}
    parameters = {"q": 0.3, "m": {"start": 1, "per_series": True}, "m[a]": {"fixed": 3}}
    found, _ = at_best_effects(problem_of(model, columns, {"series": "site"}, method=REML, parameters=parameters))
    variance = linalg.block_diag(*[trend(0.3, 0.2, t[:6])] * 2)
    assert found == pytest.approx(contrasts(X - 3, site[:, None], variance), abs=1e-6)


def test_compare_refuses_a_restricted_fit():
    with pytest.raises(InputError, match="REML"):
        popfit.compare({"model": "exponential", "method": REML}, data=pd.DataFrame(COUNTS))
