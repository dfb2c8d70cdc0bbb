"""Expressions evaluated for a table, on both engines."""

import pickle

import numpy as np
import pytest
from scipy import special

from popfit.engines import make_formulas
from popfit.model.algebra import tangents
from popfit.model.expr import lgamma, number, symbol


@pytest.mark.parametrize("engine", ["numpy", "compiled"])
def test_a_table_of_any_shape_gets_each_expression_and_its_tangent(engine):
    a, b = symbol("a"), symbol("b")
    roots = [b, number(2), a * b, a * b, *tangents([b * lgamma(a)], {"a": number(3), "b": a})]
    formulas = pickle.loads(pickle.dumps(make_formulas(engine, ["a", "b"], roots)))
    for shape in [(1,), (3, 50), (0,)]:
        table = np.exp(4 * np.random.default_rng(1).standard_normal((*shape, 2)))
        x, y = np.moveaxis(table, -1, 0)
        tangent = 3 * y * special.digamma(x) + x * special.gammaln(x)
        assert formulas(table) == pytest.approx(np.stack([y, 2 + 0 * x, x * y, x * y, tangent], axis=-1), rel=1e-11)
