"""A loaded spec as one object, on which other algorithms can be built."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from popfit.api.commands import at_values
from popfit.api.options import Options, Settings, Stored
from popfit.api.session import Session
from popfit.errors import InputError, PopfitError, PopfitWarning, listing, shorten, suggest
from popfit.filters.particle.stepping import ParticleSteps
from popfit.filters.particle.system import particle_engine
from popfit.methods import choose_method
from popfit.methods.base import Method
from popfit.methods.bayes.priors import require_priors
from popfit.methods.exact.objective import Loglik
from popfit.methods.filter_choice import particle_objection
from popfit.methods.monte_carlo.simulator import LazySimulator
from popfit.model.exact import is_exact_measurement
from popfit.model.parameters import Space
from popfit.parallel import Runner, stream
from popfit.spec.load import Source
from popfit.spec.problem import Problem, Series

Values: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
Seed: TypeAlias = int | np.random.Generator | None
CALLS = 1000  # that an algorithm is taken to make, which decides the engine


def load_spec(
    spec: Source, *, data: Any = None, set: Settings = (), seed: int | None = None, earlier: Stored | None = None
) -> StateSpaceModel:
    """A spec's model and data. With `earlier`, it starts from that fit's estimates."""
    options: Options = {"data": data, "set": set, "seed": seed}
    session = Session("check", [spec], [earlier], {}, options, needs_data=None)
    for warning in session.problem.warnings:
        session.reporter.warn(warning)
    return StateSpaceModel(at_values(session))


class StateSpaceModel:
    """A model with its data, from `popfit.load_spec`.

    `values` are the free parameters on their natural scale: an array whose last axis follows `parameters`, or a
    mapping from some of their names, with `start` for the rest. Further axes in front make a batch. A `seed` is a
    number or a NumPy generator; without one, calls draw in turn from a stream that the spec's seed fixes.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._space, self._method = problem, problem.space, choose_method(problem)
        self._free = self._space.positions(self._space.free)
        self._rng = stream(problem.seed, "user")
        self._stepper = lru_cache(maxsize=8)(self._make_stepper)
        self._simulator = lru_cache(maxsize=8)(self._make_simulator)

    def __repr__(self) -> str:
        return f"<StateSpaceModel {self._problem.model.name}: {listing(self.parameters) or 'no free parameters'}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return StateSpaceModel, (self._problem,)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters."""
        return tuple(p.name for p in self._space.free)

    @property
    def start(self) -> np.ndarray:
        """Their values in the spec."""
        return self._space.values[self._free]

    @property
    def states(self) -> tuple[str, ...]:
        """The columns of a set of particles. They include counts of flows, stages, lags and random effects."""
        return self._problem.model.tracked

    @property
    def observables(self) -> tuple[str, ...]:
        return tuple(self._problem.model.observe)

    @property
    def series(self) -> tuple[str | None, ...]:
        """The names of the series; `(None,)` if the data have just one."""
        return tuple(series.name for series in self._problem.series)

    def times(self, series: str | None = None) -> np.ndarray:
        """The time of each row."""
        return self._series(series).times.copy()

    def observations(self, series: str | None = None) -> np.ndarray:
        """The data as the model sees them, (rows, observables), with NaN for what is missing or censored."""
        return self._series(series).y.copy()

    def to_working(self, values: Values) -> np.ndarray:
        """The point of the unbounded scale on which searches run. A simplex has one coordinate fewer there."""
        return self._space.working(self._all(values))

    def to_natural(self, points: ArrayLike) -> np.ndarray:
        """The inverse of `to_working`."""
        with np.errstate(all="ignore"):
            return self._space.natural(self._points(points))[..., self._free]

    def log_jacobian(self, points: ArrayLike) -> Any:
        """The log determinant of `to_natural`, which a density on the working scale needs."""
        with np.errstate(all="ignore"):
            return self._without_priors.log_prior(self._points(points))[()]

    def log_prior(self, values: Values) -> Any:
        """The log density of the priors, which is not scaled up where bounds cut them. It is -inf beyond the bounds."""
        if self._space.size:
            require_priors(self._problem, "log_prior")
        found = self._within_bounds(values, lambda points: self._space.log_prior(points) - self.log_jacobian(points))
        return found + self._log_uniform_density

    @property
    def noisy(self) -> bool:
        """Whether `loglik` has Monte Carlo error."""
        return self._likelihood_method.maximises == "noisy"

    def loglik(self, values: Values, seed: Seed = None) -> Any:
        """The log-likelihood, as the spec's method computes it; -inf beyond the bounds, or where it is undefined."""
        if not self.noisy:
            return self._within_bounds(values, self._exact_loglik)
        rng = self._generator(seed)

        def filtered(points: np.ndarray) -> np.ndarray:
            return np.array([self._scorer.loglik(each, _draw_seed(rng)) for each in self._space.natural(points)])

        return self._within_bounds(values, filtered)

    def simulate(
        self, values: Values, simulations: int = 1, seed: Seed = None, series: str | None = None
    ) -> dict[str, np.ndarray]:
        """Each state and observable at the data's times, as (simulations, rows). A batch gets one simulation each."""
        every = self._for_particles(values)
        size = len(every) if every.ndim > 1 else simulations
        if size < 1 or simulations not in (1, size):
            raise InputError(f"{simulations} simulations were asked for", "Give 1 or more, or one set of values each.")
        simulator = self._simulator(self._series(series).name, size, every.ndim > 1).simulator
        with np.errstate(all="ignore"):
            simulated = simulator.run(every, _draw_seed(self._generator(seed)))
        columns = [*simulated.states.transpose(1, 2, 0), *simulated.y.transpose(1, 2, 0)]
        return dict(zip((*self.states, *self.observables), columns, strict=True))

    def initial(self, values: Values, particles: int, seed: Seed = None, series: str | None = None) -> np.ndarray:
        """Draws of the state at t0, as (particles, states). A batch of values gives each particle its own."""
        every, stepper = self._stepping(values, particles, series)
        with np.errstate(all="ignore"):
            return stepper.initial(every, _draw_seed(self._generator(seed)))

    def step(self, values: Values, x: ArrayLike, row: int, seed: Seed = None, series: str | None = None) -> np.ndarray:
        """The particles `x`, simulated from the time of the row before, or from t0, to that of this row."""
        particles = self._particles(x, row, series)
        every, stepper = self._stepping(values, len(particles), series)
        with np.errstate(all="ignore"):
            return stepper.step(every, particles, row, _draw_seed(self._generator(seed)))

    def log_density(self, values: Values, x: ArrayLike, row: int, series: str | None = None) -> np.ndarray:
        """The log density of this row's observations, given each of the particles `x`."""
        if exact := [name for name, e in self._problem.model.observe.items() if is_exact_measurement(e)]:
            raise InputError(f"{exact[0]} is exact, so it has no density given a particle", "Use `loglik`.")
        particles = self._particles(x, row, series)
        every, stepper = self._stepping(values, len(particles), series)
        with np.errstate(all="ignore"):
            return stepper.log_density(every, particles, row)

    @cached_property
    def _log_uniform_density(self) -> float:
        """Of the simplexes that have no priors. For k members that sum to s, the density is (k - 1)! / s^(k - 1)."""
        space, found = self._space, 0.0
        for group in {p.simplex: space.group(p) for p in space.free if p.simplex}.values():
            if all(member.prior is None for member in group):
                found += math.lgamma(len(group)) - (len(group) - 1) * math.log(space.share(group[0]))
        return found

    @cached_property
    def _without_priors(self) -> Space:
        return Space(tuple(replace(p, prior=None) for p in self._space.parameters))

    @cached_property
    def _likelihood_method(self) -> Method:
        """The spec's method if it maximises a likelihood; else its stated `likelihood`, or what `auto` would take.

        It is chosen by name, so that it never hands over to another, as `auto`'s choice may.
        """
        stated = self._problem.method
        for options in (stated, {"name": stated.get("likelihood") or "auto"}):
            method = choose_method(replace(self._problem, method=options))
            if method.maximises and not method.own_errors:
                return choose_method(replace(self._problem, method={**options, "name": method.name}))
        raise InputError("the model has no likelihood", "Give each observable a distribution.")

    @cached_property
    def _objective(self) -> Loglik:
        """The exact or approximate log-likelihood. The method first checks it at `start`, as `popfit loglik` would."""
        method, start = self._likelihood_method, self._space.values
        with contextlib.suppress(PopfitError):  # an impossible start need not be where the likelihood is wanted
            for found in method.loglik(start, Runner()).warnings:
                warnings.warn(f"[{found.code}] At `start`: {found.message}", PopfitWarning, stacklevel=6)
        return method.objective(start, CALLS)

    @cached_property
    def _scorer(self) -> Any:
        return self._likelihood_method.scorer(self._space.values, Runner())

    def _exact_loglik(self, points: np.ndarray) -> np.ndarray:
        if (self._objective.clipped(points) != points).any():
            message = "A noise is too small for the grid, so the likelihood is that of the least which it resolves."
            warnings.warn(f"{message} Raise method.cells.", PopfitWarning, stacklevel=4)
        return self._objective(points)

    def _within_bounds(self, values: Values, function: Callable[[np.ndarray], np.ndarray]) -> Any:
        """A function of (batch, coordinates) at these values, and -inf where they are not allowed."""
        every = self._all(values)
        batch = every.reshape(math.prod(every.shape[:-1]), every.shape[-1])
        found = np.full(len(batch), -np.inf)
        with np.errstate(all="ignore"):
            points = self._space.working(batch, margin=1e-300)
            allowed = np.isclose(self._space.natural(points), batch, atol=1e-12).all(axis=1)
            if allowed.any():
                found[allowed] = function(points[allowed])
        return np.where(np.isnan(found), -np.inf, found).reshape(every.shape[:-1])[()]

    def _all(self, values: Values) -> np.ndarray:
        """With the fixed parameters too."""
        if hasattr(values, "keys"):  # a DataFrame or a Series, as well as a mapping
            named = dict(cast(Mapping[str, ArrayLike], values))
            for name in named.keys() - set(self.parameters):
                raise InputError(f"there is no free parameter '{shorten(str(name))}'", suggest(name, self.parameters))
            columns = [named.get(p.name, p.value) for p in self._space.free]
            values = np.stack(np.broadcast_arrays(*columns), axis=-1) if columns else []
        free = _with_last_axis(values, self.parameters, "values")
        every = np.tile(self._space.values, (*free.shape[:-1], 1))
        every[..., self._free] = free
        return every

    def _points(self, points: ArrayLike) -> np.ndarray:
        return _with_last_axis(points, tuple(p.name for p in self._space.coordinates), "points")

    def _for_particles(self, values: Values) -> np.ndarray:
        if (every := self._all(values)).ndim > 2:
            raise InputError(f"the values have {every.ndim} axes", "Give one set, or one for each particle.")
        return every

    def _particles(self, x: ArrayLike, row: int, series: str | None) -> np.ndarray:
        if not 0 <= row < (rows := len(self._series(series))):
            raise InputError(f"there is no row {row}", f"Rows are numbered from 0 to {rows - 1}.")
        if (particles := _with_last_axis(x, self.states, "particles")).ndim != 2:
            raise InputError(f"the particles have the shape {particles.shape}", "Give (particles, states).")
        return particles

    def _stepping(self, values: Values, size: int, series: str | None) -> tuple[np.ndarray, ParticleSteps]:
        every = self._for_particles(values)
        if size < 1 or (every.ndim > 1 and len(every) != size):
            raise InputError(f"there are {size} particles", "Give 1 or more, and one set of values or one for each.")
        return every, self._stepper(self._series(series).name, size, every.ndim > 1)

    def _make_stepper(self, series: str | None, size: int, varying: bool) -> ParticleSteps:
        if self._problem.model.kind == "ode":
            raise InputError(f"there are no particles to step: {particle_objection(self._problem)}", "Use `simulate`.")
        return ParticleSteps(
            self._problem, self._series(series), size, particle_engine(self._problem, size, CALLS), varying
        )

    def _make_simulator(self, series: str | None, size: int, varying: bool) -> LazySimulator:
        return LazySimulator(self._problem, self._series(series), size, CALLS, varying=varying)

    def _series(self, name: str | None) -> Series:
        if name is None and len(self._problem.series) == 1:
            return self._problem.series[0]
        if name is None:
            raise InputError("the data have several series", f"Give `series`: {listing(map(str, self.series))}.")
        if str(name) not in self.series:
            raise InputError(f"there is no series '{shorten(str(name))}'", suggest(str(name), map(str, self.series)))
        return self._problem.series[self.series.index(str(name))]

    def _generator(self, seed: Seed) -> np.random.Generator:
        return self._rng if seed is None else np.random.default_rng(seed)


def _draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))


def _with_last_axis(given: Any, names: tuple[str, ...], what: str) -> np.ndarray:
    array = np.asarray(given, dtype=float)
    if array.shape[-1:] != (len(names),):
        remedy = f"Their last axis must have {len(names)}: {listing(names)}."
        raise InputError(f"the {what} have the shape {array.shape}", remedy)
    return array
