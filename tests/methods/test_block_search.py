"""Fits by the block and ensemble filters, against the Kalman filter's, and the analyses that start from them."""

import numpy as np
import pytest
from cases import codes, numbers
from rings import ring_data, ring_spec

import popfit
from popfit.methods import choose_method
from popfit.methods.monte_carlo.iterated_filtering import Iterations
from popfit.methods.search.ascent import Goal
from popfit.methods.search.block_ascent import BlockAscent
from popfit.methods.search.block_design import Usage
from popfit.parallel import Runner, stream
from popfit.spec.load import load

LEVELS = {"a": {"start": 0.3, "min": 0, "max": 1}, "m[site]": {"start": 1}}
QUICK = {"particles": 300, "effort": "quick", "intervals": "wald"}


def method_of(spec, data):
    return choose_method(load(spec, frame=data))


def exact_fit(spec, data):
    return method_of(spec | {"method": {"name": "kalman", "intervals": "wald", "starts": 1}}, data).fit(Runner())


def assert_like(found, exact):
    assert found.converged
    np.testing.assert_array_less(
        np.abs(numbers(found, "estimate") - numbers(exact, "estimate")), 0.6 * numbers(exact, "se")
    )
    np.testing.assert_allclose(numbers(found, "se"), numbers(exact, "se"), rtol=0.35)


def test_axes_of_one_colour_share_no_block():
    users = np.random.default_rng(1).random((40, 12)) < 0.15
    users[0] = True
    usage = Usage(users)
    assert max(users[usage.colours == colour].sum(axis=0).max() for colour in range(usage.count)) == 1
    assert Usage(np.vstack([np.eye(30), np.eye(30), np.ones(30)]) > 0).count == 3


def test_scoring_by_colours_solves_a_regression_with_a_bound():
    """y = level[b] + slope x, with x far from 0 so that all are correlated; block 0's extra term is best at 0."""
    rng, blocks = np.random.default_rng(1), 20
    x = 3 + rng.standard_normal((60, blocks))
    y, z = np.arange(blocks) / 10 + 0.5 * x + rng.standard_normal(x.shape), rng.standard_normal(60)
    y[:, 0] -= 0.4 * z
    used = []

    def cells(points, particles, label):
        used.append(len(points))
        means = points[:, None, :blocks] + points[:, blocks, None, None] * x
        means[:, :, 0] += np.exp(points[:, -1:]) * z
        return -np.square(y - means) / 2 + stream(1, label).normal(0, 0.02, means.shape)

    users = np.vstack([np.eye(blocks), np.ones(blocks), np.eye(blocks)[0]]) > 0
    ascent = BlockAscent(cells, Usage(users), np.zeros(blocks + 2), np.arange(blocks + 2) > blocks, 1000, "test")
    assert any(ascent.pursue(Goal(1.0, 1000, 4)) for _ in range(30))
    assert max(used) <= 10
    design = np.column_stack([np.tile(np.eye(blocks), (60, 1)), x.ravel()])
    sds, curvature = np.sqrt(np.diag(np.linalg.inv(design.T @ design))), ascent.peak().quadratic.curvature
    np.testing.assert_array_less(np.abs(ascent.point[:-1] - np.linalg.lstsq(design, y.ravel())[0]), 0.3 * sds)
    np.testing.assert_allclose(np.sqrt(np.diag(curvature.covariance))[:-1], sds, rtol=0.15)
    assert curvature.sides.tolist() == [0] * (blocks + 1) + [-1]


def test_iterated_block_filtering_finds_shared_and_own_parameters():
    levels = np.linspace(-2, 4, 6)
    spec, data = ring_spec(6, {"blocks": "site", "particles": 300}, LEVELS), ring_data(6, 30, levels=levels)
    method = method_of(spec | {"engine": "numpy"}, data)
    swarm = np.repeat(method.space.start[:, None], 300, axis=1)
    sds = np.outer(np.geomspace(1, 0.3, 15), np.full(7, 0.1))
    _, trace = method.iterated_filter().run(Iterations(swarm, sds, 1))
    exact = exact_fit(spec, data)
    found = method.space.natural(trace[-1, 1:])[method.space.positions(method.space.free)]
    np.testing.assert_array_less(np.abs(found - numbers(exact, "estimate")), 2 * numbers(exact, "se"))


@pytest.fixture(scope="module")
def by_blocks():
    spec, data = ring_spec(10, {"blocks": "site"} | QUICK, LEVELS), ring_data(10, 25, levels=np.linspace(0, 3, 10))
    return spec, data, popfit.fit(spec, data=data)


def test_a_fit_with_a_parameter_for_each_label_is_kalmans(by_blocks):
    spec, data, found = by_blocks
    assert_like(found, exact_fit(spec, data))
    assert (found.likelihood, found.details["blocks"]) == ("block", {"dimensions": ["site"], "count": 10})


def test_a_comparison_says_when_only_some_likelihoods_are_approximate(by_blocks):
    spec, data, found = by_blocks
    exact = ring_spec(10, "kalman", {"a": LEVELS["a"]})
    assert "approximate-likelihood" in codes(popfit.compare(spec, exact, earlier=[found, None], data=data))
    alike = popfit.compare(spec, spec, earlier=[found, found], data=data)
    assert "approximate-likelihood" not in codes(alike)
    assert "approximate" in alike.details["notes"][0]


def test_an_ensemble_fit_is_kalmans():
    free = {"a": LEVELS["a"], "c": {"start": 0.05}}
    spec, data = ring_spec(4, {"name": "enkf", "update": "square-root"} | QUICK, free), ring_data(4, 20, 0.15)
    assert_like(method_of(spec, data).fit(Runner()), exact_fit(spec, data))


def test_copies_of_the_parameters_leave_the_likelihood_of_coupled_flows_as_it_is():
    model = {
        "dimensions": {"site": 3},
        "initial": {"S[site]": 200, "I[site]": "I0[site]"},
        "flows": {
            "infection[site]": {"from": "S[site]", "to": "I[site]", "rate": "b * I[site] / 200"},
            "recovery[site]": {"from": "I[site]", "rate": 1, "stages": 2},
            "move[i in site, j in site]": {"from": "I[i]", "to": "I[j]", "rate": "g"},
        },
        "events": {"cull": {"at": 2, "set": {"S[site]": "f * S[site]"}}},
        "dt": 0.5,
        "observe": {"y[site]": "negbin(infection[site] + 1, 5)"},
    }
    parameters = {
        name: {"start": start, "min": 0} for name, start in {"b": 2, "g": 0.2, "f": 0.5, "I0[site]": 6}.items()
    }
    spec = {"model": model, "data": {"t0": 0}, "parameters": parameters, "engine": "numpy", "seed": 1}
    data = {"time": [1, 2, 3, 4]} | {f"y_{k}": [8 * k, 20, 12, 6] for k in (1, 2, 3)}
    method = method_of(spec | {"method": {"blocks": "site", "particles": 1000, "replicates": 4}}, data)
    swarm = np.repeat(method.space.start[:, None], 1000, axis=1)
    _, trace = method.iterated_filter().run(Iterations(swarm, np.zeros((4, method.space.size)), 1))
    np.testing.assert_allclose(trace[-1, 1:], method.space.start)
    assert trace[:, 0].mean() == pytest.approx(method.loglik(method.space.values, Runner()).loglik, abs=0.25)
