"""The particle filter against exact answers, within its Monte Carlo error, and what it says when it fails."""

import numpy as np
import pytest
from engines.rigs import ENGINES
from filters.references import (
    AUTOREGRESSION,
    FLAT,
    NA,
    TIMES,
    Y,
    decoded,
    dense_autoregression,
    loglik,
    problem_of,
)
from scipy import linalg, special, stats

from popfit import limits
from popfit.errors import ComputationError, InputError
from popfit.filters.kalman.filter import KalmanFilter
from popfit.filters.particle.filter import ParticleFilter, require_finite
from popfit.filters.simulation import Simulator
from popfit.parallel import Runner

COLUMNS = {"time": TIMES, "y": Y}
DEATHS = {
    "parameters": {"mu": 0.3, "fall": 0, "start": 20},
    "initial": {"n": "start"},
    "flows": {"death": {"from": "n", "rate": "mu + sqrt(1 - fall * season) - 1"}},
    "observe": {"y": "binomial(death, 0.7)"},
}


def estimate(problem, engine="numpy", particles=2000, replicates=20, strict=False):
    particle = ParticleFilter(problem, engine, particles)
    (found,) = particle.estimates([problem.space.values], replicates, 1, Runner(), strict)
    return found, particle.warnings(found)


def deaths(y, times=None, data=None, simulator="euler", **values):
    times = np.arange(1, len(y) + 1) if times is None else times
    columns = {"time": times, "season": times, "y": y}
    covariates = {"interpolate": "constant"}
    return problem_of(DEATHS | {"simulator": simulator}, columns, data, parameters=values, covariates=covariates)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("model", [AUTOREGRESSION, FLAT], ids=["proper", "flat"])
def test_the_likelihood_of_the_whole_and_of_each_row(model, engine):
    problem = problem_of(model, COLUMNS)
    series, (found, warnings) = problem.series[0], estimate(problem, engine)
    dense = dense_autoregression(series, flat=[0] * series.given)
    assert found.se < 0.03 and not warnings
    assert found.loglik == pytest.approx(dense.loglik(series.given), abs=4 * found.se)
    rows = [dense.loglik(row, row + 1) for row in range(series.given, len(series))]
    assert found.rows[series.given :] == pytest.approx(rows, abs=4 * found.se)


def test_the_log_scale_and_its_jacobian():
    values = {"r": 0.4, "K": 3, "sigma": 0.5, "tau": 0.4, "X_0": 2}
    for columns, scale in ((COLUMNS, "log"), ({"time": TIMES, "y": np.exp(Y)}, "natural")):
        problem = problem_of("gompertz", columns, {"scale": scale}, parameters=values)
        found, _ = estimate(problem)
        assert found.loglik == pytest.approx(loglik(KalmanFilter(problem, "numpy")), abs=4 * found.se)


def test_replicates_are_averaged_on_the_likelihood_scale():
    problem = problem_of(AUTOREGRESSION, COLUMNS)
    found, _ = estimate(problem, particles=10, replicates=600)
    exact, weights = dense_autoregression(problem.series[0]).loglik(), np.exp(found.replicates)
    assert found.loglik == pytest.approx(special.logsumexp(found.replicates) - np.log(600))
    assert found.se == pytest.approx(stats.sem(weights) / weights.mean(), rel=0.05)
    assert abs(found.loglik - exact) < 4 * found.se < exact - found.replicates.mean()


@pytest.mark.parametrize("engine", ENGINES)
def test_the_effective_sample_size(engine):
    problem = problem_of(AUTOREGRESSION, COLUMNS)
    series, (found, _) = problem.series[0], estimate(problem, engine)
    (mean, sd), y = dense_autoregression(series).moments("predicted"), series.y[:, 0]
    weight = stats.norm(mean, np.hypot(sd, 0.4)).pdf(y)
    square = stats.norm(mean, np.hypot(sd, 0.4 / np.sqrt(2))).pdf(y) / (2 * np.sqrt(np.pi) * 0.4)
    assert found.ess / 2000 == pytest.approx(np.nan_to_num(weight**2 / square, nan=1), abs=4 / np.sqrt(20 * 2000))


def test_a_path_is_drawn_from_the_smoothing_distribution():
    problem = problem_of(AUTOREGRESSION, COLUMNS)
    particle, series = ParticleFilter(problem, "numpy", 300), problem.series[0]
    paths = np.array([particle.paths(problem.space.values, seed)[0][:, 0] for seed in range(200)])
    mean, sd = dense_autoregression(series).moments("smoothed")
    assert (np.abs(paths.mean(axis=0) - mean) < 4 * sd / np.sqrt(200)).all()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("simulator", ["euler", "gillespie"])
def test_reported_deaths_are_multinomial(simulator, engine):
    """Each animal dies in one window or none. Those before the first window, and in the omitted one, go unseen."""
    times, y = np.array([2, 3, 5, 6]), [3, 2, 1, 1]
    found, _ = estimate(deaths(y, times, {"t0": 0}, simulator), engine)
    shares = 0.7 * (np.exp(-0.3 * (times - 1)) - np.exp(-0.3 * times))
    exact = stats.multinomial(20, [*shares, 1 - shares.sum()]).logpmf([*y, 20 - sum(y)])
    assert found.se < 0.03
    assert found.loglik == pytest.approx(exact, abs=4 * found.se)


def test_an_epidemic_against_its_master_equation():
    model = {
        "initial": {"S": 6, "I": 2},
        "flows": {"infection": {"from": "S", "to": "I", "rate": "0.3 * I"}, "recovery": {"from": "I", "rate": 0.6}},
        "simulator": "gillespie",
        "observe": {"y": "poisson(I)"},
    }
    y, states = [3, 4, NA, 1], [(s, i) for s in range(7) for i in range(9 - s)]
    rates = np.array(
        [[0.3 * s * i * (to == (s - 1, i + 1)) + 0.6 * i * (to == (s, i - 1)) for to in states] for s, i in states]
    )
    moves, mass = linalg.expm(rates - np.diag(rates.sum(axis=1))), np.eye(len(states))[states.index((6, 2))]
    for count in y:
        mass = mass @ moves * np.nan_to_num(stats.poisson([i for _, i in states]).pmf(count), nan=1)
    found, _ = estimate(problem_of(model, {"time": range(1, 5), "y": y}))
    assert found.loglik == pytest.approx(np.log(mass.sum()), abs=4 * found.se)


@pytest.mark.parametrize("engine", ENGINES)
def test_when_all_particles_die_the_row_is_named(engine):
    problem = deaths([0, 0, 19, 0], mu=0)
    assert ParticleFilter(problem, engine, 50).loglik(problem.space.values, 1) == -np.inf
    said = r"time 3 \(.*line 4\): y is 19, and the model predicts 0 to 0"
    with pytest.raises(ComputationError, match=said):
        require_finite(estimate(problem, engine, 50, 2)[0])
    with pytest.raises(ComputationError, match=said):
        decoded(ParticleFilter(problem, engine, 50))


def test_an_outlier_is_warned_about():
    _, warnings = estimate(problem_of(AUTOREGRESSION, {"y": [1, 1.2, 9, 1]}), particles=500)
    assert [warning.code for warning in warnings] == ["particle-collapse", "noisy-likelihood"]
    assert "time 3 (the data frame, line 4)" in warnings[0].message


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("simulator", ["euler", "gillespie"])
@pytest.mark.parametrize(
    ("values", "said"),
    [
        ({"fall": 0.25}, r"rate of the flow 'death' is -0.2 at time 3, with fall = 0.25, mu = 0.3, season = 3"),
        (
            {"fall": 0.4, "mu": 0.6},
            r"rate of the flow 'death' is undefined at time 3, with fall = 0.4, mu = 0.6, season = 3",
        ),
        ({"start": -5}, r"compartment n starts at -5, with start = -5"),
    ],
    ids=["negative", "nan", "start"],
)
def test_a_bad_rate_is_named(values, said, simulator, engine):
    problem = deaths([1, 0, 0, 0], simulator=simulator, **values)
    with pytest.raises(ComputationError, match=said):
        estimate(problem, engine, 200, 1, strict=True)
    with pytest.raises(ComputationError, match=said):
        Simulator(problem, problem.series[0], 5, engine).run(problem.space.values, 1, strict=True)
    assert ParticleFilter(problem, engine, 200).loglik(problem.space.values, 1) == -np.inf


@pytest.mark.parametrize(
    ("values", "said"),
    [({"q": -1}, "state x is not a finite number by time 1.*q = -1"), ({"s": -1}, "y is normal.*s = -1")],
)
def test_a_negative_sd_is_named(values, said):
    with pytest.raises(ComputationError, match=said):
        estimate(problem_of(AUTOREGRESSION, COLUMNS, parameters=values), replicates=1, strict=True)


@pytest.mark.parametrize("engine", ENGINES)
def test_too_many_events_are_refused_long_before_they_happen(engine):
    with pytest.raises(ComputationError, match=f"more than {limits.GILLESPIE_EVENTS:,} events.*\n.*simulator: euler"):
        estimate(deaths([1, 0], simulator="gillespie", start=1e10), engine, 1, 1, strict=True)


def test_too_many_particles_or_simulations_are_refused():
    problem, said = problem_of(AUTOREGRESSION, COLUMNS), f"limit of {limits.ARRAY_VALUES:,}"
    with pytest.raises(InputError, match=said):
        ParticleFilter(problem, "numpy", 10**9)
    with pytest.raises(InputError, match=said):
        Simulator(problem, problem.series[0], 10**8, "numpy")


@pytest.mark.parametrize("engine", ENGINES)
def test_any_column_name_is_only_a_name(engine):
    name = 'rain"); $x = [mm]'
    model = {"initial": {"x": 0}, "step": {"x": f"x + `{name}`"}, "observe": {"y": "normal(x, 1)"}}
    found, _ = estimate(
        problem_of(model, {"time": [0, 1, 2], name: [1, 2, 3], "y": [0, 1, 3]}, {"t0": 0}), engine, 5, 1
    )
    assert found.loglik == pytest.approx(3 * stats.norm.logpdf(0))


def test_a_flat_start_does_not_depend_on_the_values_filtered_before():
    model = {
        "parameters": {"q": {"start": 0.5, "min": 0}},
        "initial": {"N": "flat"},
        "step": {"N": "N * exp(normal(0, 0.2))"},
        "observe": {"y": "poisson(q * N)"},
    }
    problem = problem_of(model, {"time": [1, 2, 3, 4], "y": [20, 25, 17, 22]})
    fresh, used = (ParticleFilter(problem, "numpy", 100) for _ in range(2))
    used.loglik(1.7 * problem.space.values, 1)
    assert used.loglik(problem.space.values, 1) == fresh.loglik(problem.space.values, 1)
