"""The particle smoother against the Kalman and grid smoothers, on data that are hard for it."""

import numpy as np
import pytest
from filters.references import AUTOREGRESSION, decoded, problem_of

from popfit.filters.decoding import KINDS
from popfit.filters.grid.filter import GridFilter
from popfit.filters.grid.lattice import GridSettings
from popfit.filters.kalman.filter import KalmanFilter
from popfit.filters.particle import effort, genealogy
from popfit.filters.particle.filter import ParticleFilter
from popfit.filters.particle.genealogy import Genealogy
from popfit.filters.particle.system import ParticleSystem
from popfit.filters.simulation import Simulator

WALK = {"initial": {"x": "normal(0, 1)"}, "step": {"x": "normal(x, 0.2)"}, "observe": {"y": "normal(x, 0.5)"}}
NOISE = 0.4 * np.random.default_rng(1).standard_normal(30)
ROWS = np.arange(30)


def smoothed(problem, particles=5000):
    (found,), warnings = ParticleFilter(problem, "numpy", particles).decode_all(problem.space.values, 1, True)
    return found, warnings


def errors(found, exact, state="x", kind="smoothed"):
    own, right = found.states[state], exact.states[state]
    sd = right[f"{kind}_sd"]
    return (own[f"{kind}_mean"] - right[f"{kind}_mean"]) / sd, own[f"{kind}_sd"] / sd


@pytest.mark.parametrize("y", [NOISE + 1.6 * (ROWS >= 15), NOISE + 2.2 * (ROWS == 15)], ids=["jump", "outlier"])
def test_rows_before_a_hard_observation(y):
    problem = problem_of(WALK, {"y": y})
    (found, warnings), exact = smoothed(problem), decoded(KalmanFilter(problem, "numpy"))
    assert not warnings
    for kind in KINDS:
        error, ratio = errors(found, exact, kind=kind)
        assert np.abs(error).max() < 3 * effort.WANTED_ERROR
        assert ratio == pytest.approx(1, abs=0.2)
    assert found.loglik.sum() == pytest.approx(exact.loglik.sum(), abs=0.3)


def test_a_nonlinear_model_with_a_burst_of_counts():
    model = {
        "initial": {"N": "lognormal(2, 0.3)"},
        "step": {"N": "lognormal(log(N) + 0.3 * (1 - N / 8), 0.25)"},
        "observe": {"y": "poisson(N)"},
    }
    problem = problem_of(model, {"y": [6, 9, 7, 0, 8, 10, 5, 31, 9, 7, 8, 0, 0, 6]})
    found, warnings = smoothed(problem)
    error, ratio = errors(found, decoded(GridFilter(problem, "numpy", GridSettings())), "N")
    assert not warnings and np.abs(error).max() < 3 * effort.WANTED_ERROR
    assert ratio == pytest.approx(1, abs=0.2)


def test_an_outlier_out_of_reach_is_warned_about(monkeypatch):
    monkeypatch.setattr(effort, "MOST_WORK", {"compiled": (3e6, 3e6)})
    _, (warning,) = smoothed(problem_of(WALK, {"y": NOISE + 6 * (ROWS == 15)}))
    assert warning.code == "noisy-smoothing"
    assert "smoothed states" in warning.message and "Few particles explain time 16" in warning.message


def test_a_state_that_never_moves_learns_from_the_last_row():
    model = {
        "initial": {"m": "normal(0, 1)", "x": "normal(0, 1)"},
        "step": {"m": "m", "x": "normal(0, 1)"},
        "observe": {"y": "normal(m + x, 2)"},
    }
    problem = problem_of(model, {"y": np.append(np.zeros(40), np.ones(20))})
    found, _ = smoothed(problem)
    assert np.ptp(found.states["m"]["smoothed_mean"]) < 1e-12
    assert np.abs(errors(found, decoded(KalmanFilter(problem, "numpy")), "m")[0]).max() < 3 * effort.WANTED_ERROR


def test_a_long_series_is_cut_where_the_model_forgets():
    blank = problem_of(AUTOREGRESSION, {"y": np.zeros(400)})
    y = Simulator(blank, blank.series[0], 1, "numpy").run(blank.space.values, 1).y[:, 0, 0]
    problem = problem_of(AUTOREGRESSION, {"y": y})
    found, exact = decoded(ParticleFilter(problem, "numpy", 2000)), decoded(KalmanFilter(problem, "numpy"))
    error, ratio = errors(found, exact)
    assert np.sqrt(np.mean(error**2)) < 0.15  # whole lines would leave a handful in the early rows
    assert ratio[:50].mean() == pytest.approx(1, abs=0.07)
    assert np.abs(found.forecasts["y"]["upto"] - exact.forecasts["y"]["upto"]).mean() < 1 / np.sqrt(2000)


def test_smoothed_paths_obey_the_model():
    model = {
        "initial": {"S": 500, "I": 10, "R": 0},
        "flows": {
            "infection": {"from": "S", "to": "I", "rate": "I / 600"},
            "end": {"from": "I", "to": "R", "rate": 0.5},
        },
        "observe": {"y": "negbin(0.5 * infection + 0.1, 10)"},
        "dt": 1,
    }
    y = [4, 5, 7, 9, 30, 13, 14, 13, 15, 11, 9, 8, 5, 4, 3, 2, 1, 1, *[0] * 22]
    states = smoothed(problem_of(model, {"y": y}, {"t0": 0}))[0].states
    for column in ("smoothed_mean", "smoothed_lower", "smoothed_upper"):
        assert np.diff(states["S"][column]).max() < 1e-9
    assert sum(states[name]["smoothed_mean"] for name in "SIR") == pytest.approx(510)
    assert -np.diff(states["S"]["smoothed_mean"]) == pytest.approx(states["infection"]["smoothed_mean"][1:], abs=1e-9)


@pytest.mark.parametrize("engine", ["numpy", "compiled"])
@pytest.mark.parametrize("sd", [0.5, 1e3], ids=["pruned", "thinned"])
def test_lines_stay_whole_in_bounded_memory(sd, engine, monkeypatch):
    monkeypatch.setattr(genealogy, "MOST_VALUES", 0)
    model = {
        "initial": {"x": "normal(0, 1)", "before": 0},
        "step": {"x": "normal(x, 0.2)", "before": "x"},
        "observe": {"y": f"normal(x, {sd})"},
    }
    problem = problem_of(model, {"y": np.zeros(60)})
    system = ParticleSystem(problem.model, problem.series[0], 300, engine)
    system.start({}, 1)
    lines = Genealogy(system, np.random.default_rng(1))
    for _ in range(60):
        lines.advance()
        assert sum(map(len, lines._lines[0].parents)) <= 5 * (300 + 60)
    paths = lines.trace(lines.draw(50))
    np.testing.assert_array_equal(paths[1:, 1], paths[:-1, 0])
