"""`engine: auto` follows the size of the work, as the spec gives it."""

import cases
import pytest

from popfit.filters.particle.system import particle_engine
from popfit.methods import choose_method
from popfit.methods.filter_choice import exact_engine
from popfit.spec.load import load


def problem_of(engine):
    return load(cases.gompertz_spec("sigma", "tau") | {"engine": engine}, frame=cases.gompertz_data(30))


def test_auto_compiles_a_short_fit_and_not_one_short_filter():
    problem = problem_of("auto")
    assert exact_engine(problem, "kalman", choose_method(problem).starts * 80) == "compiled"
    assert (exact_engine(problem, "kalman", 1), exact_engine(problem, "grid", 1)) == ("numpy", "compiled")
    assert (particle_engine(problem, 1000), particle_engine(problem, 1000, 100)) == ("numpy", "compiled")


@pytest.mark.parametrize("engine", ["numpy", "compiled"])
def test_a_stated_engine_is_used_for_any_work(engine):
    problem = problem_of(engine)
    assert {exact_engine(problem, name, calls) for name in ("kalman", "grid") for calls in (1, 1e9)} == {engine}
