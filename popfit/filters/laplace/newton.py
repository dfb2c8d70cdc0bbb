"""The mode of the latents given the data, by Newton's method with a line search, and Laplace's approximation there:

    log L = -cost(mode) - log det(Hessian of the cost) / 2        (Tierney and Kadane 1986; Skaug and Fournier 2006)

A search starts from the states that the rows suggest. One that fails is tried again from the path with no noise, and
then from fixed random ones. Nothing is kept from one call to the next, so the result is a function of the parameters
alone. Where the Hessian is not positive definite, the step is that of Gauss and Newton.
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import numpy as np

from popfit.filters.laplace.sweeps import LaneTables, Path, Policy, Sweeps

ITERATIONS, SHORTENINGS, SHORTER = 60, 12, 0.25
ARMIJO = 1e-4
# Newton's decrement is the squared distance to the mode, in standard deviations.
AT_MODE, ONE_STEP_AWAY, TRUSTED, AT_KINK = 1e-17, 1e-9, 1e-5, 1e-2
STEEP = 1e4  # a decrement from which longer steps are tried too
SETTLED = 1e-3  # a change of the log determinant. It never settles where the cost falls for ever, as to a count of 0
STARTS = 4
FEW = 4  # once only one lane in so many is left, those go on alone

T = TypeVar("T", LaneTables, Path, Policy)


class Mode(NamedTuple):
    """Where the searches ended. `loglik` is -inf in the lanes that found no mode."""

    loglik: np.ndarray
    path: Path
    policy: Policy

    def put(self, lanes: np.ndarray, other: Mode, others: np.ndarray) -> None:
        """Takes some lanes of another in place of these."""
        for own, theirs in zip(
            (self.loglik, *self.path, *self.policy), (other.loglik, *other.path, *other.policy), strict=True
        ):
            own[..., lanes] = theirs[..., others]


def filled(lanes: np.ndarray, width: int) -> np.ndarray:
    """The numbers of some lanes, with the last repeated up to a multiple of the width."""
    return np.append(lanes, lanes[-1:].repeat(-len(lanes) % width))


def taken(arrays: T, lanes: np.ndarray) -> T:
    return type(arrays)(*(array.take(lanes, axis=-1) for array in arrays))


def start_path(sweeps: Sweeps, lanes: LaneTables, starts: np.ndarray) -> Path:
    """The path of each lane's start. Start 0 follows the rows, 1 has no noise, and the rest come in mirrored pairs."""
    latents = np.zeros((len(lanes.records), sweeps.m, len(starts)))
    for start in range(2, starts.max() + 1):
        noise = np.random.default_rng(start // 2).standard_normal((*latents.shape[:2], 1))
        latents[..., starts == start] = (-1) ** start * noise
    return sweeps.guess(lanes, latents, guided=starts == 0)


def find_mode(sweeps: Sweeps, lanes: LaneTables) -> Mode:
    """The mode from the first start or, where that fails, the highest from the others. Wild rows get two starts."""
    count = lanes.inputs.shape[-1]
    mode = climb(sweeps, lanes, start_path(sweeps, lanes, np.zeros(count, dtype=int)))
    failed = mode.loglik == -np.inf
    for start in range(1, STARTS):
        wanted = np.flatnonzero(failed | (start == 1 and sweeps.stage.has_wild_rows))
        if not wanted.size:
            break
        again = taken(lanes, filled(wanted, sweeps.width))
        other = climb(sweeps, again, start_path(sweeps, again, np.full(again.inputs.shape[-1], start)))
        higher = np.flatnonzero(other.loglik[: len(wanted)] > mode.loglik[wanted] + SETTLED)
        mode.put(wanted[higher], other, higher)
    return mode


def climb(sweeps: Sweeps, lanes: LaneTables, path: Path, iterations: int = ITERATIONS) -> Mode:
    """The modes that Newton's method reaches from these paths. The first step is that of Gauss and Newton."""
    count = len(path.cost)
    policy = sweeps.backward(lanes, path, np.zeros(count))
    path, _ = _line_search(sweeps, lanes, path, policy, np.isfinite(policy.decrement))
    return _iterate(sweeps, lanes, path, np.full(count, np.inf), policy.log_determinant, iterations)


def _iterate(
    sweeps: Sweeps,
    lanes: LaneTables,
    path: Path,
    last_decrement: np.ndarray,
    last_determinant: np.ndarray,
    iterations: int,
) -> Mode:
    """A lane that has ended keeps its path, so every later sweep gives it the same numbers again."""
    count = len(path.cost)
    searching, found, exact = np.isfinite(path.cost), np.zeros(count, dtype=bool), np.ones(count)
    for left in range(iterations, -1, -1):
        policy = sweeps.backward(lanes, path, exact)
        definite = (policy.faults == 0) & (policy.decrement < np.inf)
        near = (policy.decrement < AT_MODE) | (last_decrement < ONE_STEP_AWAY)
        found |= searching & definite & near & (np.abs(policy.log_determinant - last_determinant) < SETTLED)
        searching &= ~found
        remaining = int(np.count_nonzero(searching))
        if not remaining or not left or FEW * max(remaining, sweeps.width) <= count:
            break
        if (searching & ~definite).any():
            policy = sweeps.backward(lanes, path, definite * 1.0)
            searching &= definite | (policy.decrement > ONE_STEP_AWAY)  # or else it is at a saddle
        last_decrement, last_determinant = np.where(definite, policy.decrement, np.inf), policy.log_determinant
        path, stalled = _line_search(sweeps, lanes, path, policy, searching)
        found |= stalled & definite & (policy.decrement < AT_KINK)
        searching &= ~stalled

    loglik = -(path.cost - policy.decrement / 2) - policy.log_determinant / 2
    mode = Mode(np.where(found & np.isfinite(loglik), loglik, -np.inf), path, policy)
    if remaining and left:
        own = np.flatnonzero(searching)
        few = filled(own, sweeps.width)
        rest = (taken(lanes, few), taken(path, few), last_decrement[few], last_determinant[few])
        mode.put(own, _iterate(sweeps, *rest, left), np.arange(len(own)))
    return mode


def _line_search(
    sweeps: Sweeps, lanes: LaneTables, path: Path, policy: Policy, moving: np.ndarray
) -> tuple[Path, np.ndarray]:
    """The paths after steps that meet Armijo's condition, and the lanes in which none does. Those stay as they are."""
    lengths = moving * 1.0
    allowed = path.cost + TRUSTED * (policy.decrement < TRUSTED)  # so small a gain may be lost in rounding
    for shortenings in range(SHORTENINGS + 1):
        trial = sweeps.forward(lanes, path, policy, lengths)
        too_long = moving & ~(trial.cost < allowed - ARMIJO * lengths * policy.decrement)
        if not too_long.any():
            break
        lengths[too_long] *= SHORTER if shortenings < SHORTENINGS else 0.0
    else:
        trial = sweeps.forward(lanes, path, policy, lengths)
    return _lengthened(sweeps, lanes, path, policy, lengths, trial), too_long


def _lengthened(
    sweeps: Sweeps, lanes: LaneTables, path: Path, policy: Policy, lengths: np.ndarray, trial: Path
) -> Path:
    """Far up a wall such as exp(x), Newton's step only takes 1 off x. It is doubled for as long as the cost falls."""
    gain = path.cost - trial.cost
    steep = (lengths == 1) & (policy.decrement > STEEP) & (gain > 0.6 * policy.decrement) & (gain < np.inf)
    while steep.any():
        further = sweeps.forward(lanes, path, policy, lengths * (1 + steep))
        steep &= further.cost < trial.cost
        lengths = lengths * (1 + steep)
        trial = Path(*(np.where(steep, new, old) for new, old in zip(further, trial, strict=True)))
    return trial
