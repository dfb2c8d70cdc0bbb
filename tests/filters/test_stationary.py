"""`stationary` starts against the joint normal, with SciPy's solution of the Lyapunov equation."""

import numpy as np
import pytest
from filters.references import TIMES, Dense, Y, finite_differences, loglik, problem_of
from scipy import linalg

from popfit.errors import ComputationError, InputError
from popfit.filters.grid.filter import GridFilter
from popfit.filters.grid.lattice import GridSettings
from popfit.filters.kalman.filter import KalmanFilter
from popfit.filters.particle.filter import ParticleFilter
from popfit.filters.simulation import Simulator
from popfit.methods.monte_carlo.augmented import AugmentedSystem
from popfit.parallel import Runner

COLUMNS = {"time": TIMES, "y": Y}
ONE = {
    "parameters": {"c": 0.7, "q": 0.5},
    "initial": {"x": "stationary"},
    "step": {"x": "0.3 + c * x + normal(0, q)"},
    "observe": {"y": "normal(x, 0.4)"},
}
LOGGED = ONE | {"step": {"x": "exp(0.3) * x^c * lognormal(0, q)"}, "observe": {"y": "lognormal(log(x), 0.4)"}}
TWO = {
    "let": {"shared": "normal(0, 0.3)"},
    "initial": {"u": "stationary", "v": "stationary"},
    "step": {"u": "0.2 + u - 0.6 * v + shared", "v": "0.8 * u + shared + normal(0, 0.1)"},
    "observe": {"y": "normal(u, 0.4)"},
}
T, C, Q = np.array([[1, -0.6], [0.8, 0]]), np.array([0.2, 0]), np.array([[0.09, 0.09], [0.09, 0.1]])
MEAN, VARIANCE = np.linalg.solve(np.eye(2) - T, C), linalg.solve_discrete_lyapunov(T, Q)
ONE_LOGLIK = Dense(TIMES, Y, A=0.7, c=0.3, Q=0.25, H=1, d=0, R=0.16, mean=1, variance=0.25 / 0.51).loglik()


def particle_estimate(problem, engine="numpy", strict=False):
    return ParticleFilter(problem, engine, 2000).estimates([problem.space.values], 10, 1, Runner(), strict)[0]


@pytest.mark.parametrize("logged", [False, True])
def test_one_state_under_every_filter(logged):
    problem = problem_of(LOGGED if logged else ONE, COLUMNS, {"scale": "log" if logged else "natural"})
    grid = GridFilter(problem, "numpy", GridSettings()).refined(problem.space.values)[0]
    assert loglik(KalmanFilter(problem, "numpy")) == pytest.approx(ONE_LOGLIK, abs=1e-10)
    assert loglik(grid) == pytest.approx(ONE_LOGLIK, abs=1e-3)
    numerical = finite_differences(lambda values: grid.loglik(values[None])[0], problem.space.values)
    assert grid.gradient(problem.space.values)[1] == pytest.approx(numerical, abs=1e-3)
    found = particle_estimate(problem)
    assert found.loglik == pytest.approx(ONE_LOGLIK, abs=4 * found.se)


@pytest.mark.parametrize("engine", ["numpy", "compiled"])
def test_two_states_with_shared_noise(engine):
    problem = problem_of(TWO, COLUMNS)
    expected = Dense(TIMES, Y, A=T, c=C, Q=Q, H=[1, 0], d=0, R=0.16, mean=MEAN, variance=VARIANCE).loglik()
    assert loglik(KalmanFilter(problem, engine)) == pytest.approx(expected, abs=1e-10)
    states = Simulator(problem, problem.series[0], 20_000, engine).run(problem.space.values, 1).states[0]
    assert states.mean(axis=1) == pytest.approx(MEAN, abs=4 * np.sqrt(VARIANCE.max() / 20_000))
    assert np.cov(states) == pytest.approx(VARIANCE, abs=4 * VARIANCE.max() * np.sqrt(2 / 20_000))
    skeleton = Simulator(problem, problem.series[0], 1, engine, process_noise=False).run(problem.space.values, 1)
    assert skeleton.states[-1, :, 0] == pytest.approx(MEAN)


def test_beside_a_flat_state_and_with_a_lag():
    model = {
        "initial": {"level": "flat", "x": "stationary"},
        "step": {"level": "normal(level, 0.1)", "x": "x - 0.5 * lag(x, 1) + normal(0, 0.3)"},
        "observe": {"y": "normal(level + x, 0.4)"},
    }
    A, noise = np.array([[1, 0, 0], [0, 1, -0.5], [0, 1, 0]]), np.diag([0.01, 0.09, 0])
    variance = linalg.block_diag(0, linalg.solve_discrete_lyapunov(A[1:, 1:], noise[1:, 1:]))
    dense = Dense(
        TIMES, Y, A=A, c=0, Q=noise, H=[1, 1, 0], d=0, R=0.16, mean=[0] * 3, variance=variance, t0=1, flat=[0]
    )
    problem = problem_of(model, COLUMNS)
    assert loglik(KalmanFilter(problem, "numpy")) == pytest.approx(dense.loglik(1), abs=1e-10)
    found = particle_estimate(problem)
    assert found.loglik == pytest.approx(dense.loglik(1), abs=4 * found.se)


def test_each_particle_of_a_search_starts_from_its_own_parameters():
    problem = problem_of(ONE | {"step": {"x": "1 + c * x + normal(0, q)"}}, COLUMNS)
    values = np.repeat([[0.5, 1e-6], [0.9, 1e-6]], 2, axis=0)
    augmented = AugmentedSystem(problem, problem.series[0], 4, "numpy", np.ones(2, dtype=bool))
    augmented.start(np.transpose([problem.space.working(row) for row in values]), np.zeros(2), 1)
    assert augmented.system.columns()["x"] == pytest.approx([2, 2, 10, 10], abs=1e-4)


@pytest.mark.parametrize("c", [1.0, -1.0, 1.3])
def test_outside_stationarity(c):
    problem = problem_of(ONE, COLUMNS, parameters={"c": c})
    values, kalman = problem.space.values, KalmanFilter(problem, "numpy")
    assert kalman.loglik(np.array([values, [0.7, 0.5]])) == pytest.approx([-np.inf, ONE_LOGLIK])
    assert loglik(GridFilter(problem, "numpy", GridSettings())) == -np.inf
    assert ParticleFilter(problem, "numpy", 10).loglik(values, 1) == -np.inf
    said = f"x has no stationary distribution at c = {c:g}"
    assert said in kalman.failure(values).cause
    with pytest.raises(ComputationError, match=said):
        particle_estimate(problem, strict=True)
    with pytest.raises(ComputationError, match=said):
        Simulator(problem, problem.series[0], 2, "numpy").run(values, 1, strict=True)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"step": {"x": "c * x * (1 - x) + normal(0, q)"}}, "not linear with Gaussian noise"),
        ({"step": {"x": "poisson(c * x + q)"}}, "not linear with Gaussian noise"),
        (
            {"initial": {"x": "stationary", "z": 1}, "step": {"x": "normal(c * x + z, q)", "z": "z + 1"}},
            "depends on z",
        ),
    ],
)
def test_states_that_cannot_be_stationary(change, said):
    with pytest.raises(InputError, match=said):
        problem_of(ONE | change, COLUMNS)


def test_a_parameter_of_that_name_is_only_a_parameter():
    named = problem_of(ONE | {"parameters": ONE["parameters"] | {"stationary": 2.0}}, COLUMNS)
    plain = problem_of(ONE | {"initial": {"x": 2.0}}, COLUMNS)
    assert loglik(KalmanFilter(named, "numpy")) == loglik(KalmanFilter(plain, "numpy"))


def test_a_rate_that_drifts_beside_flows():
    model = {
        "initial": {"N": 1000, "rate": "stationary"},
        "step": {"rate": "lognormal(0.2 * log(0.1) + 0.8 * log(rate), 0.3)"},
        "flows": {"death": {"from": "N", "rate": "rate"}},
        "observe": {"y": "poisson(N)"},
        "dt": 0.5,
    }
    problem = problem_of(model, {"time": [1, 2], "y": [900, 820]}, {"t0": 0})
    values, series, rate = problem.space.values, problem.series[0], problem.model.states.index("rate")
    logs = np.log(Simulator(problem, series, 10_000, "numpy").run(values, 1).states[0, rate])
    assert [logs.mean(), logs.std()] == pytest.approx([np.log(0.1), 0.5], abs=4 * 0.5 / 100)
    skeleton = Simulator(problem, series, 1, "numpy", process_noise=False).run(values, 1).states[:, 1 - rate, 0]
    assert skeleton == pytest.approx(1000 * np.exp(-0.1 * series.times))


def test_a_draw_with_no_stationary_start_gives_no_final_states():
    model = {
        "parameters": {"c": 0.5},
        "initial": {"x": "stationary"},
        "step": {"x": "normal(c * x, 0.3)"},
        "observe": {"y": "normal(x, 0.1)"},
    }
    problem = problem_of(model, {"time": [1, 2, 3], "y": [0.1, 0.5, 0.4]})
    states = KalmanFilter(problem, "numpy").final_states_at(np.array([[0.9], [1.1]]), problem.series[0], 2, 0)
    assert np.isnan(states).tolist() == [[False, False, True, True]]
