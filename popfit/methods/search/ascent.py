"""Fisher scoring on a noisy log-likelihood, with more particles as it closes in.

A round measures the gradient g and the information H around the point (design.py). With filters of variance s^2,

    the rise that Newton's step promises    r = g' H^-1 g / 2
    what noise alone would promise          n = s^2 trace(H^-1) / 4.

The step is H^-1 g, shrunk by the share of r that is not noise. Longer and more cautious steps are tried beside it, and
the best is taken. The next axes are the eigenvectors of H, each as long as makes the log-likelihood fall clearly, so
the search learns every parameter's scale and their correlations. Once r is lost in n, the particles are raised.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popfit.filters.particle.system import two_figures
from popfit.methods.search.design import Design, floored, information

# From (points, coordinates), a number of particles, and a label that selects the random numbers, to (points, rows).
RowLogliks = Callable[[np.ndarray, int, str], np.ndarray]
# Takes the filters' mean log-likelihood, each row's variance, and their number of particles.
NoiseLearner = Callable[[float, np.ndarray, int], None]

FIRST_AXIS = 0.1  # on the working scale
LONGEST_AXIS = 0.75  # of a log or a logit; over more, a central difference says little about the slope
AT_CENTRE, AT_TRIAL = 4, 2  # filters
LEAST_CURVATURE = 0.2  # as a share of the wanted one. It bounds a step along a flat axis, and that axis's growth
MOST_LOPSIDED = 0.4
LEAST_SIGNAL = 0.35  # the least share of Newton's step that is tried
LONGEST_STEP, LONGEST_MOVE = 4.0, 1.5  # in axes, and in longest axes
MOST_OVERSHOOT, SHORTENINGS = 2.0, 3  # an axis that is more times too long is shortened, up to so often
GROWTH = 3.0  # of the particles, at most
OPENING = 3  # rounds before the axes have found their lengths, and a level likelihood can be believed
STALLED, NEARBY_ROUNDS = 4, 15  # rounds
PLATEAU = 3.0  # longest axes from home, at which a level coordinate may have run out onto a plateau


class Goal(NamedTuple):
    """When a search is done: after so many level rounds, with filters of this sd or else of this many particles.

    A noisy round can miss a gentle slope. So the rounds with the last number of particles go on, up to thrice as many,
    until noise alone would promise a rise of only `hidden_rise` from all of them together.
    """

    noise: float
    particles: int
    rounds: int
    hidden_rise: float = math.inf


class Round(NamedTuple):
    """What one round saw. `rise` is r and `noise_rise` is n; `gain` is that of the step which it took."""

    design: Design
    rise: float
    noise_rise: float
    gain: float

    @property
    def level(self) -> bool:
        """Whether no rise stands out from the noise."""
        spread = math.sqrt(2 / len(self.design.centre))  # of r / n at the maximum, which is a mean of squares
        return self.rise < self.noise_rise * (2 + spread) + 0.1 and self.gain < 0.5 + self.design.noise


def signal_share(rise: float, noise_rise: float) -> float:
    """The share of r that is not noise, by which Newton's step is shrunk."""
    return max(1 - noise_rise / max(rise, 1e-300), LEAST_SIGNAL)


def expected_gains(
    predicted: np.ndarray, bends: np.ndarray, observed: np.ndarray, error: float | np.ndarray
) -> np.ndarray:
    """Each step's gain, as the precision-weighted mean of the quadratic's prediction and what filters observed.

    `error` is the variance of the observed gains. That of a prediction grows with its quadratic term, in `bends`.
    """
    doubt = (0.7 * bends + 0.1) ** 2
    return np.asarray(predicted + (observed - predicted) * doubt / (doubt + error))


class Ascent:
    """One search. `bounded` marks the coordinates that are logs or logits, and `name` selects its random numbers.

    `axes` are those of an earlier search nearby. `learn` is told what each round saw of the filters' noise.
    """

    def __init__(
        self,
        rows: RowLogliks,
        point: np.ndarray,
        bounded: np.ndarray,
        particles: int,
        name: str,
        axes: np.ndarray | None = None,
        learn: NoiseLearner | None = None,
    ) -> None:
        self.rows, self.point, self.bounded, self.particles, self.name = rows, point, bounded, particles, name
        self.axes = FIRST_AXIS * np.eye(len(point)) if axes is None else axes
        self.rounds: list[Round] = []
        self._learn = learn
        self._opening = OPENING if axes is None else 0
        self._level_rounds = 0  # in a row, with as many particles as the goal wants
        self._last_step, self._calls = np.zeros(len(point)), 0

    @property
    def longest(self) -> np.ndarray:
        """The longest axis along each coordinate."""
        return np.where(self.bounded, LONGEST_AXIS, 2 * np.maximum(np.abs(self.point), 1.0))

    def filters(self, points: np.ndarray) -> np.ndarray:
        """The rows' log-likelihoods at these points, from fresh random numbers."""
        self._calls += 1
        return self.rows(points, self.particles, f"{self.name} {self._calls}")

    def noise_with(self, particles: int) -> float | None:
        """The sd to expect of one filter with so many particles, once there has been a round."""
        if not self.rounds:
            return None
        last = self.rounds[-1].design
        return last.noise * math.sqrt(last.particles / particles)

    def predicted_fall(self, point: np.ndarray) -> float:
        """How much lower the log-likelihood is at another point, by the curvature of the latest rounds."""
        designs = [past.design for past in self.rounds[-OPENING:]]
        offset = np.linalg.solve(designs[-1].axes, point - self.point)
        return float(offset @ information(designs) @ offset / 2)

    def measure(self, axes: np.ndarray, replicates: int = AT_CENTRE) -> Design | None:
        """The design with these axes around the point, shortened where need be. None if the point's filters die."""
        points = self.point + np.vstack([axes.T, -axes.T, np.zeros((replicates, len(axes)))])
        ahead, behind, at_centre = np.split(self.filters(points), np.array([1, 2]) * axes.shape[1])
        if np.isfinite(at_centre).all(axis=1).sum() < 2:
            return None
        design = Design(self.point, axes, at_centre, ahead, behind, self.particles, self.noise_with(self.particles))
        for _ in range(SHORTENINGS):
            too_long = design.overshoot > MOST_OVERSHOOT
            if not too_long.any():
                break
            axes = design.axes / np.where(too_long, np.minimum(design.overshoot, 5.0), 1.0)
            ahead, behind, again = design.ahead.copy(), design.behind.copy(), axes.T[too_long]
            ahead[too_long], behind[too_long] = np.split(self.filters(self.point + np.vstack([again, -again])), 2)
            design = replace(design, axes=axes, ahead=ahead, behind=behind)
        return design

    def pursue(self, goal: Goal) -> bool:
        """Takes one round towards the goal, and says whether it is reached."""
        latest = self._round()
        if latest is None:
            self._level_rounds = 0
            self._raise_particles(GROWTH, goal)
            return False
        if len(self.rounds) <= self._opening or not (latest.level or self._stalled()):
            self._level_rounds = 0
            return False
        excess = (latest.design.noise / goal.noise) ** 2
        if excess > 1.5 and self.particles < goal.particles:
            self._raise_particles(min(excess, GROWTH), goal)
            return False
        self._level_rounds += 1
        first = self.rounds[-self._level_rounds].design
        if latest.design.loglik > first.loglik + 0.3 + 1.2 * latest.design.noise:  # small gains have added up
            self._level_rounds = 1
        alike = [past.noise_rise for past in self.rounds if past.design.particles == self.particles]
        enough = min(np.mean(alike) / goal.hidden_rise, 3 * goal.rounds)
        if self._level_rounds < goal.rounds or len(alike) < enough:
            return False
        visited = [past.design.centre for past in self.rounds[len(self.rounds) - goal.rounds + 1 :]]
        self.point, self._level_rounds = np.mean([*visited, self.point], axis=0), 0  # averages the steps' noise
        return True

    def reach(self, goal: Goal) -> None:
        """Pursues a goal that is near, for a few rounds at most."""
        for turn in range(NEARBY_ROUNDS):
            never_possible = turn > 2 and not self.rounds
            if never_possible or self.pursue(goal):
                return

    def _raise_particles(self, factor: float, goal: Goal) -> None:
        wanted = two_figures(self.particles * factor)
        nearly_all = 1.3 * wanted > goal.particles
        self.particles = max(goal.particles if nearly_all else wanted, self.particles)
        self._level_rounds = 0

    def _stalled(self) -> bool:
        """Whether the latest rounds, with as many particles, have gained nothing whatever they promised."""
        designs = [past.design for past in self.rounds[-STALLED:] if past.design.particles == self.particles]
        logliks = [design.loglik for design in designs]
        return len(designs) == STALLED and np.mean(logliks[2:]) < np.mean(logliks[:2]) + 0.2

    def leave_plateaus(self, home: np.ndarray) -> bool:
        """Brings each coordinate that has run far back towards `home`, while that costs nothing; says if any moved.

        Where a rate is all but 0, say, its log has no slope to follow, even if the maximum is not at 0.
        """
        design, moved = self.rounds[-1].design, False
        shares = np.array([0.0, 0.25, 0.5, 0.7, 0.85, 1.0])
        for k in np.flatnonzero(np.abs(self.point - home) > PLATEAU * np.where(self.bounded, LONGEST_AXIS, 0.4)):
            line = self.point + np.outer(shares, np.eye(len(home))[k] * (home - self.point))
            logliks = self.filters(np.repeat(line, AT_TRIAL, axis=0)).sum(axis=1).reshape(-1, AT_TRIAL).mean(axis=1)
            farthest = np.flatnonzero(logliks >= logliks.max() - 0.1 - design.noise)[-1]
            if farthest and np.isfinite(logliks[farthest]):
                self.point, moved = line[farthest], True
        return moved

    def _round(self) -> Round | None:
        """Measures, and steps. Where the filters die at the point, it goes half way back and gives None."""
        design = self.measure(self.axes)
        if design is None:
            self._halve_last_step()
            return None
        curvature = floored(information([design]), LEAST_CURVATURE * design.wanted)
        inverse = np.linalg.inv(curvature)
        rise = float(design.gradient @ inverse @ design.gradient / 2)
        noise_rise = float(design.noise**2 * np.trace(inverse) / 4)
        step, gain = self._best_step(design, signal_share(rise, noise_rise) * design.gradient, curvature)
        self._last_step, self.point = step, self.point + step
        self.axes = self._next_axes(design, curvature)
        self.rounds.append(Round(design, rise, noise_rise, gain))
        if self._learn is not None:
            self._learn(design.loglik, design.row_variances, design.particles)
        return self.rounds[-1]

    def _halve_last_step(self) -> None:
        self._last_step = self._last_step / 2
        self.point = self.point - self._last_step

    def _best_step(self, design: Design, gradient: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, float]:
        """The best of several steps on the working scale, and its gain, judged by the quadratic and by filters."""
        newton = np.linalg.solve(curvature, gradient)
        cautious = np.linalg.solve(curvature + design.wanted * np.eye(len(gradient)), gradient)
        onward = newton + np.linalg.solve(design.axes, self._last_step)  # follows a ridge that the axes cut across
        steps = np.array([newton, cautious, 2 * newton, onward])
        in_axes = np.linalg.norm(steps, axis=1) / (LONGEST_STEP * math.sqrt(len(gradient)))
        on_working_scale = np.abs(steps @ design.axes.T / self.longest).max(axis=1) / LONGEST_MOVE
        steps /= np.maximum(1.0, np.maximum(in_axes, on_working_scale))[:, None]

        points = np.repeat(self.point + steps @ design.axes.T, AT_TRIAL, axis=0)
        logliks = self.filters(points).sum(axis=1).reshape(len(steps), AT_TRIAL)
        observed = np.maximum(logliks - design.loglik, -1e6).mean(axis=1)
        bends = np.einsum("si,ij,sj->s", steps, curvature, steps) / 2
        predicted = steps @ gradient - bends
        error = design.noise**2 * (1 / AT_TRIAL + 1 / design.replicates)
        gains = expected_gains(predicted, bends, observed, error)
        best = int(gains.argmax())
        if gains[best] < -design.noise / 2:
            return np.zeros(len(gradient)), 0.0
        if observed[best] > max(predicted[best], 0.0) + 1 + 2 * math.sqrt(error):
            return self._lengthened(design, design.axes @ steps[best], float(observed[best]))
        return design.axes @ steps[best], float(gains[best])

    def _lengthened(self, design: Design, step: np.ndarray, gain: float) -> tuple[np.ndarray, float]:
        """The step, doubled while that clearly gains. Far from the maximum, the scores overstate the curvature."""
        while np.abs(2 * step / self.longest).max() < LONGEST_MOVE:
            loglik = self.filters(np.tile(self.point + 2 * step, (AT_TRIAL, 1))).sum(axis=1).mean()
            if not loglik - design.loglik > gain + design.noise:
                break
            step, gain = 2 * step, float(loglik - design.loglik)
        return step, gain

    def _next_axes(self, design: Design, curvature: np.ndarray) -> np.ndarray:
        """The eigenvectors of H, each with the wanted second difference unless that makes it too long or lopsided."""
        relative = curvature / design.wanted
        too_lopsided = np.maximum((design.lopsidedness / MOST_LOPSIDED) ** 2 - np.diag(relative), 0.0)
        to_axes = np.linalg.solve(design.axes, np.diag(self.longest))
        eigenvalues, vectors = np.linalg.eigh(to_axes.T @ (relative + np.diag(too_lopsided)) @ to_axes)
        return np.asarray(self.longest[:, None] * vectors / np.sqrt(np.maximum(eigenvalues, 1.0)))
