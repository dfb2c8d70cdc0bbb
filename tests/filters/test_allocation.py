"""A filter with more particles at its hard rows: against the Kalman filter, on a series with an outlier."""

import numpy as np
import pandas as pd
import pytest

import popfit
from popfit.filters.particle.allocation import allocate
from popfit.filters.particle.filter import ParticleFilter
from popfit.spec.load import load

ROWS, OUTLIER = 60, 30
SPEC = {
    "model": {"initial": {"x": 0}, "step": {"x": "0.5 * x + normal(0, 1)"}, "observe": {"y": "normal(x, 1)"}},
    "data": {"series": "site"},
}


def two_sites():
    y = np.random.default_rng(1).normal(0, 0.7, (2, ROWS))
    y[1, OUTLIER] = 7
    return pd.DataFrame({"site": np.repeat(["a", "b"], ROWS), "time": np.tile(np.arange(1, ROWS + 1), 2), "y": y.flat})


@pytest.mark.parametrize("engine", ["numpy", "compiled"])
def test_allocation_keeps_the_likelihood_and_cuts_its_variance(engine):
    data = two_sites()
    problem, exact = load(SPEC, frame=data), popfit.loglik(SPEC, data=data).loglik

    def rows(shares, seeds):
        runs = ParticleFilter(problem, engine, 1000, shares)
        return np.array([runs.run(problem.space.values, seed, False).loglik for seed in seeds])

    even = rows(None, range(30))
    shares = allocate(problem, even.var(axis=0), 100_000)
    assert shares.mean() == pytest.approx(1)
    assert shares[ROWS + OUTLIER] == shares.max() > 5
    ratios = np.exp(rows(shares, range(30, 90)).sum(axis=1) - exact)
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / np.sqrt(len(ratios)))
    assert np.log(ratios).var() < 0.7 * even.sum(axis=1).var()


def test_rows_that_are_alike_keep_equal_numbers():
    variances = np.random.default_rng(2).chisquare(15, 2 * ROWS)
    assert allocate(load(SPEC, frame=two_sites()), variances, 100_000) is None


def test_an_allocated_filter_names_the_row_where_all_die_and_still_decodes():
    spec = SPEC | {"model": SPEC["model"] | {"observe": {"y": "uniform(x - 3, x + 3)"}}}
    data = two_sites().replace({"y": {7: 70}})
    problem, shares = load(spec, frame=data), np.where(np.arange(2 * ROWS) % 7 < 2, 2.0, 0.6)
    allocated = ParticleFilter(problem, "numpy", 200, shares)
    run = allocated.run(problem.space.values, 1, False)
    assert np.flatnonzero(np.isinf(run.loglik))[0] == ROWS + OUTLIER
    assert f"time {OUTLIER + 1}" in run.failure[0]
    assert allocated.final_states(problem.space.values, problem.series[0], 50, 1).shape == (1, 50)
