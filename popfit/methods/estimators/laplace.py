"""Maximum likelihood by Laplace's approximation, which is checked at the estimates; and `auto`'s use of it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import cached_property

import numpy as np

from popfit.engines.interface import EngineName
from popfit.errors import ComputationError, PopfitError
from popfit.filters.base import ExactFilter
from popfit.filters.laplace.check import WANTED_SE, LaplaceCheck, check_laplace
from popfit.filters.laplace.filter import LaplaceFilter
from popfit.filters.laplace.stage import acts_on_draws
from popfit.filters.particle.filter import ParticleFilter
from popfit.filters.particle.system import particle_engine
from popfit.methods.base import Method
from popfit.methods.estimates import values_of
from popfit.methods.estimators.if2 import If2
from popfit.methods.exact.maximum_likelihood import CALLS_A_START, MaximumLikelihood
from popfit.methods.filter_choice import exact_engine, particle_objection
from popfit.methods.search.options import If2Options
from popfit.model.exact import is_exact_measurement
from popfit.model.operations import JUMPS
from popfit.model.volatility import volatilities
from popfit.parallel import Runner
from popfit.results import Result
from popfit.spec.problem import Problem

SHARED_OPTIONS = frozenset({"starts", "intervals"})  # which mean the same to laplace and to if2
KINKS, MANY_STEPS = frozenset({"min", "max", "abs"}), 4
MOST_PROFILES, DRAWS = 40, 1000
SPIKE = 4.0  # Wald standard errors: draws that lie farther off show a peak far narrower than the likelihood's mass
PILOT_PARTICLES, PILOT_RUNS, HOPELESS = 2000, 8, 10.0  # the last is an sd of the pilot's log-likelihood


class Laplace(MaximumLikelihood):
    """Maximum likelihood for continuous states and random effects, by Laplace's approximation, which checks itself."""

    name = "laplace"
    likelihood_sentence = (
        "The hidden states and any random effects were integrated out by Laplace's approximation (Skaug and Fournier "
        "2006), whose error was measured at the estimates by a particle filter (Guarniero and others 2017)."
    )
    default_starts, start_sd, candidates = 4, 0.6, 4

    @cached_property
    def _filters(self) -> dict[EngineName, LaplaceFilter]:
        return {}

    def exact(self, calls: float) -> LaplaceFilter:
        """One for each engine, so that the check and the decoding find the search's own prepared."""
        engine = exact_engine(self.problem, self.name, calls)
        if engine not in self._filters:
            self._filters[engine] = LaplaceFilter(self.problem, engine)
        return self._filters[engine]

    def scored(self, command: str, exact: ExactFilter, values: np.ndarray, loglik: float) -> Result:
        return self.result(command, values, loglik=loglik, likelihood="laplace", details=exact.settings(values))

    def fit(self, runner: Runner, earlier: Result | None = None) -> Result:
        return self._checked(super().fit(runner, earlier), runner)[0]

    def loglik(self, values: np.ndarray, runner: Runner) -> Result:
        return self._checked(super().loglik(values, runner), runner)[0]

    def _checked(self, result: Result, runner: Runner) -> tuple[Result, LaplaceCheck]:
        values = values_of(result, self.space)
        with runner.task("Checking the approximation"):
            laplace = self.exact(self.starts * CALLS_A_START if result.maximised else 1).refined(values)[0]
            check = check_laplace(laplace, values, self._profiles(result, values) if result.maximised else None)
        add_check(result, check, self._instead("if2" if result.maximised else "particle"))
        return result, check

    def _instead(self, method: str) -> str:
        """The method to suggest where the approximation is poor, if any."""
        return "" if particle_objection(self.problem) else method

    def _profiles(self, result: Result, values: np.ndarray) -> dict[str, np.ndarray]:
        """Values about one standard error along each parameter's profile: the mean of the draws that lie there.

        Of very many parameters, the shared ones are taken first.
        """
        space, (draws, source) = self.space, self.parameter_draws(result, DRAWS, 0)
        if source == "none":
            return {}
        points, estimate = space.working(draws, margin=1e-15), space.working(values, margin=1e-15)
        found = {}
        for k in sorted(range(space.size), key=lambda k: space.coordinates[k].series is not None)[:MOST_PROFILES]:
            order = np.argsort(points[:, k])
            sides = [points[ranks[DRAWS // 20 : 3 * DRAWS // 10]].mean(axis=0) for ranks in (order, order[::-1])]
            if np.ptp(points[:, k]) > 0:
                found[space.coordinates[k].name] = max(sides, key=lambda side: abs(side[k] - estimate[k]))
        on_profiles = space.natural(np.reshape([*found.values()], (-1, space.size)))
        return {name: self._with_flanks(result, name, far) for name, far in zip(found, on_profiles, strict=True)}

    def _with_flanks(self, result: Result, name: str, far: np.ndarray) -> np.ndarray:
        """The values `far` and, if the peak is a spike, those one Wald standard error to each side of it.

        Where two modes of the states merge, the approximation has a false spike, whose error is steep only nearby.
        """
        space, values = self.space, values_of(result, self.space)
        se, k = result.parameters[name].se, space.names.index(name)
        if result.covariance is None or not se or not abs(far[k] - values[k]) > SPIKE * se:
            return far
        step = np.zeros(len(values))
        step[space.positions(space.free)] = np.nan_to_num(result.covariance[result.free.index(name)]) / se
        flanks = np.array([values - step, values + step])
        return np.vstack([far, flanks[np.isfinite(space.working(flanks, margin=1e-15)).all(axis=1)]])


def add_check(result: Result, check: LaplaceCheck, instead: str) -> None:
    """Reports a check. `instead` is the method that needs no approximation, if one can serve."""
    remedy = f"Use the method {instead}." if instead else "Particles cannot do better here, so report this error."
    result.details["laplace_check"] = check.details()
    result.warnings += check.warnings(remedy)


def check_posterior(result: Result, laplace: LaplaceFilter, draws: np.ndarray) -> None:
    """Marks a posterior's likelihood as Laplace's, and checks it at the mean and at some draws."""
    problem, result.likelihood = laplace.problem, "laplace"
    centre = draws[-1] if result.loglik is None else values_of(result, problem.space)
    refined, warnings = laplace.refined(centre)
    result.warnings += warnings
    add_check(result, check_laplace(refined, centre, draws=draws), "" if particle_objection(problem) else "pmcmc")


class LaplaceOrParticles(Laplace):
    """What `auto` takes: Laplace's approximation where its check passes, and particles where it does not.

    An error that leaves the estimates as they are is taken off the log-likelihood, which is then the check's own.
    """

    @classmethod
    def takes(cls, problem: Problem) -> bool:
        """Whether `auto` should try it. A spec that sets options of if2's own means that method."""
        has_choice = particle_objection(problem) is None
        wants_if2 = not SHARED_OPTIONS.issuperset(problem.method.keys() & If2Options.model_fields.keys())
        return cls.objection(problem) is None and not (has_choice and (wants_if2 or _is_rough(problem)))

    @property
    def _particles(self) -> If2:
        return If2(self.problem, If2Options.model_validate(self.options.model_dump(include={*SHARED_OPTIONS})))

    def _instead(self, method: str) -> str:
        """None, since a warning is left only where particles cannot do better."""
        return ""

    def behind(self, result: Result) -> Method:
        if result.method == self.name or particle_objection(self.problem):
            return Laplace(self.problem, self.options)
        return self._particles

    def fit(self, runner: Runner, earlier: Result | None = None) -> Result:
        return self._either(
            lambda: MaximumLikelihood.fit(self, runner, earlier), lambda: self._particles.fit(runner, earlier), runner
        )

    def loglik(self, values: np.ndarray, runner: Runner) -> Result:
        return self._either(
            lambda: MaximumLikelihood.loglik(self, values, runner),
            lambda: self._particles.loglik(values, runner),
            runner,
        )

    def _either(self, approximate: Callable[[], Result], by_particles: Callable[[], Result], runner: Runner) -> Result:
        has_choice = particle_objection(self.problem) is None
        try:
            result, check = self._checked(approximate(), runner)
        except ComputationError:
            if not has_choice:
                raise
            return by_particles()
        sound = result.converged is not False and check.error_is_known
        with contextlib.suppress(PopfitError):  # where particles fail too, the approximation stands, with its warning
            if has_choice and not (sound and (check.estimates_hold or self._collapse(result, runner))):
                result = by_particles()
                result.details["laplace_check"] = check.details("replaced")
                return result
        return _corrected(result, check)

    def _collapse(self, result: Result, runner: Runner) -> bool:
        """Whether a plain particle filter is useless at the estimates, so that a slight bias is the lesser evil."""
        pilot = ParticleFilter(self.problem, particle_engine(self.problem, PILOT_PARTICLES, 100), PILOT_PARTICLES)
        return pilot.estimates([values_of(result, self.space)], PILOT_RUNS, 0, runner)[0].sd > HOPELESS


def _is_rough(problem: Problem) -> bool:
    """Whether the states' mode is hard to find, or no guide to their density.

    It is so if a random value scales hidden noise, or meets a jump, or a kink at each of many steps to a row.
    """
    model, observed = problem.model, problem.model.observe.values()
    if volatilities(model, observed) and not any(map(is_exact_measurement, observed)):
        return True
    many_steps = model.dt is not None and MANY_STEPS * model.dt < max(series.spacing for series in problem.series)
    return acts_on_draws(model, JUMPS | KINKS if many_steps else JUMPS)


def _corrected(result: Result, check: LaplaceCheck) -> Result:
    """The result with the check's own log-likelihood, if that is clearly the better one."""
    if check.error_is_known and abs(check.error) > max(WANTED_SE, check.error_se) and result.loglik is not None:
        result.loglik, result.loglik_se, result.likelihood = result.loglik - check.error, check.error_se, "particle"
        result.details["laplace_check"] = check.details("corrected")
        if check.estimates_hold:
            result.warnings = [warning for warning in result.warnings if not warning.code.startswith("laplace-")]
    return result
