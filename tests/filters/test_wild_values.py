"""With a mixture for its observations, a filter passes over a wild row."""

import numpy as np
import pytest
from filters.references import NA, decoded, loglik, problem_of
from numpy.testing import assert_allclose
from scipy import stats

import popfit
from popfit.errors import ComputationError
from popfit.filters.modes import find_modes
from popfit.filters.particle.filter import ParticleFilter
from popfit.methods.filter_choice import exact_choice, exact_filter

TIMES = np.arange(1, 9)
Y = np.array([0.3, -0.4, 0.5, NA, 1.1, 0.7, 0.2, -0.6])


@pytest.mark.parametrize(("wild", "sd"), [(9e5, 0.4), (30, 0.03)])
def test_a_wild_row_is_all_but_missing(wild, sd):
    model = {"initial": {"x": 0}, "step": {"x": "0.8 * x + normal(0, 0.6)"}, "observe": {"y": f"normal(x, {sd})"}}
    kalman = exact_filter(problem_of(model, {"time": TIMES, "y": Y}), "kalman", 1)
    expected = loglik(kalman) + 7 * np.log(0.99) + np.log(0.01) + stats.norm.logpdf(wild, 0, 1e6)
    mixed = model | {"observe": {"y": f"mixture(normal(x, {sd}), normal(0, 1e6), 0.01)"}}
    problem = problem_of(mixed, {"time": TIMES, "y": np.nan_to_num(Y, nan=wild)})
    grid, warnings = exact_filter(problem, exact_choice(problem), 1).refined(np.empty(0))
    assert not warnings
    assert loglik(grid) == pytest.approx(expected, abs=1e-3)
    assert_allclose(*(decoded(each).states["x"]["smoothed_mean"] for each in (grid, kalman)), atol=1e-3)
    assert ParticleFilter(problem, "numpy", 20_000).loglik(np.empty(0), 1) == pytest.approx(expected, abs=0.3)


def test_dying_particles_point_to_a_mixture():
    model = {"initial": {"N": 6}, "flows": {"death": {"from": "N", "rate": 0.3}}, "observe": {"y": "binomial(N, 0.9)"}}
    data = {"time": [1, 2, 3], "y": [4, 40, 2]}
    with pytest.raises(ComputationError) as caught:
        popfit.loglik({"model": model, "data": {}, "seed": 1}, data=data, jobs=1)
    assert "mixture(" in caught.value.remedy
    model["observe"]["y"] = "mixture(binomial(N, 0.9), negbin(N + 1, 0.1), 0.01)"
    assert np.isfinite(popfit.loglik({"model": model, "data": {}, "seed": 1}, data=data, jobs=1).loglik)


def test_a_narrow_peak_with_heavy_tails_pins_down_a_flat_state():
    seen = np.array([[6.03], [6.75], [7.4]])
    modes = find_modes(lambda x: -2.5 * np.log1p(((x - seen) / 0.05) ** 2 / 4), logged=False)
    assert modes.mode == pytest.approx(seen[:, 0], abs=1e-3)
    assert modes.sd == pytest.approx(0.05 * np.sqrt(4 / 5), rel=0.02)
    assert np.isnan(find_modes(lambda x: -np.abs(x - seen), logged=False).sd).all()
