"""What each elementary operation means, as a NumPy function. The compiled engine is tested against these."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from popfit.model.recurrences import RECURRENCES


def _special(name: str) -> Callable[[Any], Any]:
    def call(x: Any) -> Any:
        import scipy.special  # slow to import, and Gaussian models never need it

        return getattr(scipy.special, name)(x)

    return call


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: test(*args) * 1.0


def _if_else(condition: Any, yes: Any, no: Any) -> Any:
    if isinstance(condition, float):
        return yes if condition else no
    if _is_one_sided(condition, yes, no):
        return yes
    return np.where(condition, yes, no)


def _is_one_sided(condition: Any, yes: Any, no: Any) -> bool:
    """The usual case in a density: a column of checks, which all pass, on a table of values."""
    if not (isinstance(yes, np.ndarray) and yes.ndim == np.ndim(condition) == 2 and np.ndim(no) == 0):
        return False
    return bool(condition.shape == (len(yes), 1) and condition.all())


def _lgamma(x: Any) -> Any:
    return _special("gammaln")(_if_else((x >= 0) * 1.0, x, np.nan))


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": np.power,
    "lt": _truth(operator.lt),
    "le": _truth(operator.le),
    "eq": _truth(operator.eq),
    "and": _truth(np.logical_and),
    "or": _truth(np.logical_or),
    "not": _truth(np.logical_not),
    "if_else": _if_else,
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.abs,
    "floor": np.floor,
    "round": np.rint,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "atan": np.arctan,
    "lgamma": _lgamma,
    "log_ndtr": _special("log_ndtr"),
    "digamma": _special("digamma"),  # appears only in derivatives
    **{name: recurrence.evaluate for name, recurrence in RECURRENCES.items()},
}

JUMPS = frozenset({"lt", "le", "eq", "and", "or", "not", "floor", "round"})  # piecewise constant
