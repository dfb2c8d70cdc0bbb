"""A sample is checked against the fit that it is for. The likelihoods here are normal, so their limits are known."""

import cases
import numpy as np
import pytest

from popfit.methods import choose_method
from popfit.methods.exact.curvature import Curvature
from popfit.methods.exact.objective import Objective
from popfit.methods.intervals.default import FittedMaximum, add_integrated, integrate
from popfit.spec.load import load

ESTIMATES = np.array([1.0, 2.0])
LIMITS = ESTIMATES + np.array([[-cases.Z], [cases.Z]])


class Normal(Objective):
    bounded = np.zeros(2, dtype=bool)

    def __init__(self, sd=1.0, top=0.0):
        self.sd, self.top, self.points = sd, top, 0

    def __call__(self, points):
        self.points += len(points)
        return self.top - np.square((points - ESTIMATES) / self.sd).sum(axis=1) / 2


@pytest.fixture(scope="module")
def peak():
    spec = cases.line_spec("normal(a + b * t, 1)", parameters={"a": 1, "b": 1})
    curvature = Curvature(ESTIMATES, np.eye(2), np.zeros(2, dtype=int), np.zeros((0, 2)))
    return FittedMaximum(load(spec, frame=cases.line_data()), Normal(), 0.0, curvature, {}, [], 1.92, 1.35, cases.Z)


def test_a_sound_approximation_is_sampled_and_the_best_point_is_scored_exactly(peak):
    exact = Normal()
    found = integrate(peak._replace(objective=exact, cheaper=Normal(top=0.1)))
    assert found.limits == pytest.approx(LIMITS, abs=0.15)
    assert -0.05 < found.best_loglik <= 0 and exact.points < 10


@pytest.mark.parametrize("cheaper", [Normal(sd=2), Normal(sd=0.6), Normal(top=-8), Normal(top=1)])
def test_an_approximation_that_is_wrong_is_not_used(peak, cheaper):
    found = integrate(peak._replace(cheaper=cheaper))
    assert found.limits == pytest.approx(LIMITS, abs=0.15)
    assert -0.05 < found.best_loglik <= 0


@pytest.mark.parametrize(("maximum", "expected"), [(0.0, set()), (6.0, {"rough-intervals"})])
def test_a_sample_that_stays_far_below_the_maximum_is_warned_of(peak, maximum, expected):
    result = choose_method(peak.problem).result("fit", ESTIMATES)
    add_integrated(result, peak.problem, integrate(peak._replace(loglik=maximum)))
    assert cases.codes(result) == expected
