"""Keeps an ensemble's states in their range, since a linear update knows of none.

A state that a normal or Student draw is added to may take any value. Any other is held to what all its members obeyed
before the update: whole numbers are rounded up or down at random, without bias; and a member that crosses 0, or 1 if
none was above it, takes the value of the member that was nearest to that limit.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from popfit.model.distributions import distribution_of
from popfit.model.expr import Expr, fold, log1p, symbol, walk
from popfit.model.model import Model


def _is_unbounded(root: Expr, unbounded: Collection[str]) -> bool:
    """Whether an expression can take either sign, by a normal or Student draw, or by one of the `unbounded` states."""

    def visit(e: Expr, args: list[bool]) -> bool:
        if e.op == "name":
            return e.value in unbounded
        if e.op == "draw":
            return distribution_of(e).name in ("normal", "student_t")
        if e.op in ("add", "sub", "neg", "mul"):
            return any(args)
        return args[0] if e.op == "div" else e.op == "if_else" and any(args[1:])

    return fold([root], visit)[0]


def unbounded_states(model: Model) -> set[str]:
    """The states that may take any real value at every step."""
    found = {state for state in model.equations if _is_unbounded(model.initial[state], ())}
    while more := {s for s, e in model.equations.items() if s not in found and _is_unbounded(e, found)}:
        found |= more
    while fewer := {state for state in found if not _is_unbounded(model.equations[state], found)}:
        found -= fewer
    return found


def _is_share(model: Model, state: str) -> bool:
    """Whether a state is drawn from a beta distribution, or its step takes the log of 1 less it, as a logit does."""
    rest = 1 - symbol(state)
    return any(
        (e.op == "draw" and distribution_of(e).name == "beta")
        or (e.op == "log" and rest in walk(e.args))
        or e is log1p(-symbol(state))
        for e in walk([model.equations[state]])
    )


class Validity:
    """The limits on a model's tracked quantities. Of those that are stored as logs, only a share has a limit."""

    def __init__(self, model: Model, logged: Collection[str]) -> None:
        free = {*unbounded_states(model), *logged}
        self._limited = [k for k, name in enumerate(model.tracked) if name not in free]
        self._may_be_share = np.array([model.tracked[k] in model.equations for k in self._limited], dtype=bool)[:, None]
        self._log_shares = [k for k, name in enumerate(model.tracked) if name in logged and _is_share(model, name)]

    def restore(self, updated: np.ndarray, before: np.ndarray, rng: np.random.Generator) -> None:
        """Brings the (tracked, members) of `updated` back, in place, within the limits that held `before`."""
        for k in self._log_shares:
            if (largest := before[k].max()) <= 0:
                updated[k, updated[k] > 0] = largest
        if not self._limited:
            return
        old, new = before[self._limited], updated[self._limited]
        whole = (old == np.rint(old)).all(axis=1)
        new[whole] = np.floor(new[whole] + rng.random((np.count_nonzero(whole), new.shape[1])))
        least, most = old.min(axis=1, keepdims=True), old.max(axis=1, keepdims=True)
        nearest_zero = np.where(whole[:, None], 0.0, least)
        np.copyto(new, nearest_zero, where=new <= np.where(least >= 0, 0.0, -np.inf))
        is_share = self._may_be_share & (least >= 0) & (most <= 1)
        updated[self._limited] = np.where(is_share & (new > 1), most, new) if is_share.any() else new
