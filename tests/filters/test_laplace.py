"""Laplace's approximation against the Kalman filter, where it is exact; dense algebra; the grid; and quadrature."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

from popfit.errors import ComputationError
from popfit.filters.grid.filter import GridFilter
from popfit.filters.grid.lattice import GridSettings
from popfit.filters.kalman.filter import KalmanFilter
from popfit.filters.laplace.check import check_laplace
from popfit.filters.laplace.draws import LATENTS
from popfit.filters.laplace.filter import LaplaceFilter
from popfit.filters.laplace.stage import stage_objection
from popfit.model.evaluate import evaluate
from popfit.model.expr import number, symbol
from popfit.spec.load import load

RNG = np.random.default_rng(1)
Y = np.round(3 + np.cumsum(RNG.normal(0, 0.3, (2, 6)), axis=1), 2)
GAPPY = np.where(np.arange(6) == 3, np.nan, Y[0])
COUNTS = [4, 0, 9, 15, 0, 3]
SDS = {"s": {"start": 0.3, "min": 0}, "tau": {"start": 0.2, "min": 0}, "c": 0.7}
AR, SEEN = "1 + c * x + normal(0, s)", {"y": "normal(x, tau)"}


def problem_of(model, columns, **more):
    frame = pd.DataFrame({"time": np.arange(1, len(columns["y"]) + 1)} | columns)
    used = {name: stated for name, stated in SDS.items() if re.search(rf"\b{name}\b", f"{model} {more}")}
    return load({"model": model | {"parameters": used}} | more, frame=frame)


def laplace_of(model, columns, engine="numpy", **more):
    problem = problem_of(model, columns, **more)
    return LaplaceFilter(problem, engine), problem.space.values


def at(exact, values):
    return exact.loglik(values[None])[0]


def differences(exact, values):
    steps = 1e-5 * np.diag(values)
    above, below = exact.loglik(np.vstack([values + steps, values - steps])).reshape(2, -1)
    return (above - below) / (2 * np.diag(steps))


LINEAR = {
    "gaps, and steps between rows": (
        {
            "initial": {"x": 3},
            "step": {"x": "x + (1 - c * x) * dt + normal(0, s * sqrt(dt))"},
            "dt": 0.5,
            "observe": SEEN,
        },
        {"y": GAPPY},
    ),
    "replicate rows": (
        {"initial": {"x": "normal(3, s)"}, "step": {"x": AR}, "observe": SEEN},
        {"time": [1, 1, 2, 3, 3, 4], "y": Y[0]},
    ),
    "a flat log": (
        {
            "initial": {"N": "flat"},
            "step": {"N": "N^c * exp(normal(0.3, s))"},
            "observe": {"y": "lognormal(log(N), tau)"},
        },
        {"y": Y[0]},
    ),
    "a flat level and slope": (
        {"initial": {"x": "flat", "b": "flat"}, "step": {"x": "x + b + normal(0, s)", "b": "b"}, "observe": SEEN},
        {"y": GAPPY},
    ),
    "a stationary lag": (
        {"initial": {"x": "stationary"}, "step": {"x": AR + " - 0.2 * lag(x, 1)"}, "observe": SEEN},
        {"y": Y[0]},
    ),
    "shared noise, an accumulator and an event": (
        {
            "let": {"e": "normal(0, s)"},
            "initial": {"x": 3, "w": 1},
            "step": {"x": "1 + c * x + e", "w": "0.5 * w + e + normal(0, 0.1)"},
            "accumulate": {"a": "w + 2"},
            "events": {"cull": {"at": 2, "set": {"x": "x / 2"}}},
            "observe": SEEN | {"z": "normal(a, tau)"},
        },
        {"y": GAPPY, "z": Y[1]},
    ),
    "uncoupled labels, one first seen late": (
        {
            "dimensions": {"site": ["y", "z"]},
            "tables": {"a[site]": [1.1, 0.8]},
            "initial": {"x[site]": "flat", "age": 0},
            "step": {"x[site]": "a[site] + c * x[site] + 0.01 * age + normal(0, s)", "age": "age + 1"},
            "track": {"both": "x[y] + x[z]"},
            "observe": {"y": "normal(x[y], tau)", "z": "normal(x[z], tau)"},
        },
        {"y": GAPPY, "z": [np.nan, *Y[1, 1:]]},
    ),
    "an exact value with a gap": (
        {
            "initial": {"x": "flat", "w": "normal(0, 1)"},
            "step": {"x": AR + " + w", "w": "0.5 * w + normal(0, tau)"},
            "observe": {"y": "exact(2 * x)"},
        },
        {"y": GAPPY},
    ),
}


@pytest.mark.parametrize("case", LINEAR)
def test_it_is_exact_for_a_linear_gaussian_model(case):
    laplace, values = laplace_of(*LINEAR[case])
    kalman, (series,) = KalmanFilter(laplace.problem, "numpy"), laplace.problem.series
    (loglik,), (gradient,) = laplace.gradients(values[None])
    assert loglik == pytest.approx(at(kalman, values), abs=1e-9)
    assert gradient == pytest.approx(differences(kalman, values), abs=1e-6)

    found, exact = (each.decode(values, series, 0, residuals=True) for each in (laplace, kalman))
    assert found.loglik == pytest.approx(exact.loglik, abs=1e-6, nan_ok=True)
    for name, columns in exact.states.items():
        for column, wanted in columns.items():
            known = np.isfinite(found.states[name][column])
            assert known.all() if column.startswith("smoothed") else known[2:].all()
            slack = 0.1 if column.startswith("predicted") else 1e-6
            assert found.states[name][column][known] == pytest.approx(wanted[known], abs=slack), (name, column)
    assert found.forecasts["y"]["upto"][2:] == pytest.approx(exact.forecasts["y"]["upto"][2:], abs=0.03, nan_ok=True)


@pytest.mark.parametrize("small", ["s", "tau"])
def test_it_keeps_its_digits_as_a_noise_vanishes(small):
    laplace, values = laplace_of({"initial": {"x": 3}, "step": {"x": AR}, "observe": SEEN}, {"y": Y[0]})
    values = np.where(np.array(laplace.problem.space.names) == small, 1e-9, values)
    assert at(laplace, values) == pytest.approx(at(KalmanFilter(laplace.problem, "numpy"), values), abs=1e-7)


PREDATION = {
    "initial": {"x": 1, "w": 1},
    "step": {"x": "x + 0.8 - 0.1 * exp(w) + normal(0, s)", "w": "c * w + 0.1 * exp(x) + normal(0, s)"},
    "observe": {"y": "poisson(exp(x))", "z": "negbin(exp(w), 1 / tau)"},
}


def test_it_is_the_approximation_with_the_states_as_variables():
    """That is TMB's. Here it is found by a general optimiser and a dense Hessian."""
    z = COUNTS[::-1]
    laplace, values = laplace_of(PREDATION, {"y": COUNTS[:4], "z": z[:4]})

    def cost(points):
        x, w = np.reshape(points, (2, 4, -1))
        x0, w0 = (np.vstack([np.ones(x.shape[1]), each[:-1]]) for each in (x, w))
        steps = stats.norm.logpdf([x - x0 - 0.8 + 0.1 * np.exp(w0), w - 0.7 * w0 - 0.1 * np.exp(x0)], 0, 0.3).sum(0)
        rows = stats.poisson.logpmf(np.c_[COUNTS[:4]], np.exp(x)) + stats.nbinom.logpmf(
            np.c_[z[:4]], 5, 5 / (5 + np.exp(w))
        )
        return -(steps + rows).sum(axis=0)

    def gradient(point):
        h = 1e-4 * np.eye(8)
        return (cost(point[:, None] + h) - cost(point[:, None] - h)) / 2e-4

    mode = optimize.minimize(lambda point: cost(point)[0], np.ones(8), jac=gradient, tol=1e-7).x
    hessian = [(gradient(mode + h) - gradient(mode - h)) / 2e-4 for h in 1e-4 * np.eye(8)]
    wanted = -cost(mode)[0] - np.linalg.slogdet(np.array(hessian) / (2 * np.pi))[1] / 2
    assert at(laplace, values) == pytest.approx(wanted, abs=1e-5)
    assert laplace.gradients(values[None])[1][0] == pytest.approx(differences(laplace, values), abs=1e-5)


def one_state(start, step, observed, y=COUNTS, **more):
    return {"initial": {"x": start}, "step": {"x": step}, "observe": {"y": observed}}, {"y": y}, more


NONLINEAR = {
    "chaos, with zeros": one_state(7, "40 * x * exp(-x + normal(0, s))", "poisson(10 * x)", [2, 80, 0, 7, 140, 0]),
    "gamma noise": one_state(5, "x^c * 2 * gamma(1 / s^2, 1 / s^2)", "negbin(x, 1 / tau)"),
    "t noise": one_state(3, "1 + c * x + student_t(5, 0, s)", "normal(x, tau)", GAPPY),
    "a noise that depends on the state": one_state(3, "normal(1 + c * x, 0.2 * s * x)", "normal(x, tau)", Y[0]),
    "censored counts": one_state(
        "flat",
        "0.5 + c * x + normal(0, s)",
        "poisson(exp(x))",
        ["8", "<5", "9", ">12", "<5", "6"],
        data={"censored": True},
    ),
}


@pytest.mark.parametrize("case", NONLINEAR)
def test_the_check_measures_the_error_against_the_grid(case):
    model, data, more = NONLINEAR[case]
    laplace, values = laplace_of(model, data, **more)
    grid = GridFilter(laplace.problem, "numpy", GridSettings()).refined(values)[0]
    (loglik,), (gradient,) = laplace.gradients(values[None])
    check = check_laplace(laplace, values)
    assert gradient == pytest.approx(differences(laplace, values), abs=1e-4)
    assert abs(check.error) < 0.25 and check.verdict == "fine"
    assert loglik - check.error == pytest.approx(at(grid, values), abs=0.005 + 4 * check.error_se)


@pytest.mark.parametrize(
    ("name", "args", "twin"),
    [
        ("gamma", (3, 2), stats.gamma(3, scale=0.5)),
        ("gamma", (1e7, 1e7), stats.gamma(1e7, scale=1e-7)),
        ("exponential", (2,), stats.expon(scale=0.5)),
        ("beta", (2, 5), stats.beta(2, 5)),
        ("student_t", (3, 1, 2), stats.t(3, 1, 2)),
        ("lognormal", (1, 0.5), stats.lognorm(0.5, scale=np.e)),
        ("loguniform", (1, 9), stats.loguniform(1, 9)),
    ],
)
def test_each_latent_has_its_draws_distribution(name, args, twin):
    u = np.linspace(-3, 3, 61)
    value, cost = LATENTS[name](symbol("u"), *map(number, args))
    cdf = [twin.cdf(evaluate(value, {"u": u + h})) for h in (1e-4, -1e-4)]
    density = np.exp(-evaluate(cost, {"u": u})) / np.sqrt(2 * np.pi)
    assert density == pytest.approx((cdf[0] - cdf[1]) / 2e-4, abs=1e-6)


def test_an_ode_with_a_random_rate_matches_quadrature():
    model = {"initial": {"N": 5}, "ode": {"N": "r * N * (1 - N / 100)"}, "observe": {"y": "lognormal(log(N), tau)"}}
    model["track"] = {"rate": "r"}
    y = {"a": [9, 17, 26], "b": [7, np.nan, 12]}
    data = {"site": np.repeat(list(y), 3), "time": [1, 2, 3] * 2, "y": [*y["a"], *y["b"]]}
    effect = {"r": {"random": "lognormal(-1, s)"}}
    laplace, values = laplace_of(model, data, data={"series": "site", "t0": 0}, parameters=effect)
    laplace, warnings = laplace.refined(values)

    r = np.linspace(0.01, 2, 2000)
    paths = 100 / (1 + 19 * np.exp(-np.outer([1, 2, 3], r)))
    prior = stats.lognorm.pdf(r, 0.3, scale=np.exp(-1))
    joint = [prior * np.nanprod(stats.lognorm.pdf(np.c_[own], 0.2, scale=paths), axis=0) for own in y.values()]
    wanted, check = np.log(integrate.trapezoid(joint, r)).sum(), check_laplace(laplace, values)
    assert not warnings and at(laplace, values) == pytest.approx(wanted, abs=0.03)
    assert at(laplace, values) - check.error == pytest.approx(wanted, abs=0.003 + 4 * check.error_se)
    for density, decoding in zip(joint, laplace.decode_each(values, 0), strict=True):
        effect = decoding.states["rate"]
        mean = np.average(r, weights=density)
        sd = np.sqrt(np.average((r - mean) ** 2, weights=density))
        assert effect["smoothed_mean"][-1] == pytest.approx(mean, abs=0.03 * sd)
        assert effect["smoothed_sd"][-1] == pytest.approx(sd, rel=0.05)


def test_series_are_independent_of_their_neighbours_and_of_the_batch():
    model, _, _ = one_state("flat", "0.5 + c * x + normal(0, s)", "poisson(exp(x))")
    data = {"site": list("aaaaaabbcc"), "time": [*range(6), 0, 2, 0, 1], "y": [*COUNTS, 5, 0, 2, 30]}
    laplace, values = laplace_of(model, data, data={"series": "site"}, parameters={"c": {"per_series": True}})
    batch = values * np.exp(RNG.normal(0, 0.5, (5, len(values))))
    logliks, gradients = laplace.gradients(batch)
    assert logliks[3] == pytest.approx(sum(laplace.series_loglik(batch[3:4], s)[0] for s in laplace.problem.series))
    assert gradients[3] == pytest.approx(differences(laplace, batch[3]), abs=1e-5)


def test_the_engines_agree():
    (compiled, values), (plain, _) = (
        laplace_of(PREDATION, {"y": COUNTS, "z": COUNTS}, e) for e in ("compiled", "numpy")
    )
    batch = values * np.array([[1.0], [0.5], [1.2], [-1.0], [2.0]])
    (logliks, gradients), wanted = compiled.gradients(batch), plain.gradients(batch)
    assert logliks == pytest.approx(wanted[0], abs=1e-9) and logliks[3] == -np.inf
    assert gradients[:3] == pytest.approx(wanted[1][:3], abs=1e-8)
    assert check_laplace(compiled, values).error == pytest.approx(check_laplace(plain, values).error, abs=1e-8)


def test_the_check_finds_a_mirrored_mode():
    model, data, _ = one_state("normal(0, 1)", "c * x + normal(0, s)", "normal(x^2, tau)", [4.0])
    check = check_laplace(*laplace_of(model, data))
    assert check.other_modes == pytest.approx(np.log(2))
    assert [warning.code for warning in check.warnings("")] == ["laplace-error"]


def test_a_first_count_of_zero_cannot_pin_down_a_flat_log():
    model, data, _ = one_state("flat", "x + normal(0, s)", "poisson(exp(x))", [0, 3, 4])
    laplace, values = laplace_of(model, data)
    assert at(laplace, values) == -np.inf
    with pytest.raises(ComputationError, match="does not pin it down"):
        raise laplace.failure(values)


@pytest.mark.parametrize(
    ("step", "reason"),
    [
        ("poisson(c * x)", "drawn as a count"),
        ("round(x * exp(normal(0, s)))", "rounds a random value"),
        ("c * x", "no process noise"),
    ],
)
def test_it_says_why_it_cannot_serve(step, reason):
    model, data, _ = one_state(5, step, "poisson(x + 1)")
    assert reason in stage_objection(problem_of(model, data).model)
