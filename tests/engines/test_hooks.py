"""Proposals and resampling by blocks, against the exact likelihood of Gaussian random walks."""

import numpy as np
import pytest
from engines.fit import assert_mean
from engines.rigs import problem_of
from scipy import stats

from popfit.engines.program import build_program, upcoming
from popfit.engines.timeline import value_of
from popfit.filters.particle.system import ParticleSystem
from popfit.model.distributions import primitive
from popfit.model.expr import symbol

TIMES = np.arange(1.0, 9)


def walk_loglik(y, tau):
    return stats.multivariate_normal.logpdf(y, cov=np.minimum.outer(TIMES, TIMES) + tau**2 * np.eye(len(y)))


def filtered(problem, program, engine, particles, seed, threads=1):
    system = ParticleSystem(problem.model, problem.series[0], particles, engine, program)
    system.start({}, seed)
    system.kernel.filter(0, len(TIMES), threads=threads)
    return system.kernel


def test_the_optimal_proposal_keeps_the_likelihood_and_the_particles(engine):
    tau, y = 0.01, np.random.default_rng(0).standard_normal(8).cumsum()
    model = {"initial": {"x": 0}, "step": {"x": "normal(x, 1)"}, "observe": {"y": f"normal(x, {tau})"}}
    problem = problem_of(model, TIMES, y=y)
    old, z, variance = symbol("x"), primitive("normal", "proposal"), 1 / (1 + tau**-2)
    new = variance * (old + symbol(upcoming(value_of("y"))) / tau**2) + variance**0.5 * z
    log_ratio = 0.5 * (z * z - (new - old) ** 2 + np.log(variance))
    program = build_program(problem.model).guided({"x": new}, log_ratio, [value_of("y")])

    kernels = [filtered(problem, program, engine, 300, seed) for seed in range(20)]
    errors = np.array([kernel.loglik.sum() for kernel in kernels]) - walk_loglik(y, tau)
    assert_mean(np.exp(errors), 1)
    assert errors.std() < 0.01
    assert kernels[0].ess.min() > 290  # the bootstrap filter keeps about 3


@pytest.fixture
def walks():
    """Six independent walks, each a block of its own; their observations; and the program."""
    ys = np.random.default_rng(1).standard_normal((6, 8)).cumsum(axis=1)
    model = {
        "initial": {f"x{k}": 0 for k in range(6)},
        "step": {f"x{k}": f"normal(x{k}, 1)" for k in range(6)},
        "observe": {f"y{k}": f"normal(x{k}, 0.5)" for k in range(6)},
    }
    problem = problem_of(model, TIMES, **{f"y{k}": y for k, y in enumerate(ys)})
    return problem, ys, build_program(problem.model, [(f"x{k}", f"y{k}") for k in reversed(range(6))])


def test_blocks_filter_independent_walks_as_if_apart(engine, walks):
    problem, ys, program = walks
    logliks = np.array([filtered(problem, program, engine, 2000, seed).loglik.sum() for seed in range(30)])
    assert_mean(np.exp(logliks - sum(walk_loglik(y, 0.5) for y in ys)), 1)
    assert logliks.std() < 0.8  # resampled together, it is above 2


def test_each_block_has_its_own_weights_and_ancestors(engine, walks):
    problem, ys, program = walks
    kernel = filtered(problem, program, engine, 700, 1)
    weights = [kernel.weights(block) for block in range(6)]
    for x, y, found in zip(kernel.x, ys, reversed(weights), strict=True):
        expected = stats.norm.pdf(y[-1], x, 0.5)
        np.testing.assert_allclose(found, expected / expected.sum(), atol=1e-12)
    assert kernel.ess[-1] == pytest.approx(min(1 / (w @ w) for w in weights))
    kernel.filter(7, 8)
    for block, before in enumerate(weights):
        assert np.abs(np.bincount(kernel.ancestors(block), minlength=700) - 700 * before).max() < 1 + 1e-6


def test_a_block_that_dies_leaves_the_others_their_weights(engine, walks):
    problem, ys, program = walks
    problem.series[0].y[3, 5] = 1e200  # of the first block
    kernel = filtered(problem, program, engine, 700, 1)
    assert kernel.loglik[3] == kernel.block_loglik[3, 0] == -np.inf
    np.testing.assert_allclose(kernel.block_loglik[:3].sum(axis=1), kernel.loglik[:3])
    assert kernel.block_loglik[3, 5] == pytest.approx(np.log(stats.norm.pdf(ys[0, 3], kernel.x[0], 0.5).mean()))
    assert kernel.block_ess[3, 5] == pytest.approx(1 / np.square(kernel.weights(5)).sum())
    assert kernel.filter(4, 5) == 5
    np.testing.assert_array_equal(kernel.ancestors(0), np.arange(700))
    assert len(set(kernel.ancestors(1))) < 600


def test_a_simulation_starts_from_each_blocks_filtered_states(engine, walks):
    problem, _, program = walks
    kernel = filtered(problem, program, engine, 3000, 1)
    means = [x @ kernel.weights(5 - k) for k, x in enumerate(kernel.x)]
    for after, mean in zip(kernel.simulate(7, 8)[0], means, strict=False):
        assert_mean(after, mean)


def test_threads_change_nothing_in_blocks(walks):
    problem, _, program = walks
    one, two = (filtered(problem, program, "compiled", 6000, 1, threads) for threads in (1, 2))
    np.testing.assert_array_equal(one.x, two.x)


def test_an_observable_cannot_be_left_out_of_the_blocks(walks):
    with pytest.raises(ValueError, match="exactly one block"):
        build_program(walks[0].model, [("x0", "y0")])
