"""The covariances of Laplace's normal distribution, a correction to its means, and its likelihood's exact gradient.

In the notation of sweeps.py, x has the covariance P, so z has S = G P G' + [0; R'] [0; R']' and x' has J S J'. With
C = V J S, half the log determinant changes as the sum over the stages of

    phi = tr(S Hess H) / 2 + tr(C'J) + tr(J S J' Hess o) / 2,    with S and C held fixed.

The mode moves with the parameters too. One more Newton solve allows for that, whatever their number (the adjoint method
of Kristensen and others 2016). It has the slopes of phi as its gradient, and gives changes dz, dl and dx'. Then

    -d log L = sum of d [H + o + phi + dz' grad H + dx'' grad o + dl'F],    with all else held fixed.

dx' is also the first correction to the mode as an estimate of the states' mean (Tierney and Kadane 1986).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from popfit.engines.matrices import dot, symmetric, transposed
from popfit.engines.scan import Arrays
from popfit.filters.laplace.newton import Mode
from popfit.filters.laplace.sweeps import LaneTables, Sweeps


def _tables(lanes: LaneTables, mode: Mode) -> list[np.ndarray]:
    path, policy = mode.path, mode.policy
    return [lanes.records, path.z, path.after, policy.feedback, policy.root, policy.slope, policy.curvature]


class _Local:
    """What one stage's entries of `_tables` give."""

    def __init__(self, sweeps: Sweeps, inputs: np.ndarray, *entries: np.ndarray) -> None:
        record, z, after, self.K, self.R, v, V = entries
        n, expansion = sweeps.n, sweeps.expansion
        row_gradient, row_hessian = expansion.row(inputs, record, after, np.ones_like(z[0]))
        self.V = symmetric(V + row_hessian)
        self.point = (inputs, record, z, v + row_gradient, after)
        self.J = expansion.step(*self.point[:4])[1]
        self.B = self.J[:, n:]
        self.M = self.J[:, :n] + dot(self.B, self.K)

    def covariances(self, P: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """S, C and J S J'."""
        P, K_t, own = symmetric(P), transposed(self.K), dot(transposed(self.R), self.R)
        PK, MP, B_own = dot(P, K_t), dot(self.M, P), dot(self.B, own)
        rows = [np.concatenate([P, PK], axis=1), np.concatenate([transposed(PK), dot(self.K, PK) + own], axis=1)]
        JS = np.concatenate([MP, dot(MP, K_t) + B_own], axis=1)
        of_after = dot(MP, transposed(self.M)) + dot(B_own, transposed(self.B))
        return symmetric(np.concatenate(rows)), dot(self.V, JS), symmetric(of_after)


def variances(sweeps: Sweeps, lanes: LaneTables, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the states before each stage, and after it."""
    n, count = sweeps.n, lanes.inputs.shape[-1]
    (last,), (before,) = sweeps.scan(_variance, [(n, n)])(
        [np.zeros((n, n, count))], [lanes.inputs], _tables(lanes, mode)
    )
    both = np.concatenate([before, last[None]])
    return both[:-1], both[1:]


def _variance(sweeps: Sweeps, P: np.ndarray, *arrays: Any) -> tuple[Arrays, Arrays]:
    return [_Local(sweeps, *arrays).covariances(P)[2]], [P]


def adjoint(sweeps: Sweeps, lanes: LaneTables, mode: Mode, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of each lane's log-likelihood by its inputs, and dx'. `before` is from `variances`."""
    n, m, count = sweeps.n, sweeps.m, lanes.inputs.shape[-1]
    tables, nothing = [before, *_tables(lanes, mode)], np.zeros((n, count))
    _, solved = sweeps.scan(_solve, [(m,), (n,), (n,)], backward=True)([nothing], [lanes.inputs], tables)
    start = [nothing, np.zeros(lanes.inputs.shape)]
    (_, score), (shift,) = sweeps.scan(_score, [(n,)])(start, [lanes.inputs], [mode.policy.step, *solved, *tables])
    return -score, shift


def _solve(sweeps: Sweeps, dv: np.ndarray, inputs: np.ndarray, P: np.ndarray, *entries: Any) -> tuple[Arrays, Arrays]:
    n, local = sweeps.n, _Local(sweeps, inputs, *entries)
    by_z, by_multiplier, by_after = sweeps.expansion.skewness(*local.point, *local.covariances(P))
    dv_after = dv + by_after
    dv_following = dv_after + dot(local.V, by_multiplier)
    dk = -dot(transposed(local.R), dot(local.R, by_z[n:] + dot(transposed(local.B), dv_following)))
    dv_before = by_z[:n] + dot(transposed(local.K), by_z[n:]) + dot(transposed(local.M), dv_following)
    return [dv_before], [dk, by_multiplier, dv_after]


def _score(sweeps: Sweeps, *arrays: Any) -> tuple[Arrays, Arrays]:
    dx, score, inputs, k, dk, by_multiplier, dv_after, P, *entries = arrays
    local = _Local(sweeps, inputs, *entries)
    step = k + dk  # what is left of Newton's own step cancels the rounding error of the multipliers
    dz = np.concatenate([dx, step + dot(local.K, dx)])
    dx_after = dot(local.M, dx) + dot(local.B, step) + by_multiplier
    dl = dv_after + dot(local.V, dx_after)
    (own,) = sweeps.expansion.score(*local.point, *local.covariances(P), dz, dl, dx_after)
    return [dx_after, score + own], [dx_after]
