"""The restricted likelihood of a linear-Gaussian model (Patterson and Thompson 1971; Harville 1974).

Some parameters b, the fixed effects, may enter only the mean of the data, and linearly: y ~ N(m + X b, V). The
restricted likelihood is the density of the n - p orthonormal contrasts of y that do not depend on b:

    log L_R = max over b of log L + (p log 2 pi + log |X'X| - log |X' inverse(V) X|) / 2.

This filter adds that correction to log L at every b. Its maximum over all parameters then lies at the restricted
estimates of the variances and at the generalised least squares estimate of b, so the ordinary search serves.

The filter's standardised innovations are L^-1 (y - m - X b), where V = L L'. So moving one effect by a unit changes
them by a column of L^-1 X. Filtering again with V = I gives X itself. Flat states drop out of both alike.

For the gradient, take directions b_k of the effects in which X' inverse(V) X is the identity. The derivative of its log
determinant is then the sum of those of b_k' X' inverse(V) X b_k = 2 log L(0) - log L(b_k) - log L(-b_k), with the b_k
held still. So the filter's own gradient serves, and likewise for X'X.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popfit.engines.interface import EngineName
from popfit.filters.kalman.filter import KalmanFilter
from popfit.filters.kalman.likelihood import BATCH_VALUES, KalmanLikelihood
from popfit.filters.kalman.linear_model import LinearModel
from popfit.filters.kalman.matrices import symbolic_system
from popfit.filters.kalman.passes import InnovationPass
from popfit.filters.kalman.recursion import LOG_2PI
from popfit.model.algebra import affine
from popfit.model.expr import ONE, ZERO, names_in
from popfit.model.model import from_logs
from popfit.spec.problem import Problem

RANK_TOLERANCE = 1e-9  # of a singular value of X, when its columns have length 1


def fixed_effects(problem: Problem, form: LinearModel) -> dict[str, bool]:
    """The free parameters that enter the mean alone, and together linearly. True for one that does so as its log."""
    maps = (form.initial, form.transition, form.observation)
    offsets = [e for part in maps for e in part.offset]
    tables = [table for part in maps for table in (part.matrix, part.variance)]
    others = [e for table in tables for e in np.array(table, dtype=object).flat]
    candidates = names_in(offsets) - names_in(others)
    effects: dict[str, bool] = {}
    for parameter in problem.space.free:
        if parameter.symbol in candidates and parameter.symbol not in effects and not parameter.simplex:
            for as_log in (False, True):
                trial = effects | {parameter.symbol: as_log}
                logs = frozenset(name for name in trial if trial[name])
                if all(affine(from_logs(e, logs), trial) is not None for e in offsets):
                    effects = trial
                    break
    return effects


class _Correction(NamedTuple):
    """What the restricted log-likelihood adds to the full one, for a batch, and the directions b_k in units.

    Those are the columns of (batch, effects, directions), for X'X and for X' inverse(V) X. One that the data cannot see
    is zero.
    """

    loglik: np.ndarray
    plain_directions: np.ndarray
    whitened_directions: np.ndarray


class RestrictedKalmanFilter(KalmanFilter):
    def __init__(self, problem: Problem, engine: EngineName, effects: dict[str, bool]) -> None:
        super().__init__(problem, engine)
        self.effects, space = effects, problem.space
        self._positions = np.array([k for k, p in enumerate(space.parameters) if p.symbol in effects and not p.fixed])
        self._symbols = np.array([space.parameters[k].symbol for k in self._positions])
        self._as_log = np.array([effects[name] for name in self._symbols])
        self._units = np.where(self._as_log, 1.0, np.maximum(np.abs(space.values[self._positions]), 1.0))

    @property
    def _of_zeros(self) -> tuple[KalmanLikelihood, KalmanLikelihood]:
        """The likelihoods of data that are all zero, with V = I and with the model's V."""
        if "of zeros" not in self._prepared:
            groups = [replace(aligned, y=np.zeros(aligned.y.shape)) for aligned in self.together.groups]
            systems = (symbolic_system(form, self.free) for form in (_with_white_noise(self.form), self.form))
            self._prepared["of zeros"] = tuple(KalmanLikelihood(self.engine, each, groups) for each in systems)
        return self._prepared["of zeros"]

    def loglik(self, values: np.ndarray) -> np.ndarray:
        found = super().loglik(values)
        possible = np.isfinite(found)
        if possible.any():
            without_effects = values[possible]
            without_effects[:, self._positions] = 0.0
            distinct, which = np.unique(without_effects, axis=0, return_inverse=True)
            size = max(BATCH_VALUES // (self.problem.n_obs * (len(self._positions) + 1)), 1)
            with np.errstate(all="ignore"):
                parts = [self._correction(distinct[k : k + size]).loglik for k in range(0, len(distinct), size)]
            found[possible] += np.concatenate(parts)[which.ravel()]
        return np.where(np.isfinite(found), found, -np.inf)

    def gradients(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logliks, slopes = super().gradients(values)
        with np.errstate(all="ignore"):
            correction, (plain, whitened) = self._correction(values), self._of_zeros
            by_plain = self._log_determinant_slopes(plain, values, correction.plain_directions)
            by_whitened = self._log_determinant_slopes(whitened, values, correction.whitened_directions)
            logliks, slopes = logliks + correction.loglik, slopes + (by_plain - by_whitened) / 2
        return np.where(np.isfinite(logliks), logliks, -np.inf), slopes

    def _with_effects(self, values: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Each member's values at each row of (1 or batch, points, effects), in units, as one longer batch."""
        points = np.repeat(values[:, None], effects.shape[1], axis=1)
        points[..., self._positions] = np.where(self._as_log, np.exp(effects), effects * self._units)
        return points.reshape(-1, values.shape[1])

    def _correction(self, values: np.ndarray) -> _Correction:
        """It does not depend on the effects."""
        plain, whitened = (self._design(likelihood, values) for likelihood in self._of_zeros)
        usable = np.isfinite(plain).all(axis=(1, 2)) & np.isfinite(whitened).all(axis=(1, 2))
        plain[~usable] = whitened[~usable] = 0.0
        lengths = np.linalg.norm(plain, axis=1, keepdims=True)
        lengths[lengths == 0] = 1.0
        # In a basis of effects for which X'X = I, only |X' inverse(V) X| is left. It omits what the data cannot see.
        _, sizes, directions = np.linalg.svd(plain / lengths, full_matrices=False)
        seen = sizes > RANK_TOLERANCE
        basis = directions.mT * np.where(seen, 1 / sizes, 0.0)[:, None] / lengths.mT
        _, information_roots, rotation = np.linalg.svd(whitened @ basis, full_matrices=False)
        terms = np.where(seen, LOG_2PI / 2 - np.log(information_roots), 0.0)
        whitened_basis = basis @ rotation.mT * np.where(seen, 1 / information_roots, 0.0)[:, None]
        return _Correction(np.where(usable, terms.sum(axis=1), np.nan), basis, whitened_basis)

    def _design(self, likelihood: KalmanLikelihood, values: np.ndarray) -> np.ndarray:
        """L^-1 X as (batch, rows, effects), with each series' rows reduced by QR to one for each of its own."""
        # All the effects at 0, and then each name's in turn at a unit. A series sees only its own copy.
        one_name_each = np.array([np.zeros(len(self._symbols)), *(self._symbols == name for name in self.effects)])
        points, designs = self._with_effects(values, one_name_each[None]), []
        for aligned in likelihood.groups:
            innovations = np.empty((*aligned.y.shape[:2], len(points), len(aligned.series)))
            for part, one_pass in likelihood.passes(InnovationPass, aligned, len(points)):
                one_pass.run(points[part])
                innovations[:, :, part] = np.nan_to_num(one_pass.standardised(), posinf=np.inf, neginf=-np.inf)
            by_point = innovations.reshape(-1, len(values), len(one_name_each), len(aligned.series))
            reduced = np.linalg.qr((by_point[:, :, 1:] - by_point[:, :, :1]).transpose(1, 3, 0, 2), mode="r")
            own_positions = np.column_stack([aligned.positions[name] for name in self.effects])
            to_all_effects = own_positions[..., None] == self._positions
            designs.append((reduced @ to_all_effects).reshape(len(values), -1, len(self._positions)))
        return np.concatenate(designs, axis=1)

    def _log_determinant_slopes(
        self, likelihood: KalmanLikelihood, values: np.ndarray, directions: np.ndarray
    ) -> np.ndarray:
        """The gradient of log |X' inverse(V) X|, from the `directions` in which that matrix is the identity."""
        lengths = np.abs(directions).max(axis=1)[..., None]
        steps = np.nan_to_num(directions.mT / lengths)  # of one unit, which is safe for a log and clear of rounding
        effects = np.concatenate([np.zeros_like(steps[:, :1]), steps, -steps], axis=1)
        slopes = likelihood.gradients(self._with_effects(values, effects))[1].reshape(len(values), -1, values.shape[1])
        at_zero, (forwards, backwards) = slopes[:, :1], np.split(slopes[:, 1:], 2, axis=1)
        found = (lengths**2 * (2 * at_zero - forwards - backwards)).sum(axis=1)
        found[:, self._positions] = 0.0
        return np.asarray(found)


@functools.lru_cache(maxsize=8)
def _with_white_noise(form: LinearModel) -> LinearModel:
    """The form with the same mean, and V = I."""
    no_noise = [[ZERO] * len(form.initial.offset)] * len(form.initial.offset)
    return replace(
        form,
        initial=replace(form.initial, variance=no_noise),
        transition=replace(form.transition, variance=no_noise),
        observation=replace(form.observation, variance=[ONE] * len(form.lognormal)),
    )
