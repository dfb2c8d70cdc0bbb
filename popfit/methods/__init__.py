"""The estimators, one file each, and the choice among them."""

from __future__ import annotations

from popfit.errors import InputError, listing, shorten, suggest
from popfit.methods.base import Method
from popfit.methods.estimators.abc import Abc
from popfit.methods.estimators.enkf import Enkf
from popfit.methods.estimators.grid import GridMethod
from popfit.methods.estimators.growth_rate import GrowthRate
from popfit.methods.estimators.if2 import If2, Particle
from popfit.methods.estimators.kalman import Kalman
from popfit.methods.estimators.laplace import Laplace, LaplaceOrParticles
from popfit.methods.estimators.least_squares import LeastSquares
from popfit.methods.estimators.liu_west import LiuWest
from popfit.methods.estimators.mcmc import Mcmc
from popfit.methods.estimators.nlf import Nlf
from popfit.methods.estimators.pmcmc import Pmcmc
from popfit.methods.estimators.synthetic import Synthetic
from popfit.methods.estimators.trajectory import Trajectory
from popfit.methods.estimators.transition import TransitionMethod
from popfit.methods.filter_choice import exact_choice
from popfit.spec.declaration import builtin_names
from popfit.spec.exactness import check_exact
from popfit.spec.fields import validate
from popfit.spec.load import NO_MODEL
from popfit.spec.problem import Problem
from popfit.spec.support import check_support

_ALL: tuple[type[Method], ...] = (
    Kalman,
    GridMethod,
    TransitionMethod,
    Laplace,
    Particle,
    If2,
    Enkf,
    Trajectory,
    LeastSquares,
    GrowthRate,
    Synthetic,
    Nlf,
    Abc,
    LiuWest,
    Mcmc,
    Pmcmc,
)
METHODS = {method.name: method for method in _ALL}


def objection(method: type[Method], problem: Problem) -> str | None:
    """Why a method cannot serve a problem, if it cannot."""
    if problem.model.name == NO_MODEL and method.needs_model:
        return "the spec names no model"
    plain = problem.model.without_density
    if plain and method.needs_density:
        return f"{plain[0]} is observed with no distribution"
    if problem.model.censored and not method.needs_density:
        return f"{problem.model.censored[0]} has censored values, which only a likelihood can use"
    if len(problem.series) > 1 and not method.joint:
        apart = "" if problem.model.effects else " (`popfit fit --each` fits them one by one)"
        return f"it cannot yet fit several series jointly{apart}"
    return method.objection(problem)


def suitable(problem: Problem) -> list[str]:
    return [name for name, method in METHODS.items() if not objection(method, problem)]


def require_named_model(problem: Problem) -> None:
    if problem.model.name == NO_MODEL:
        raise InputError(
            "the spec names no model",
            f"Add a line such as `model: gompertz`. The built-in models: {listing(builtin_names())}.",
            problem.document.place(),
        )


def _default_method(problem: Problem) -> type[Method]:
    if problem.model.without_density:
        return LeastSquares
    if "blocks" in problem.method:
        return If2
    if exact := exact_choice(problem):
        return METHODS[exact]
    return LaplaceOrParticles if LaplaceOrParticles.takes(problem) else If2


def choose_method(problem: Problem) -> Method:
    """The spec's method with its options checked, and the data checked against what the model can produce."""
    options, place = dict(problem.method), problem.document.place("method", "name")
    name = options.pop("name", "auto")
    if all(method.needs_model for method in METHODS.values() if method.name == name):
        require_named_model(problem)
    if not isinstance(name, str) or name not in ("auto", *METHODS):
        raise InputError(f"there is no method '{shorten(str(name))}'", suggest(str(name), ["auto", *METHODS]), place)
    method = _default_method(problem) if name == "auto" else METHODS[name]
    if method.needs_density:
        check_exact(problem)
    if reason := objection(method, problem):
        others = [other for other in suitable(problem) if METHODS[other].needs_model]
        raise InputError(
            f"the method {method.name} cannot serve this model: {reason}",
            f"These can: {listing(others)}." if others else "",
            place,
        )
    if "blocks" in options and "blocks" not in method.Options.model_fields:
        raise InputError(
            f"the method {name} takes no blocks"
            + ", since their likelihood is biased and would give no true posterior" * method.bayesian,
            "Remove method.blocks, or use `particle` or `if2`.",
            problem.document.place("method", "blocks"),
        )
    checked = validate(method.Options, options, problem.document, "method")
    if method.needs_density:
        check_support(problem)
    return method(problem, checked)
