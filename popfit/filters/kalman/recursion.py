"""The Kalman filter's recursion, one observed value at a time, with an exact diffuse start.

In the notation of Durbin and Koopman (2012, chapters 4 and 5 and section 6.4), the model is

    x' = T x + c + N(0, Q)    at each step,
    y  = Z x + d + N(0, H)    for each observed value, so that Z is a row and H a number.

Given the values so far, x is normal with mean a and variance P. A step predicts

    a <- T a + c,    P <- T P T' + Q.

A value y has the innovation v = y - Z a - d, of variance F = Z P Z' + H. With M = P Z' and the gain K = M / F,

    a <- a + K v,    P <- P - K M',    log density = -(log 2 pi + log F + v^2 / F) / 2.

A flat state adds k A'A to the variance, where k tends to infinity (Koopman 1997). Each row of A is a direction in
which x is unknown, and a step turns it: A <- A T'. If u = A Z' is not zero, y is spent on pinning one direction
down, and has no density. Then

    K = A'u / u'u,    A <- A - u K',    P <- P + K F K' - K M' - M K',

which is the form of P's update that holds for any gain. A is kept in place of A'A because its rounding errors are
then squared: a covariate such as the year still tells a flat slope from a flat level.

These functions serve both engines, by the rules in engines/lanes.py.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from popfit.engines.lanes import Index, Matrix, MatrixAlgebra
from popfit.model.stationary import DOUBLINGS, VANISHED

DIFFUSE_TOLERANCE = 1e-22  # u'u relative to Z Z', above which it is more than rounding
LOG_2PI = math.log(2 * math.pi)


class SystemMatrices(NamedTuple):
    """Something for each of a model's matrices, or None for one that it does not have."""

    a0: Any  # the state at t0
    P0: Any
    A0: Any
    T0: Any  # the step at t0 of the states that start from their stationary distribution, with zeros for the others
    c0: Any
    Q0: Any
    T: Any  # by step
    c: Any
    Q: Any
    Z: Any  # by row and observable
    d: Any
    H: Any


class KalmanData(NamedTuple):
    """The data. Row r is reached by the steps first_step[r]:first_step[r + 1]."""

    rows: Index
    observables: int
    first_step: Any
    moves: Any  # by step: whether a series takes it. None if all take all
    y: Any  # this and the rest by row and observable
    seen: Any
    counted: Any  # whether the value is seen, and is not one that the likelihood is conditional on
    log_jacobian: Any  # from the scale of y to the file's numbers


class KalmanState(NamedTuple):
    """`unknown` counts the directions that are still so. Without flat states it is None, as is A."""

    a: Any
    P: Any
    A: Any
    unknown: Any


class Innovation(NamedTuple):
    """What an update found. A value is `ordinary` unless it is missing or spent, and u is zero unless it is spent."""

    v: Any
    F: Any
    ordinary: Any
    M: Any
    K: Any
    u: Any


class KalmanOutput(NamedTuple):
    """What a pass fills in. It adds to `loglik`, and skips whatever is None."""

    loglik: Any  # by row
    innovations: Innovation | None = None  # by row and observable
    before_step: KalmanState | None = None  # by step
    predicted: KalmanState | None = None  # by row
    filtered: KalmanState | None = None


def filter_forwards(on: MatrixAlgebra, system: SystemMatrices, data: KalmanData, found: KalmanOutput) -> KalmanState:
    """The state after the last row."""
    state = _start(on, system)
    for row in on.forwards(0, data.rows):
        for diffuse in whether_diffuse(on, state.unknown):
            for step in on.forwards(data.first_step[row], data.first_step[row + 1]):
                _keep(state, found.before_step, step)
                moves = None if data.moves is None else data.moves[step]
                _predict(on, state, system.T[step], system.c[step], system.Q[step], moves, diffuse)
            _keep(state, found.predicted, row)
            for k in on.forwards(0, data.observables):
                at = row, k
                innovation = _update(
                    on, state, system.Z[at], system.d[at], system.H[at], data.y[at], data.seen[at], diffuse
                )
                _keep(innovation, found.innovations, at)
                v, F = innovation.v, innovation.F
                log_density = data.log_jacobian[at] - 0.5 * (LOG_2PI + on.log(F) + v * v / F)
                has_density = data.counted[at] * innovation.ordinary if diffuse else data.counted[at]
                found.loglik[row] += on.where(has_density, log_density, 0.0)
            _keep(state, found.filtered, row)
    return state


def whether_diffuse(on: MatrixAlgebra, unknown: Matrix | None) -> Iterable[bool]:
    """A loop of one pass, with whether any direction is unknown."""
    return [False] if unknown is None else on.whether_any(unknown)


def _keep(matrices: tuple[Any, ...], stacks: tuple[Any, ...] | None, at: Index) -> None:
    for matrix, stack in zip(matrices, stacks or (), strict=False):
        if stack is not None and matrix is not None:
            stack[at] = matrix


def _start(on: MatrixAlgebra, system: SystemMatrices) -> KalmanState:
    a, P = on.copy(system.a0[0]), on.copy(system.P0[0])
    if system.T0 is not None:
        mean, variance = stationary_sums(on, system.T0[0], system.c0[0], system.Q0[0])
        a += mean
        P += variance
    if system.A0 is None:
        return KalmanState(a, P, None, None)
    return KalmanState(a, P, on.copy(system.A0[0]), on.copy(on.sum_of_squares(system.A0[0])))


def stationary_sums(on: MatrixAlgebra, T: Matrix, c: Matrix, Q: Matrix) -> tuple[Matrix, Matrix]:
    """The sums over k of T^k c and of T^k Q T'^k, by doubling as in model/stationary.py; NaN unless T^k vanishes."""
    power, mean, variance = on.copy(T), on.copy(c), on.copy(Q)
    size = on.copy(on.sum_of_squares(power))
    unfinished = on.copy(size > 0.0)
    for _ in on.while_any(unfinished, DOUBLINGS):
        mean += power @ mean
        variance += symmetric(power @ variance @ power.mT)
        power[...] = power @ power
        size[...] = on.sum_of_squares(power)
        unfinished[...] = (size > VANISHED**2) * (size < math.inf)
    vanished = size < VANISHED**2
    return on.where(vanished, mean, math.nan), on.copy(on.where(vanished, variance, math.nan))


def symmetric(matrix: Matrix) -> Matrix:
    """The matrix without the asymmetry that rounding leaves, which a growing model would magnify."""
    return matrix if matrix.shape[-1] == 1 else 0.5 * (matrix + matrix.mT)


def move(on: MatrixAlgebra, matrix: Matrix, moved: Matrix, moves: Matrix | None) -> None:
    """Gives the matrix its new value in the series that take this step."""
    matrix[...] = moved if moves is None else on.where(moves, moved, matrix)


def _predict(
    on: MatrixAlgebra, state: KalmanState, T: Matrix, c: Matrix, Q: Matrix, moves: Matrix | None, diffuse: bool
) -> None:
    a, P, A, _ = state
    move(on, a, T @ a + c, moves)
    move(on, P, symmetric(T @ P @ T.mT) + Q, moves)
    if diffuse:
        move(on, A, A @ T.mT, moves)


def _update(
    on: MatrixAlgebra, state: KalmanState, Z: Matrix, d: Matrix, H: Matrix, y: Matrix, seen: Matrix, diffuse: bool
) -> Innovation:
    """Updates the state by one value. A missing one has no gain, and so changes nothing."""
    a, P, A, unknown = state
    v = on.where(seen, y - Z @ a - d, 0.0)
    M = on.where(seen, P @ Z.mT, 0.0)
    F = on.where(seen, Z @ M + H, 1.0)
    K, ordinary, u = M / F, seen, None
    if diffuse:
        u = A @ Z.mT
        F_diffuse = on.sum_of_squares(u)
        spent = seen * (F_diffuse > DIFFUSE_TOLERANCE * on.sum_of_squares(Z))
        K = on.where(spent, A.mT @ u / F_diffuse, K)
        ordinary, u = seen - spent, on.where(spent, u, 0.0)
        P += K * (K * F - M).mT - M * K.mT
        unknown -= spent
        # A is zeroed after the last direction, or a growing model would magnify what rounding left.
        A[...] = on.where(unknown, A - u * K.mT, 0.0)
    else:
        P -= K * M.mT
    a += K * v
    return Innovation(v, F, ordinary, M, K, u)
