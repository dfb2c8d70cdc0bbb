"""Intervals on a grid that needs many cells, as chaotic counts with zeros do."""

from pathlib import Path

import numpy as np
import pytest

from popfit.methods import choose_method
from popfit.methods.exact.bfgs import Optimum
from popfit.spec.load import load


def test_the_likelihood_that_is_integrated_has_the_peak_of_the_exact_one():
    """A rough grid resolves only a far larger noise, and would put a plateau in place of the peak."""
    parameters = {"r": 44.7, "sigma": 0.3, "phi": 10, "N_0": {"fixed": 7}}
    data = str(Path(__file__).parents[2] / "data/ricker_simulated.csv")
    method = choose_method(load({"model": "ricker", "data": data, "parameters": parameters, "method": "grid"}))
    point = method.space.start
    with np.errstate(all="ignore"):
        fine = method.objective(method.space.values, 1)
        (top,) = fine(point[None])
        assert method.cheaper(fine, Optimum(point, top, True, np.eye(3)))(point[None]) == pytest.approx([top], abs=0.05)
