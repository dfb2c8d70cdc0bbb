"""The grid filter against every path of a small chain, and against exact answers where the model has them."""

import numpy as np
import pytest
from engines.rigs import ENGINES
from filters.references import (
    AUTOREGRESSION,
    FLAT,
    NA,
    TIMES,
    Paths,
    Y,
    decoded,
    dense_autoregression,
    finite_differences,
    loglik,
    problem_of,
)
from scipy import stats

from popfit.errors import ComputationError
from popfit.filters.decoding import KINDS
from popfit.filters.grid import chain as grid_chain
from popfit.filters.grid.filter import GridFilter
from popfit.filters.grid.form import grid_model
from popfit.filters.grid.lattice import GridSettings
from popfit.filters.kalman.filter import KalmanFilter

RULES = ("midpoint", "trapezoid", "exact")
COLUMNS = {"time": TIMES, "y": Y}
COUNTS = {"time": TIMES, "y": [12, 30, 4, 6, NA, 0, 9, 41]}
KNOWN = AUTOREGRESSION | {"initial": {"x": "m"}}
FORCED = AUTOREGRESSION | {"step": {"x": "normal(a * x + sin(t), q * (1 + t / 10))"}}
GOMPERTZ = {"extends": "gompertz", "parameters": {"r": 0.4, "K": 3, "sigma": 0.5, "tau": 0.4, "X_0": 2}}
SURVIVAL = {
    "parameters": {"p": 0.8, "seen": 0.6, "start": 4},
    "initial": {"n": "binomial(5, start / 5)"},
    "step": {"n": "binomial(n, p)"},
    "observe": {"y": "binomial(n, seen)"},
}


def grid_of(model, columns=COLUMNS, data=None, engine="numpy", **settings):
    return GridFilter(problem_of(model, columns, data), engine, GridSettings(**settings))


def refined(grid):
    better, warnings = grid.refined(grid.problem.space.values)
    return better, [warning.code for warning in warnings]


def assert_enumerated(grid, paths, centres):
    columns = next(iter(decoded(grid).states.values()))
    assert loglik(grid) == pytest.approx(np.log(paths.joint.sum()), abs=1e-10)
    assert columns["smoothed_mean"] == pytest.approx(paths.smoothed[1:] @ centres)
    assert columns["local"] == pytest.approx(centres[paths.smoothed[1:].argmax(axis=1)])
    assert columns["viterbi"] == pytest.approx(centres[paths.best[1:]])
    return columns


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rule", RULES)
def test_every_path_of_a_small_chain(rule, engine):
    model = {"initial": {"x": "normal(0.2, 1)"}, "step": {"x": "normal(-1.6 * sin(x), 0.8)"}}
    model["observe"] = {"y": "normal(x^2 + 0.1 * x, 0.9)"}
    y, centres = np.array([1.9, NA, 0.4, 2.2, 0.1]), np.arange(-2.0, 3.0)

    def cells(law):
        if rule == "exact":
            return law.cdf(centres + 0.5) - law.cdf(centres - 0.5)
        return law.pdf(centres) if rule == "midpoint" else (law.pdf(centres - 0.5) + law.pdf(centres + 0.5)) / 2

    emissions = np.nan_to_num(stats.norm(centres**2 + 0.1 * centres, 0.9).pdf(np.append(NA, y)[:, None]), nan=1)
    paths = Paths(cells(stats.norm(0.2, 1)), cells(stats.norm(-1.6 * np.sin(centres)[:, None], 0.8)), emissions)
    grid = grid_of(model, {"time": range(1, 6), "y": y}, engine=engine, cells=5, bounds=(-2.5, 2.5), rule=rule)
    columns = assert_enumerated(grid, paths, centres)
    assert rule == "midpoint" or (columns["local"] != columns["viterbi"]).any()


def test_a_count_has_a_cell_for_each_value():
    y, n = np.array([3, 1, NA, 2]), np.arange(6.0)
    emissions = np.nan_to_num(stats.binom(n, 0.6).pmf(np.append(NA, y)[:, None]), nan=1)
    paths = Paths(stats.binom(5, 0.8).pmf(n), stats.binom(n[:, None], 0.8).pmf(n), emissions)
    grid, codes = refined(grid_of(SURVIVAL, {"time": range(1, 5), "y": y}))
    assert_enumerated(grid, paths, n)
    assert not codes


@pytest.mark.parametrize(("rule", "added"), [("midpoint", 0), ("exact", 1 / 12), ("trapezoid", 1 / 4)])
def test_each_rule_adds_its_known_variance_to_a_step(rule, added):
    grid = grid_of(FLAT, cells=120, bounds=(-5, 7), rule=rule)
    widened = dense_autoregression(grid.problem.series[0], q=np.sqrt(0.25 + added * 0.1**2), flat=[0])
    assert loglik(grid) == pytest.approx(widened.loglik(1), abs=5e-5)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("model", "columns", "data"),
    [
        (AUTOREGRESSION, COLUMNS, {}),
        (AUTOREGRESSION, COLUMNS, {"t0": 1}),
        (AUTOREGRESSION, COLUMNS, {"t0": -4}),
        (KNOWN, COLUMNS, {"t0": 1}),
        (FLAT, {"time": [1, *TIMES[:-1]], "y": Y}, {}),
        (FORCED, COLUMNS, {}),
        (GOMPERTZ, COLUMNS, {"scale": "log"}),
        (GOMPERTZ, {"time": TIMES, "y": np.exp(Y)}, {}),
    ],
)
def test_an_automatic_grid_agrees_with_kalman(model, columns, data, rule):
    grid, codes = refined(grid_of(model, columns, data, rule=rule))
    assert loglik(grid) == pytest.approx(loglik(KalmanFilter(grid.problem, "numpy")), abs=2e-3)
    assert not codes


@pytest.mark.parametrize(("q", "s"), [(0.5, 1e-4), (0.02, 0.6), (3, 0.05)])
@pytest.mark.parametrize("model", [KNOWN, FLAT], ids=["known", "flat"])
def test_noises_of_very_different_sizes(model, q, s):
    grid, codes = refined(grid_of(model | {"parameters": model["parameters"] | {"q": q, "s": s}}, {"y": Y}))
    assert loglik(grid) == pytest.approx(loglik(KalmanFilter(grid.problem, "numpy")), abs=2e-3)
    assert not codes


@pytest.mark.parametrize("model", [AUTOREGRESSION, KNOWN, FLAT, FORCED, GOMPERTZ])
def test_decoding_agrees_with_kalman(model):
    grid, _ = refined(grid_of(model))
    found, exact = decoded(grid), decoded(KalmanFilter(grid.problem, "numpy"))
    assert found.loglik == pytest.approx(exact.loglik, abs=1e-3, nan_ok=True)
    assert found.forecasts["y"]["upto"] == pytest.approx(exact.forecasts["y"]["upto"], abs=1e-3, nan_ok=True)
    (columns,), (expected,) = found.states.values(), exact.states.values()
    for kind in KINDS:
        for statistic, tolerance in {"mean": 2e-3, "sd": 5e-3, "lower": 0.02, "upper": 0.02}.items():
            name = f"{kind}_{statistic}"
            assert columns[name] == pytest.approx(expected[name], abs=tolerance, rel=tolerance, nan_ok=True), name
    for name in ("local", "viterbi"):
        assert columns[name] == pytest.approx(expected[name], abs=0.15)


@pytest.mark.parametrize(("cells", "bounds"), [(60, (-4, 6)), (300, (-4, 6)), (900, (-30, 40))])
def test_a_flat_start_does_not_depend_on_the_grid(cells, bounds):
    grid = grid_of(FLAT, cells=cells, bounds=bounds)
    assert loglik(grid) == pytest.approx(dense_autoregression(grid.problem.series[0], flat=[0]).loglik(1), abs=1e-8)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"cells": 8, "bounds": (-4, 6)}, ["coarse-grid"]),
        ({"cells": 100, "bounds": (-4, 1.5)}, ["grid-edge"]),
        ({"bounds": (0.5, 6)}, ["grid-edge"]),
        ({"cells": 100, "bounds": (-4, 6)}, []),
        ({"cells": 1200, "bounds": (-4, 1.5)}, ["grid-edge"]),
    ],
)
def test_a_poor_grid_is_warned_about(settings, expected):
    grid, codes = refined(grid_of(AUTOREGRESSION, **settings))
    assert codes == expected
    assert (abs(loglik(grid) - dense_autoregression(grid.problem.series[0]).loglik()) > 0.01) == bool(expected)


@pytest.mark.parametrize(("repeats", "most", "expected"), [(2, 200, []), (3, 200, ["coarse-grid"])])
def test_a_grid_that_converges_slowly_is_judged_by_all_that_it_lacks(repeats, most, expected):
    """The step's noise vanishes at 0, so a doubling mends only half of the error. The reference is on the log scale."""
    model = {"initial": {"x": "normal(0.5, 0.6)"}, "step": {"x": "x * exp(normal(0, 0.3))"}}
    y, logs = [0.2, -0.3, 0.4, -0.1 if expected else 0.1] * repeats, np.arange(-16, 3, 0.05)
    x = np.outer([-1, 1], np.exp(logs))
    mass, moves = stats.norm(0.5, 0.6).pdf(x) * np.abs(x) * 0.05, stats.norm(logs[:, None], 0.3).pdf(logs) * 0.05
    for value in y:
        mass = mass @ moves * stats.norm(x, 0.5).pdf(value)
    grid, codes = refined(grid_of(model | {"observe": {"y": "normal(x, 0.5)"}}, {"y": y}, most=most))
    assert codes == expected
    assert (abs(loglik(grid) - np.log(mass.sum())) > 0.01) == bool(expected)


def test_a_likelihood_lost_to_a_step_with_no_noise_says_so():
    model = {"initial": {"x": 0.3}, "step": {"x": "max(x - 0.5, 0) * exp(normal(0, 0.3))"}}
    grid = grid_of(model | {"observe": {"y": "normal(x, 0.5)"}}, {"y": [0.1, -0.2]})
    assert loglik(grid) == -np.inf
    assert "its step has no noise" in grid.failure(np.empty(0)).cause


def test_decoding_for_an_average_gives_the_same_smoothed_states():
    grid = grid_of(AUTOREGRESSION)
    (whole,), values = decoded(grid).states.values(), grid.problem.space.values
    (columns,) = grid.decode_draws(values[None], 0, only_smoothed=True).states.values()
    assert columns["smoothed_upper"] == pytest.approx(whole["smoothed_upper"])
    assert "filtered_mean" not in columns and "viterbi" in next(iter(decoded(grid).states.values()))


def test_a_flat_start_at_a_zero_count_is_warned_about():
    model = {"initial": {"N": "flat"}, "step": {"N": "N * exp(normal(0.3, 0.3))"}, "observe": {"y": "poisson(N)"}}
    (warning,) = grid_of(model, {"y": [0, 1, 2, 5]}).refined(np.empty(0))[1]
    assert warning.code == "grid-edge" and "does not pin down the flat start" in warning.message


def test_zero_counts_put_no_floor_under_the_grid():
    model = {"extends": "ricker", "parameters": {"r": 45, "sigma": 0.3, "phi": 10, "N_0": 7}}
    columns = {"y": [3, 112, 0, 0, 4, 130, 0, 0, 0, 25]}
    grid, codes = refined(grid_of(model, columns))
    z = np.linspace(-25, 5, 1200)
    moves = stats.norm(np.log(45) + (z - np.exp(z))[:, None], 0.3).pdf(z) * (z[1] - z[0])
    mass = stats.norm(np.log(45 * 7) - 7, 0.3).pdf(z) * (z[1] - z[0])
    for y in columns["y"]:
        seen = mass * stats.poisson(10 * np.exp(z)).pmf(y)
        mass = seen @ moves
    assert loglik(grid) == pytest.approx(np.log(seen.sum()), abs=1e-3)
    assert not codes


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("cells", [60, 1000], ids=["dense", "banded"])
@pytest.mark.parametrize("model", [FLAT, FORCED], ids=["steady", "forced"])
def test_chunks_and_bands_change_nothing(model, cells, engine, monkeypatch):
    monkeypatch.setattr(grid_chain, "CHUNK", 3 * cells)
    grid = grid_of(model, engine=engine, cells=cells, bounds=(1 - cells / 10, 1 + cells / 10))
    kalman, values = KalmanFilter(grid.problem, "numpy"), grid.problem.space.values
    slopes = finite_differences(lambda at: kalman.loglik(at[None])[0], values)
    assert grid.gradient(values)[1] == pytest.approx(slopes, abs=1e-5)
    columns, exact = decoded(grid).states["x"], decoded(kalman).states["x"]
    assert columns["smoothed_mean"] == pytest.approx(exact["smoothed_mean"], abs=1e-6)
    assert columns["viterbi"] == pytest.approx(exact["viterbi"], abs=0.2)


@pytest.mark.parametrize(("rule", "engine"), [("midpoint", "compiled"), ("midpoint", "numpy"), ("trapezoid", "numpy")])
@pytest.mark.parametrize(
    ("model", "columns", "data", "settings"),
    [
        (AUTOREGRESSION, COLUMNS, {}, {"cells": 50, "bounds": (-4, 6)}),
        (AUTOREGRESSION, COLUMNS, {}, {"cells": 7, "bounds": (-4, 6)}),
        (KNOWN, COLUMNS, {"t0": 1}, {"cells": 50, "bounds": (-4, 6)}),
        (FLAT, {"time": [1, *TIMES[:-1]], "y": Y}, {}, {"cells": 50, "bounds": (-4, 6)}),
        ("theta-logistic", COLUMNS, {"scale": "log"}, {"cells": 80, "bounds": (-4, 6)}),
        ("ricker", COUNTS, {}, {"cells": 150, "bounds": (-8, 4)}),
        (SURVIVAL, {"y": [3, 1, 2, 0]}, {}, {"bounds": (0, 5)}),
    ],
)
def test_the_gradient(model, columns, data, settings, rule, engine):
    grid = grid_of(model, columns, data, engine, rule=rule, **settings)
    values = grid.problem.space.values
    found, gradient = grid.gradient(values)
    assert found == pytest.approx(loglik(grid))
    slopes = finite_differences(lambda at: grid.loglik(at[None])[0], values, 1e-6)
    assert gradient == pytest.approx(slopes, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "columns"),
    [
        (AUTOREGRESSION, COLUMNS),
        (KNOWN, {"y": Y[:1]}),
        (FLAT, {"time": [1, *TIMES[:-1]], "y": Y}),
        (FORCED, COLUMNS),
        (KNOWN | {"parameters": KNOWN["parameters"] | {"s": 1e-4}}, {"y": Y}),
        (AUTOREGRESSION | {"step": {"x": "normal(a * sqrt(x + 2), q * (x + 1))"}}, COLUMNS),
        ("ricker", COUNTS),
    ],
    ids=["steady", "one row", "repeated times", "forced", "cells of their own", "undefined steps", "counts"],
)
def test_the_engines_agree_at_scattered_values_in_a_batch_or_alone(model, columns):
    reference, compiled = (grid_of(model, columns, engine=engine) for engine in ENGINES)
    centre = reference.problem.space.values
    values = centre * np.exp(np.random.default_rng(0).normal(0, 0.3, (6, len(centre))))
    logliks, slopes = reference.gradients(values)
    assert np.isfinite(logliks).all()
    assert compiled.loglik(values) == pytest.approx(logliks, rel=1e-10)
    assert compiled.gradients(values)[1] == pytest.approx(slopes, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("s", [0.04, 0.001], ids=["shared cells", "cells of their own"])
def test_a_jump_far_in_the_steps_tail_has_its_likelihood(s, engine):
    model = KNOWN | {"parameters": {"a": 1, "m": 0, "q": 0.1, "s": s}, "step": {"x": "normal(a * x, q)"}}
    grid = grid_of(model, {"y": [0.1, 0, 2.4, 2.5, 5, 7.3, 9.8, 12, 14.3, 16.6, 19, 21.5, 24, 26.3, 29]}, engine=engine)
    assert loglik(refined(grid)[0]) == pytest.approx(loglik(KalmanFilter(grid.problem, "numpy")), abs=2e-3)


def test_later_data_may_favour_what_the_filter_had_all_but_ruled_out():
    model = FLAT | {"parameters": {"q": 0.01, "s": 0.3}, "step": {"x": "normal(x, q)"}}
    grid = grid_of(model, {"y": [0.0] * 60 + [2.0] * 60}, engine="compiled")
    assert loglik(refined(grid)[0]) == pytest.approx(loglik(KalmanFilter(grid.problem, "numpy")), abs=2e-3)


def test_an_impossible_observation_is_named():
    grid = grid_of(SURVIVAL, {"y": [3, 1, 9, 0]})
    assert loglik(grid) == -np.inf
    with pytest.raises(ComputationError, match=r"time 3 .*line 4"):
        decoded(grid)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"step": {"x": "a * x + q"}}, "no transition density"),
        ({"step": {"x": "normal(a * x, q) + poisson(1)"}}, "no transition density"),
        ({"initial": {"x": "poisson(m)"}}, "no density of the step's kind"),
    ],
)
def test_models_that_have_no_grid(change, said):
    assert said in grid_model(problem_of(AUTOREGRESSION | change, COLUMNS).model)
