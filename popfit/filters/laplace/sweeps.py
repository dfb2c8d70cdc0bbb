"""Newton's step for all the latents at once, by differential dynamic programming (Jacobson and Mayne 1970).

Around a path, the least cost of the stages still to come is about v'd + d'V d / 2, for a change d in the states. A
backward sweep first adds the row's cost to v and V. With the notation of expansion.py and l = v, it then has

    q = grad c + J'v,    Q = Hess H + J'V J,    and the best change in u is  k + K d = -Q_uu^-1 (q_u + Q_ux d).

With G = [I; K] and M = J G, the stage before gets  v <- G' grad c + M'v  and  V <- G' (Hess H) G + M'V M.  That is
Joseph's form, which keeps its digits when the observations are far more precise than the process.

This is block elimination of a banded system, so its time is linear in the stages. At the mode the Q_uu are the pivots
of the Hessian of the whole cost, whose log determinant is the sum of theirs (Pantoja 1988). A forward sweep follows the
model itself with u + a k + K d, for a step length a. The feedback K keeps even a chaotic path beside the last one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from popfit.engines.interface import EngineName
from popfit.engines.matrices import dot, each, inverse_root, symmetric, transposed
from popfit.engines.scan import WIDTH, Arrays, Body, Scan, make_scan
from popfit.filters.laplace.expansion import StageExpansion
from popfit.filters.laplace.parts import Family
from popfit.filters.laplace.stage import build_stage

MOST_ODE_STATES = 6  # past which the third derivatives of a Runge-Kutta step take too long to write out
MOST_TRACED = 16  # states and latents, past which matrices are better left to NumPy than written out entry by entry


class LaneTables(NamedTuple):
    """Series at values of the parameters, one in each lane of the last axis."""

    inputs: np.ndarray  # (inputs, lanes)
    records: np.ndarray  # (stages, columns, lanes)


class Path(NamedTuple):
    """A value for every latent, and the states that follow. In a guess they need not follow, and the cost is inf."""

    cost: np.ndarray  # (lanes,)
    z: np.ndarray  # (stages, states + latents, lanes)
    after: np.ndarray  # (stages, states, lanes)


class Policy(NamedTuple):
    """What a backward sweep finds. The first three are sums over the stages, and the others tables."""

    decrement: np.ndarray  # twice the fall in cost that Newton's step predicts
    log_determinant: np.ndarray
    faults: np.ndarray  # pivots that were not positive
    step: np.ndarray  # k
    feedback: np.ndarray  # K
    root: np.ndarray  # R, with R'R the inverse of Q_uu
    slope: np.ndarray  # v at x', without the stage's own row
    curvature: np.ndarray  # V, likewise


class Sweeps:
    """The scans over the stages of one family of parts. Lanes must come in multiples of `width`."""

    def __init__(self, family: Family, engine: EngineName) -> None:
        self.model, self.parts = family
        self.stage = stage = build_stage(self.model)
        self.n, self.m = len(stage.states), len(stage.latents)
        self.expansion = StageExpansion(stage, engine)
        self._engine: EngineName = engine if self.n + self.m <= MOST_TRACED else "numpy"
        self.width = WIDTH if self._engine == "compiled" else 1
        self.has_third_derivatives = self.model.kind != "ode" or self.n <= MOST_ODE_STATES
        self._scans: dict[str, Scan] = {}

    def scan(self, body: Body, outputs: Sequence[tuple[int, ...]], backward: bool = False) -> Scan:
        """The scan of a function that takes these sweeps first."""
        if body.__name__ not in self._scans:
            identity = f"{body.__name__} {self.stage.digest}"
            self._scans[body.__name__] = make_scan(self._engine, body.__get__(self), outputs, identity, backward)
        return self._scans[body.__name__]

    def guess(self, lanes: LaneTables, latents: np.ndarray, guided: np.ndarray) -> Path:
        """The path with these latents. Where it is `guided`, each row then puts the states where its values say."""
        n, count = self.n, lanes.inputs.shape[-1]
        scan = self.scan(_guess, [(n + self.m,), (n,)])
        start, flag = [np.zeros((n, count)), np.zeros(count)], guided * 1.0
        (_, cost), (z, after) = scan(start, [lanes.inputs, flag], [lanes.records, latents])
        return Path(np.where(guided | np.isnan(cost), np.inf, cost), z, after)

    def forward(self, lanes: LaneTables, path: Path, policy: Policy, lengths: np.ndarray) -> Path:
        """The path after a step of these lengths. A length of 0 gives the same path."""
        n, count = self.n, len(lengths)
        scan = self.scan(_forward, [(n + self.m,), (n,)])
        tables = [lanes.records, path.z, policy.step, policy.feedback]
        (_, cost), (z, after) = scan([np.zeros((n, count)), np.zeros(count)], [lanes.inputs, lengths], tables)
        return Path(cost, z, after)

    def backward(self, lanes: LaneTables, path: Path, exact: np.ndarray) -> Policy:
        """Newton's step where `exact` is 1. Where it is 0, that of Gauss and Newton, which leaves out l'F''."""
        n, m, count = self.n, self.m, len(exact)
        scan = self.scan(_backward, [(m,), (m, n), (m, m), (n,), (n, n)], backward=True)
        start = [np.zeros((n, count)), np.zeros((n, n, count)), np.zeros((3, count))]
        (_, _, sums), tables = scan(start, [lanes.inputs, exact], [lanes.records, path.z, path.after])
        return Policy(sums[0], sums[1], sums[2], *tables)


def _guess(sweeps: Sweeps, *arrays: Any) -> tuple[Arrays, Arrays]:
    x, cost, inputs, guided, record, latents = arrays
    z = np.concatenate([x, sweeps.expansion.centres(inputs, record)[0] + latents])
    after, own_cost = sweeps.expansion.advance(inputs, record, z)
    after = each("if_else", guided, sweeps.expansion.guesses(inputs, record, after)[0], after)
    return (after, cost + own_cost), (z, after)


def _forward(sweeps: Sweeps, *arrays: Any) -> tuple[Arrays, Arrays]:
    x, cost, inputs, length, record, old, k, K = arrays
    n = sweeps.n
    z = np.concatenate([x, old[n:] + length * k + dot(K, x - old[:n])])
    after, own_cost = sweeps.expansion.advance(inputs, record, z)
    return (after, cost + own_cost), (z, after)


def _backward(sweeps: Sweeps, *arrays: Any) -> tuple[Arrays, Arrays]:
    v_later, V_later, sums, inputs, exact, record, z, after = arrays
    n = sweeps.n
    row_gradient, row_hessian = sweeps.expansion.row(inputs, record, after, exact)
    v, V = v_later + row_gradient, symmetric(V_later + row_hessian)
    following, J, gradient, H = sweeps.expansion.step(inputs, record, z, exact * v)
    v = v + dot(V, following - after)  # in a guess, the states do not follow from those before

    A, B = J[:, :n], J[:, n:]
    Q_u = H[n:] + dot(dot(transposed(B), V), J)
    R, log_determinant, faults = inverse_root(symmetric(Q_u[:, n:]))
    scaled = dot(R, gradient[n:] + dot(transposed(B), v))
    k = -dot(transposed(R), scaled)
    K = -dot(transposed(R), dot(R, Q_u[:, :n]))

    M, HG = A + dot(B, K), H[:, :n] + dot(H[:, n:], K)
    v_before = gradient[:n] + dot(transposed(K), gradient[n:]) + dot(transposed(M), v)
    V_before = symmetric(HG[:n] + dot(transposed(K), HG[n:]) + dot(transposed(M), dot(V, M)))
    decrement = (scaled * scaled).sum(axis=0)
    sums = np.stack([sums[0] + decrement, sums[1] + log_determinant, sums[2] + faults])
    return (v_before, V_before, sums), (k, K, R, v_later, V_later)
