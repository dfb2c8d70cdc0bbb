"""The recursion of the ensemble Kalman filter (Evensen 1994).

The N members are advanced by simulating the model. With h[j] and r[j] the mean and variance of a row's observations
given member j, C the members' covariance of x with h, and R the diagonal matrix of the mean of r,

    S = Cov(h) + R = L L',    the row's likelihood is N(y; mean of h, S),    the gain is K = C S^-1.

The `stochastic` update gives each member its own observation (Burgers, van Leeuwen and Evensen 1998):

    x[j] += K (y + e[j] - h[j]),    e[j] ~ N(0, R).

The `square-root` one draws nothing, and gives the members Kalman's covariance exactly (Whitaker and Hamill 2002):

    x[j] += K (y - mean of h) - C L'^-1 (L + sqrt(R))^-1 (h[j] - mean of h).

Both tend to the Kalman filter as N grows if the model is linear and Gaussian, and otherwise stay approximate.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from popfit.engines.flows import FAULT
from popfit.engines.interface import ParticleKernel
from popfit.engines.program import Program, build_program
from popfit.filters.ensemble.moments import is_seen_as_log, observation_moments
from popfit.filters.ensemble.validity import Validity
from popfit.model.distributions import distribution_of
from popfit.model.expr import ZERO
from popfit.model.model import Model, from_logs
from popfit.spec.problem import Series

Update = Literal["stochastic", "square-root"]
LEAST_COUNT_VARIANCE = 1 / (2 * math.pi)  # below which a normal density would give a count a probability above 1


def ensemble_program(model: Model) -> Program:
    """The program that only simulates, and reports the means and then the variances of the observations.

    It has blocks so that each flat state with observables of its own is started apart from the others.
    """
    states_seen = {name: e.names.intersection(model.tracked) for name, e in model.observe.items()}
    seen_with_others = {state for states in states_seen.values() if len(states) > 1 for state in states}
    apart = [
        [state, *(name for name, states in states_seen.items() if state in states)]
        for state in model.flat
        if state not in seen_with_others
    ]
    rest = [name for name in (*model.tracked, *model.observe) if not any(name in block for block in apart)]
    program = build_program(model, [rest, *apart] if len(model.flat) > 1 else (), filtering=False)
    means, variances = zip(*map(observation_moments, model.observe.values()), strict=True)
    return replace(
        program,
        weigh=ZERO,
        blocks=tuple(replace(block, weigh=ZERO) for block in program.blocks),
        report=tuple(from_logs(e, program.logged) for e in (*means, *variances)),
    )


def _anomalies(members: np.ndarray) -> np.ndarray:
    """Each row less its mean, and exactly 0 where it is constant."""
    shifted = members - members[:, :1]
    return np.asarray(shifted - shifted.mean(axis=1, keepdims=True))


class EnsembleKernel:
    """A kernel of the `ensemble_program`, whose members are updated at each row. It filters as a `ParticleKernel` does.

    A member that goes wrong is replaced by a copy of a sound one, and `ess` counts the sound. The filter stops if they
    are under half. At the latest row, `forecast` holds the members before their update, and `origins` which member of
    the row before each came from.
    """

    def __init__(self, inner: ParticleKernel, program: Program, model: Model, series: Series, update: Update) -> None:
        self._inner, self._update, self.particles = inner, update, inner.particles
        self.loglik, self.ess, self.faults = np.zeros((3, len(series)))
        self.block_loglik, self.block_ess = self.loglik[:, None], self.ess[:, None]
        self.validity, self._tracked = Validity(model, program.logged), slice(len(model.tracked))
        self._fault = [k for k, name in enumerate(program.columns) if name == FAULT]
        self._rng = np.random.default_rng(0)
        self.forecast, self.origins = inner.x, np.arange(self.particles)

        as_log = np.array([is_seen_as_log(e) for e in model.observe.values()])
        counts = np.array([distribution_of(e).discrete for e in model.observe.values()])
        self._least_variance = LEAST_COUNT_VARIANCE * counts
        self._y = series.y.copy()
        self._y[: series.given] = np.nan
        self._y[:, as_log] = np.log(self._y[:, as_log])
        self._log_jacobian = -np.nansum(self._y[:, as_log], axis=1)

    @property
    def x(self) -> np.ndarray:
        return self._inner.x

    @x.setter
    def x(self, values: np.ndarray) -> None:
        self._inner.x = values

    def initialise(self, inputs: np.ndarray, seed: int) -> None:
        self._inner.initialise(inputs, seed)
        self._rng = np.random.default_rng([seed, 5])

    def weights(self, block: int = 0) -> np.ndarray:
        return np.full(self.particles, 1 / self.particles)

    def filter(self, first: int, last: int, strict: bool = False, threads: int = 1) -> int:
        with np.errstate(all="ignore"):
            for row in range(first, last):
                self.loglik[row] = self._filter_row(row)
                if self.loglik[row] == -np.inf:
                    return row + 1
        return last

    def _filter_row(self, row: int) -> float:
        """Advances and updates the members, and returns the row's log-likelihood."""
        seen = ~np.isnan(self._y[row])
        means, variances = self._inner.simulate(row, row + 1).reshape(2, len(seen), -1)[:, seen]
        x = self._inner.x
        sound = np.isfinite(x.sum(axis=0) + means.sum(axis=0) + variances.sum(axis=0))
        sound &= (variances >= 0).all(axis=0) & ~x[self._fault].any(axis=0)
        self.ess[row] = count = np.count_nonzero(sound)
        self.faults[row] = self.particles - count if 2 * count < self.particles else 0
        if self.faults[row]:
            return -math.inf
        self.origins = np.arange(self.particles)
        if count < self.particles:
            self.origins[~sound] = self._rng.choice(np.flatnonzero(sound), self.particles - count)
            x, means, variances = x[:, self.origins], means[:, self.origins], variances[:, self.origins]
        self.forecast, loglik = x[self._tracked].copy(), 0.0
        if seen.any():
            error_variances = np.maximum(variances.mean(axis=1), self._least_variance[seen])
            try:
                increments, loglik = self._increments(self._y[row, seen], means, error_variances)
            except np.linalg.LinAlgError:  # an exact observation of what all members agree on
                return -math.inf
            x[self._tracked] += increments
            self.validity.restore(x[self._tracked], self.forecast, self._rng)
        self._inner.x = x
        return loglik + self._log_jacobian[row] if math.isfinite(loglik) else -math.inf

    def _increments(self, y: np.ndarray, means: np.ndarray, error_variances: np.ndarray) -> tuple[np.ndarray, float]:
        """What the observations add to each member, and their log density."""
        degrees, spread = self.particles - 1, _anomalies(means)
        root = np.linalg.cholesky(spread @ spread.T / degrees + np.diag(error_variances))  # L
        whitening, error_sds = np.linalg.inv(root), np.sqrt(error_variances)
        innovation = whitening @ (y - means.mean(axis=1))
        loglik = -(innovation @ innovation + len(y) * math.log(2 * math.pi)) / 2 - np.log(np.diag(root)).sum()

        whitened_gain = _anomalies(self.forecast) @ spread.T @ whitening.T / degrees  # K L
        if self._update == "stochastic":
            errors = error_sds[:, None] * _anomalies(self._rng.standard_normal(spread.shape))
            own = whitening @ (errors - spread)
        else:
            own = -np.linalg.inv(root + np.diag(error_sds)) @ spread
        return whitened_gain @ (innovation[:, None] + own), float(loglik)
