"""ODEs by SciPy's LSODA (Petzold 1983).

A batch is solved as one system with a banded Jacobian, and split only if that fails.
LSODA begins each segment with its non-stiff method. Started on a stiff system's slow manifold it may never notice
the stiffness, so a solution that exhausts it is carried on by the implicit Radau method.

SciPy cannot be given a limit that changes from step to step, so a segment is first cut into the pieces that the
forcing allows, and each is solved afresh.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from popfit.engines.system import ABSOLUTE_TOLERANCE, MOST_STEPS, System
from popfit.engines.timeline import Timeline
from popfit.model.clock import END, NOW
from popfit.model.evaluate import Evaluator
from popfit.model.expr import INF
from popfit.model.forcing import crosses, march

Slopes = Callable[[float, np.ndarray], np.ndarray]


class VectorizedSolver:
    """See `Solver`."""

    def __init__(self, system: System, timeline: Timeline) -> None:
        self.system, self.timeline, self._derivatives = system, timeline, Evaluator(system.derivatives)
        self._restart, self._limit = Evaluator(system.restart.values()), Evaluator([system.step_limit])
        self._restarted = [system.columns.index(name) for name in system.restart]

    def __call__(self, initial: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        path = np.full((len(self.timeline.steps) + 1, *initial.shape), np.nan)
        path[0], self._stiff = initial, False
        values = dict(zip(self.system.inputs, inputs.T, strict=True))
        atol = np.repeat(ABSOLUTE_TOLERANCE * np.abs(initial).max(axis=1, initial=1e-3), initial.shape[1])
        for k, pieces in enumerate(self._pieces(values)):
            known = values | self.timeline.named(self.timeline.steps[k])
            try:
                path[k + 1] = self._segment(path[k], known, pieces, atol)
            except FloatingPointError:
                if len(initial) == 1:
                    break
                return np.concatenate([self(y[None], p[None]) for y, p in zip(initial, inputs, strict=True)])
        return path[self.timeline.first[1:]].transpose(1, 0, 2)

    def _pieces(self, values: dict[str, Any]) -> list[np.ndarray]:
        """For each segment, a table of its pieces: start, end, and whether the piece only crosses a switch."""
        records = self.timeline.named(self.timeline.steps)
        starts, ends = records["t"], records[END]
        if self.system.step_limit is INF or not len(starts):
            return list(np.column_stack([starts, ends, np.zeros(len(starts))])[:, None])

        def limit(segments: np.ndarray, now: np.ndarray) -> np.ndarray:
            known = values | {name: column[segments, None] for name, column in records.items()}
            return np.asarray(self._limit(known | {NOW: now[:, None]})[0].min(axis=1))

        segment, start, end = march(limit, starts, ends, MOST_STEPS // 5)
        table = np.column_stack([start, end, crosses(start, end, starts[segment], ends[segment])])
        return np.split(table, np.flatnonzero(np.diff(segment)) + 1)

    def _segment(self, before: np.ndarray, known: dict[str, Any], pieces: np.ndarray, atol: np.ndarray) -> np.ndarray:
        """The solution at the segment's end. Raises FloatingPointError if there is none."""
        y = before.copy()
        if self._restarted:
            restarted = self._restart(known | dict(zip(self.system.columns, before.T, strict=True)))
            for k, column in zip(self._restarted, restarted, strict=True):
                y[:, k] = column
        if pieces[-1, 1] < known[END]:
            raise FloatingPointError
        slopes = self._slopes(known, y.shape)
        for start, end, crossing in pieces:
            found: np.ndarray | None
            if crossing:
                found = y.ravel() + (end - start) * slopes(start, y.ravel())
            else:
                found = None if self._stiff else self._lsoda(slopes, y, start, end, atol)
            if found is None and len(y) == 1:
                found, self._stiff = self._radau(slopes, y, start, end, atol), True
            if found is None or not np.isfinite(found).all():
                raise FloatingPointError
            y = found.reshape(y.shape)
        return y

    def _slopes(self, values: dict[str, Any], shape: tuple[int, ...]) -> Slopes:
        def slopes(now: float, flat: np.ndarray) -> np.ndarray:
            values.update(zip(self.system.columns, flat.reshape(shape).T, strict=True))
            values[NOW], found = now, np.empty(shape)
            for k, column in enumerate(self._derivatives(values)):
                found[:, k] = column
            if not np.isfinite(found).all():
                raise FloatingPointError
            return found.ravel()

        return slopes

    def _lsoda(self, slopes: Slopes, y: np.ndarray, start: float, end: float, atol: np.ndarray) -> np.ndarray | None:
        from scipy.integrate import ODEintWarning, odeint

        if not np.isfinite(y).all():
            raise FloatingPointError
        longest = min(self.system.longest_step, end - start)
        options = {"rtol": self.system.tolerance / 10, "atol": atol, "hmax": longest, "mxstep": MOST_STEPS // 10}
        if len(y) > 1:
            options |= dict.fromkeys(("ml", "mu"), y.shape[1] - 1)
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                found, info = odeint(
                    slopes, y.ravel(), [start, end], tcrit=[end], tfirst=True, full_output=True, **options
                )
            except ODEintWarning:
                return None
        if not info["hu"][0] > 0:  # with huge slopes the first step underflows, and LSODA reports success
            raise FloatingPointError
        return np.asarray(found[1])

    def _radau(self, slopes: Slopes, y: np.ndarray, start: float, end: float, atol: np.ndarray) -> np.ndarray | None:
        from scipy.integrate import Radau

        # Its estimate of the error is of order 3 and its steps of order 5, so a looser tolerance gives the same digits.
        options = {"rtol": 100 * self.system.tolerance, "atol": 100 * atol, "max_step": self.system.longest_step}
        with warnings.catch_warnings(action="ignore"):
            try:
                stepper = Radau(slopes, start, y.ravel(), end, **options)
                for _ in range(MOST_STEPS // 100):
                    if stepper.status == "running":
                        stepper.step()
            except ValueError:  # the Jacobian overflowed
                return None
        return np.asarray(stepper.y) if stepper.status == "finished" else None
