"""`auto` leaves the grid only where its many steps to a row would make a fit take minutes."""

import numpy as np
import pandas as pd
import pytest

from popfit.methods import choose_method
from popfit.spec.load import load

PLAIN, SEASONAL = "r", "r * (1 + sin(6.28 * t) / 3)"


def chosen(steps_a_row, rows=30, rate=PLAIN, observed="poisson(N)", start=0.2, **spec):
    model = {
        "initial": {"N": 20},
        "step": {"N": f"N + {rate} * N * (1 - N / 100) * dt + sigma * N * normal(0, sqrt(dt))"},
        "dt": 1 / steps_a_row,
        "observe": {"y": observed},
    }
    parameters = {
        "r": {"start": 0.5, "min": 0, "prior": "uniform(0, 2)"},
        "sigma": {"start": start, "min": 0, "prior": "uniform(0, 2)"},
    }
    frame = pd.DataFrame({"time": np.arange(1, rows + 1), "y": 60 + np.arange(rows) % 7})
    return choose_method(load({"model": model, "data": {"t0": 0}, "parameters": parameters} | spec, frame=frame))


@pytest.mark.parametrize(
    ("steps_a_row", "rows", "rate", "name"),
    [
        (1, 30, PLAIN, "grid"),
        (1, 5000, SEASONAL, "grid"),
        (12, 30, PLAIN, "grid"),
        (12, 1000, PLAIN, "grid"),
        (4, 30, SEASONAL, "grid"),
        (52, 30, SEASONAL, "laplace"),
        (365, 10, PLAIN, "laplace"),
    ],
)
def test_the_choice_follows_the_steps_and_not_the_starting_values(steps_a_row, rows, rate, name):
    assert {chosen(steps_a_row, rows, rate, start=start).name for start in (0.01, 1.0)} == {name}


def test_exact_values_between_many_steps_leave_the_grid():
    assert chosen(52, observed="exact(N)").name == "laplace"


def test_a_spec_that_asks_for_the_grid_keeps_it():
    assert chosen(365, method="grid").name == "grid"
    assert chosen(365, method={"cells": 200}).name == "grid"
    assert chosen(365, method="mcmc").likelihood == "grid"
