"""The commands that compute. A spec is a path or a dict; `earlier` is `--from`: a Result, or its folder."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from typing import Literal, Unpack

from popfit.analysis import bootstrap as bootstrapping
from popfit.analysis import compare as comparing
from popfit.analysis import diagnose as diagnosing
from popfit.analysis import forecast as forecasting
from popfit.analysis import simulate as simulating
from popfit.analysis import surface as surfaces
from popfit.analysis.each import fit_each
from popfit.analysis.fitted import require_between, require_filter, require_level, require_model
from popfit.analysis.profile import intervals as profiling
from popfit.analysis.risk import Threshold
from popfit.analysis.states import add_states, add_states_if_possible
from popfit.analysis.step_size.refinement import checked_fit
from popfit.api.fits import obtain_fit, require_estimates, started_from
from popfit.api.options import Options, Stored, as_path
from popfit.api.session import Session
from popfit.errors import InputError
from popfit.methods import choose_method, require_named_model
from popfit.model.elements import as_known, names_meant
from popfit.model.parser import constant
from popfit.parallel import Runner
from popfit.report.files import read_result
from popfit.results import Result
from popfit.spec.load import Source
from popfit.spec.problem import Problem

Thresholds = float | str | Mapping[str, float] | Sequence[float | str]


def at_values(session: Session) -> Problem:
    """The spec with its own values, or with the estimates of the fit that was given."""
    if (earlier := session.earlier[0]) is not None:
        require_estimates(session.problem, earlier)
    return started_from(session.problem, earlier)


def fit(
    spec: Source, *, bootstrap: int = 0, each: bool = False, earlier: Stored | None = None, **options: Unpack[Options]
) -> Result:
    """Estimates, their uncertainty, AIC and decoded states. `each` fits every series on its own."""
    if bootstrap:
        require_between(bootstrapping.FEWEST, 10**6, bootstrap, "--bootstrap")
    session = Session("fit", [spec], [earlier], {"bootstrap": bootstrap, "each": each}, options, apart=each)
    problem = started_from(session.problem, session.earlier[0])
    if each:
        return session.run(lambda runner: fit_each(problem, bootstrap, runner))
    method = choose_method(problem)
    if bootstrap:
        bootstrapping.check_bootstrap(method)

    def work(runner: Runner) -> Result:
        fitted = checked_fit(method, runner, session.earlier[0])
        if bootstrap:
            bootstrapping.add_bootstrap(fitted, bootstrap, runner)
        add_states_if_possible(fitted, runner)
        return fitted.result

    return session.run(work)


def loglik(spec: Source, *, earlier: Stored | None = None, **options: Unpack[Options]) -> Result:
    """The likelihood at the spec's values, with its Monte Carlo error."""
    session = Session("loglik", [spec], [earlier], {}, options)
    method = choose_method(at_values(session))
    return session.run(lambda runner: method.loglik(method.space.values, runner))


def simulate(
    spec: Source,
    *,
    simulations: int = 1,
    states: bool = False,
    skeleton: bool = False,
    process_noise: bool = True,
    earlier: Stored | None = None,
    **options: Unpack[Options],
) -> Result:
    """Simulated data, as the table `simulations`. `skeleton` switches all noise off, and adds the states."""
    require_between(1, 10**7, simulations, "--simulations")
    arguments = {"simulations": simulations, "states": states, "skeleton": skeleton, "process_noise": process_noise}
    session = Session("simulate", [spec], [earlier], arguments, options, needs_data=False)
    require_named_model(problem := at_values(session))
    return session.run(
        lambda runner: simulating.simulate(
            problem, problem.space.values, simulations, states or skeleton, process_noise and not skeleton, not skeleton
        )
    )


def decode(spec: Source, *, earlier: Stored | None = None, **options: Unpack[Options]) -> Result:
    """Predicted, filtered and smoothed states, and local and Viterbi decoding."""
    session = Session("decode", [spec], [earlier], {}, options)
    require_filter(method := choose_method(session.problem))

    def work(runner: Runner) -> Result:
        fitted = obtain_fit(session, method, session.earlier[0], runner)
        add_states(result := fitted.continued("decode"), fitted, runner)
        return result

    return session.run(work)


def profile(
    spec: Source,
    *names: str,
    level: float = 0.95,
    points: int = 24,
    earlier: Stored | None = None,
    **options: Unpack[Options],
) -> Result:
    """Profile likelihood intervals of the named quantities, or of all. `points` is for a noisy likelihood."""
    require_level(level)
    require_between(10, 1000, points, "--points")
    session = Session("profile", [spec], [earlier], {"names": names, "level": level, "points": points}, options)
    roots = profiling.profiled_quantities(method := choose_method(session.problem), names)
    return session.run(
        lambda runner: profiling.profile(
            obtain_fit(session, method, session.earlier[0], runner, maximum=True), roots, level, points, runner
        )
    )


def surface(
    spec: Source,
    first: str,
    second: str,
    *,
    ranges: surfaces.Ranges | None = None,
    points: int | None = None,
    profile: bool = False,
    level: float = 0.95,
    earlier: Stored | None = None,
    **options: Unpack[Options],
) -> Result:
    """The likelihood or sum of squares over two parameters. With `profile` the others are fitted at each point."""
    require_level(level)
    require_between(3, 1000, 3 if points is None else points, "--points")
    names, ranges = (first, second), dict(ranges or {})
    session = Session(
        "surface",
        [spec],
        [earlier],
        {"names": names, "ranges": ranges, "points": points, "profile": profile, "level": level},
        options,
    )
    known = session.problem.space.names
    names = as_known(first, known), as_known(second, known)
    ranges = {as_known(name, known): span for name, span in ranges.items()}
    surfaces.check_surface(method := choose_method(session.problem), names, ranges, profile)
    return session.run(
        lambda runner: surfaces.surface(
            obtain_fit(session, method, session.earlier[0], runner, maximum=True),
            names,
            ranges,
            points,
            profile,
            level,
            runner,
        )
    )


def diagnose(
    spec: Source, *, simulations: int = 200, earlier: Stored | None = None, **options: Unpack[Options]
) -> Result:
    """Residuals and their tests, each row's likelihood, outliers, and the data against simulations."""
    require_between(1, 10**6, simulations, "--simulations")
    session = Session("diagnose", [spec], [earlier], {"simulations": simulations}, options)
    require_model(method := choose_method(session.problem))
    return session.run(
        lambda runner: diagnosing.diagnose(obtain_fit(session, method, session.earlier[0], runner), simulations)
    )


def _thresholds(direction: Literal["below", "above"], given: Thresholds) -> list[Threshold]:
    if isinstance(given, Mapping):
        given = [f"{name}={value}" for name, value in given.items()]
    texts = given if isinstance(given, list | tuple) else [given]
    found = [
        Threshold(direction, name.strip() or None, constant(value))
        for name, _, value in (str(text).rpartition("=") for text in texts)
    ]
    if not all(math.isfinite(threshold.value) for threshold in found):
        raise InputError(f"--{direction} is not a finite number", "Write it as 10, or as NAME=10.")
    return found


def forecast(
    spec: Source,
    ahead: int = 10,
    *,
    below: Thresholds = (),
    above: Thresholds = (),
    simulations: int = 10_000,
    at_estimates: bool = False,
    earlier: Stored | None = None,
    **options: Unpack[Options],
) -> Result:
    """Quantiles of the next rows, and the chance of crossing each threshold: a number, or {quantity: number}."""
    require_between(1, 10**6, ahead, "--ahead")
    require_between(100, 10**7, simulations, "--simulations")
    thresholds = _thresholds("below", below) + _thresholds("above", above)
    session = Session(
        "forecast",
        [spec],
        [earlier],
        {"ahead": ahead, "thresholds": thresholds, "simulations": simulations, "at_estimates": at_estimates},
        options,
    )
    known = [name for name, _ in forecasting.quantities(session.problem.model)]
    thresholds = [
        threshold._replace(quantity=name)
        for threshold in thresholds
        for name in dict.fromkeys(names_meant(threshold.quantity or "", known)) or [threshold.quantity]
    ]
    forecasting.check_forecast(method := choose_method(session.problem), ahead, simulations, thresholds)
    return session.run(
        lambda runner: forecasting.forecast(
            obtain_fit(session, method, session.earlier[0], runner),
            ahead,
            simulations,
            thresholds,
            not at_estimates,
            runner,
        )
    )


def compare(*specs: Source, earlier: Sequence[Stored | None] = (), **options: Unpack[Options]) -> Result:
    """Rank models of the same data, beside baselines, as the table `comparison`. `earlier` has a fit for each spec."""
    if not specs or len(earlier) not in (0, len(specs)):
        raise InputError(
            f"there are {len(specs)} specs and {len(earlier)} fits",
            "Give one spec or more, and --from once for each or not at all.",
        )
    session = Session("compare", specs, earlier or [None] * len(specs), {}, options)
    comparing.check_comparable(methods := {name: choose_method(problem) for name, problem in session.problems.items()})

    def work(runner: Runner) -> Result:
        given = zip(methods.items(), session.earlier, strict=True)
        return comparing.compare(
            {name: obtain_fit(session, method, own, runner, maximum=True) for (name, method), own in given}, runner
        )

    return session.run(work)


def load_result(folder: str | os.PathLike[str]) -> Result:
    """The result that a command wrote to a folder."""
    return read_result(as_path(folder))
