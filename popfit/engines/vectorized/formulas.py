"""Expressions evaluated for a whole table, column by column."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from popfit.model.evaluate import Evaluator
from popfit.model.expr import Expr


class VectorizedFormulas:
    """See `make_formulas`."""

    def __init__(self, names: Sequence[str], roots: Sequence[Expr]) -> None:
        self.names, self._evaluator = tuple(names), Evaluator(roots)

    def __call__(self, table: np.ndarray) -> np.ndarray:
        out = np.empty((*table.shape[:-1], len(self._evaluator.roots)))
        for k, column in enumerate(self._evaluator(dict(zip(self.names, table.T, strict=True)))):
            out.T[k] = column
        return out
