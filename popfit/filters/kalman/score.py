"""The derivatives of the Kalman log-likelihood by every entry of the model's matrices, in one pass backwards.

This is reverse-mode differentiation of recursion.py, whose notation it shares, so its cost does not grow with the
parameters. Write x_bar for the derivative by x of the log density of all later values. Back through a step,

    c_bar = a_bar,    Q_bar = P_bar,    T_bar = a_bar a' + 2 P_bar T P + A_bar' A,
    a_bar <- T' a_bar,    P_bar <- T' P_bar T,    A_bar <- A_bar T,

and `_undo_update` goes back through a value. With r and N of the disturbance smoother, a_bar = r and
P_bar = (r r' - N) / 2, so the result is the score of Durbin and Koopman (2012, chapter 7).

A stationary start solves a = T a + c and P = T P T' + Q. So it acts as one step from itself, for which a_bar and P_bar
solve the same equations in T'.
"""

from __future__ import annotations

from typing import Any

from popfit.engines.lanes import Index, Matrix, MatrixAlgebra
from popfit.filters.kalman.recursion import (
    Innovation,
    KalmanData,
    KalmanOutput,
    KalmanState,
    SystemMatrices,
    filter_forwards,
    move,
    stationary_sums,
    symmetric,
    whether_diffuse,
)


def filter_and_score(
    on: MatrixAlgebra, system: SystemMatrices, data: KalmanData, found: KalmanOutput, score: SystemMatrices
) -> None:
    """Filters, and adds the derivatives to the matrices of `score` that are not None.

    `found` must keep the innovations, the state before each step, and the `unknown` of each row's predicted state.
    """
    state = filter_forwards(on, system, data, found)
    assert found.predicted and found.innovations and found.before_step
    a_bar, P_bar, A_bar = (None if x is None else on.zeros(*x.shape[-2:]) for x in state[:3])
    bar = KalmanState(a_bar, P_bar, A_bar, None)
    for row in on.backwards(0, data.rows):
        for diffuse in whether_diffuse(on, None if A_bar is None else found.predicted.unknown[row]):
            for k in on.backwards(0, data.observables):
                at = row, k
                Z = on.where(data.seen[at], system.Z[at], 0.0)  # it need not be defined where there is no value
                innovation = Innovation(*_at(found.innovations, at))
                _undo_update(on, state, bar, Z, innovation, data.counted[at], _at(score[-3:], at), diffuse)
            for step in on.backwards(data.first_step[row], data.first_step[row + 1]):
                for matrix, before in zip(state[:3], _at(found.before_step, step), strict=False):
                    if before is not None:
                        matrix[...] = before
                moves = None if data.moves is None else data.moves[step]
                _undo_step(on, state, bar, system.T[step], moves, _at((score.T, score.c, score.Q), step), diffuse)
    _score_start(on, system, bar, score)


def _at(stacks: tuple[Any, ...], index: Index) -> list[Any]:
    return [None if stack is None else stack[index] for stack in stacks]


def _undo_update(
    on: MatrixAlgebra,
    state: KalmanState,
    bar: KalmanState,
    Z: Matrix,
    innovation: Innovation,
    counted: Matrix,
    score: list[Any],
    diffuse: bool,
) -> None:
    """Takes `bar` back through one value, and as much of the state as the derivatives need."""
    (a, P, A, _), (a_bar, P_bar, A_bar, _) = state, bar
    (v, F, ordinary, M, K, u), (Z_bar, d_bar, H_bar) = innovation, score
    precision = on.where(ordinary, 1.0 / F, 0.0)

    # Through the new a, P and A, and the log density.
    P_bar_K, K_bar = (K.mT @ P_bar).mT, a_bar * v  # P_bar is symmetric, and quicker to read by rows
    if diffuse:
        K_bar = K_bar + 2.0 * (P_bar_K * F - P_bar @ M) - A_bar.mT @ u
    v_bar = K.mT @ a_bar - counted * precision * v
    F_bar = K.mT @ P_bar_K - 0.5 * counted * precision * (1.0 - precision * v * v)

    # Through the gain, which is M / F for an ordinary value and A'u / u'u for a spent one.
    along_gain = K.mT @ K_bar
    F_bar = F_bar - precision * along_gain
    M_bar = precision * K_bar - 2.0 * P_bar_K
    if diffuse:
        A += u * K.mT
        F_diffuse = on.sum_of_squares(u)
        per_F_diffuse = on.where(F_diffuse, 1.0 / F_diffuse, 0.0)
        u_bar = on.where(F_diffuse, per_F_diffuse * (A @ K_bar - 2.0 * along_gain * u) - A_bar @ K, 0.0)
        A_bar += (per_F_diffuse * u) * K_bar.mT + u_bar * Z

    # Through F = Z M + H, M = P Z' and v = y - Z a - d.
    M_bar = M_bar + F_bar * Z.mT
    P_bar += symmetric(M_bar * Z)
    a_bar -= v_bar * Z.mT
    if H_bar is not None:
        H_bar += F_bar
    if d_bar is not None:
        d_bar -= v_bar
    if Z_bar is not None:
        a -= K * v
        P += M * K.mT - K * (K * F - M).mT
        Z_bar += (F_bar * M + P @ M_bar - v_bar * a).mT
        if diffuse:
            Z_bar += u_bar.mT @ A


def _undo_step(
    on: MatrixAlgebra,
    state: KalmanState,
    bar: KalmanState,
    T: Matrix,
    moves: Matrix | None,
    score: list[Any],
    diffuse: bool,
) -> None:
    """Takes `bar` back through one step. `state` is that before it."""
    (a, P, A, _), (a_bar, P_bar, A_bar, _), (T_bar, c_bar, Q_bar) = state, bar, score

    def add(total: Matrix | None, term: Matrix) -> None:
        if total is not None:
            total += term if moves is None else on.where(moves, term, 0.0)

    add(c_bar, a_bar)
    add(Q_bar, P_bar)
    P_bar_T = P_bar @ T
    if T_bar is not None:
        add(T_bar, a_bar * a.mT + 2.0 * (P_bar_T @ P))
        if diffuse:
            add(T_bar, A_bar.mT @ A)
    move(on, a_bar, T.mT @ a_bar, moves)
    move(on, P_bar, symmetric(T.mT @ P_bar_T), moves)
    if diffuse:
        move(on, A_bar, A_bar @ T, moves)


def _score_start(on: MatrixAlgebra, system: SystemMatrices, bar: KalmanState, score: SystemMatrices) -> None:
    if score.a0 is not None:
        score.a0[0] += bar.a
    if score.P0 is not None:
        score.P0[0] += bar.P
    if system.T0 is not None:
        T = system.T0[0]
        start = KalmanState(*stationary_sums(on, T, system.c0[0], system.Q0[0]), None, None)
        a_bar, P_bar = map(on.copy, stationary_sums(on, T.mT, bar.a, bar.P))
        own_score = _at((score.T0, score.c0, score.Q0), 0)
        _undo_step(on, start, KalmanState(a_bar, P_bar, None, None), T, None, own_score, False)
