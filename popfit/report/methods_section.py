"""A paragraph for the methods section of a paper, with its references. Each method supplies its own sentences."""

from __future__ import annotations

import re
from collections.abc import Iterator

from popfit import __version__, methods
from popfit.errors import listing
from popfit.methods.references import BIBLIOGRAPHY
from popfit.model.distributions import usual_part
from popfit.report.text import number
from popfit.results import Result
from popfit.spec.declaration import base_of, builtin_names
from popfit.spec.load import NO_MODEL
from popfit.spec.problem import Problem

_ENTRY = re.compile(r"^- (?P<text>(?P<author>.+?)(?:,| and| \().*?(?P<year>\d{4})\).*)$", re.MULTILINE)
_ERRORS = {
    "poisson": "Poisson",
    "negbin": "negative binomial",
    "beta_binomial": "beta-binomial",
    "rounded_normal": "rounded normal",
    "student_t": "Student's t",
}
_INTERVALS = {
    "wald": "Wald's, from the curvature at the optimum, on a log or logit scale for bounded quantities",
    "integrated": "from the likelihood integrated over the other parameters (Berger and others 1999)",
    "profile": "profile likelihood intervals (Venzon and Moolgavkar 1988)",
    "bootstrap": "percentile intervals of a parametric bootstrap (Efron and Tibshirani 1993)",
    "posterior": "equal-tailed credible intervals",
}
_NOISY_PROFILE = "Monte Carlo adjusted profile intervals (Ionides and others 2017)"
_DRAWS = {
    "normal": "the normal approximation to the estimates",
    "posterior": "the posterior",
    "bootstrap": "the bootstrap",
    "integrated": "the integrated likelihood",
}


def paragraph(result: Result, problem: Problem) -> str:
    """What was done, in the past tense: the model, the likelihood, the search, the intervals and the software."""
    sentences = [*_model(result, problem), *_inference(result, problem), *_analyses(result)]
    seed = result.run.get("seed", problem.seed)
    return " ".join(
        [*filter(None, sentences), f"All computations used popfit {__version__}, with the random seed {seed}."]
    )


def references(text: str) -> list[str]:
    """The entries of the bibliography that the text cites, in Markdown."""
    return [
        entry["text"]
        for entry in _ENTRY.finditer(BIBLIOGRAPHY)
        if re.search(rf"\b{re.escape(entry['author'])}\b[^();\d]{{0,40}}? \(?{entry['year']}\b", text)
    ]


def priors_used(result: Result, problem: Problem) -> dict[str, str]:
    """Each prior as it was last written. Other methods than the Bayesian ones take only bounds from them."""
    method = methods.METHODS.get(result.method)
    if method is None or not method.bayesian or problem.declaration is None:
        return {}
    free = {base_of(p.name) for p in problem.space.free}
    layers = [(key, entry.value.prior) for key, entries in problem.declaration.parameters.items() for entry in entries]
    return {key: prior for key, prior in layers if prior and base_of(key) in free}


def _and(names: list[str]) -> str:
    return f"{listing(names[:-1], 12)} and {names[-1]}" if 1 < len(names) <= 13 else listing(names, 12)


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def _model(result: Result, problem: Problem) -> Iterator[str]:
    model = problem.model
    series = f" in {len(problem.series):,} series" if len(problem.series) > 1 else ""
    if result.n_obs and result.command != "calibrate":
        apart = ", each of which was fitted on its own" if "each" in result.details else ""
        yield f"The data comprised {_count(result.n_obs, 'observation')}{series}{apart}."
    if model.name == NO_MODEL:
        return
    initial = problem.declaration.sections["initial"] if problem.declaration else {}
    states = list(dict.fromkeys(map(base_of, initial)))
    kind = {
        "step": f"a {'deterministic' if model.deterministic else 'stochastic'} model in discrete time",
        "flows": "a compartmental model in continuous time",
        "ode": "a system of ordinary differential equations",
        "static": "a regression with no hidden state",
    }[model.kind]
    named = model.name.removesuffix(" (extended)")
    if named in builtin_names():
        kind = f"{'an extension of ' * (named != model.name)}popfit's {named} model, {kind}"
    if states:
        kind += f", with the state{'s' * (len(states) > 1)} {_and(states)}"
    if model.dimensions:
        kind += f", indexed by {_and([f'{name} ({len(own)} levels)' for name, own in model.dimensions.items()])}"
    yield f"The model was {kind}."
    if random := model.text.get("random"):
        effects = _and([f"{name} ~ {text}" for name, text in random.items()])
        yield f"It had the random effect{'s' * (len(random) > 1)} {effects}, which the likelihood integrates over."
    method = methods.METHODS.get(result.method)
    is_simulated = result.loglik_se is not None or result.likelihood == "particle" or result.method == "simulation"
    if model.kind == "flows" and is_simulated:
        step = result.details.get("dt_check", {}).get("dt", model.dt)
        euler = f"by Euler-multinomial steps of at most {step:.4g} (Bretó and others 2009)"
        yield f"It was simulated {'exactly (Gillespie 1977)' if model.simulator == 'gillespie' else euler}."
    laws = dict.fromkeys(usual_part(e).value[0] for e in model.observe.values() if e.op == "draw")
    errors = [_ERRORS.get(law, law) for law in laws if not law.startswith("exact")]
    if errors and not (method and method.own_errors):
        wild = any(usual_part(e) is not e for e in model.observe.values())
        yield f"Given the states, the observations were {' or '.join(errors)}{', mixed with outliers' * wild}."


def _inference(result: Result, problem: Problem) -> Iterator[str]:
    method, details = methods.METHODS.get(result.method), result.details
    if method is None or result.command == "check":
        return
    likelihood, search = method.sentences(problem, result)
    if lender := methods.METHODS.get(details.get("filter", "")):  # a sampler may use another method's likelihood
        likelihood = lender.likelihood_sentence
    yield likelihood
    if "particles" in details:
        yield f"It used {_count(details['particles'], 'particle')}."
    if problem.model.flat and result.likelihood != "restricted":
        yield "The initial state had a flat distribution, so the likelihood was conditional on the first observation."
    if result.command == "loglik" or not result.n_params:
        return
    if any(warning.code == "other-fit" for warning in result.warnings):
        yield "The parameters were taken from another fit."
        return
    if priors := [f"{key} ~ {text}" for key, text in priors_used(result, problem).items()]:
        yield f"The prior was {priors[0]}." if len(priors) == 1 else f"The priors were {_and(priors)}."
    yield search
    if (starts := details.get("search", {})).get("starts", 1) > 1:
        agreed = f", and {starts['at_best']} of them reached the best optimum" if "at_best" in starts else ""
        yield f"The search ran from {starts['starts']} starting points{agreed}."
    if "chains" in details and "draws" in result.tables:
        yield f"In all, {len(result.tables['draws']):,} draws were kept from {_count(details['chains'], 'chain')}."
    if result.converged is False:
        yield "The fit did not converge."
    yield from _fixed(result)
    yield from _intervals(result)


def _fixed(result: Result) -> Iterator[str]:
    """A name with labels or series stands once, without its values."""
    held, free = {}, {base_of(name) for name in result.free}
    for name, found in result.parameters.items():
        if found.fixed:
            base = base_of(name)
            held[base] = f"{name} = {number(found.estimate)}" if name == base else base + " (in part)" * (base in free)
    if held:
        yield f"The fixed parameter{'s were' if len(held) > 1 else ' was'} {_and(list(held.values()))}."


def _intervals(result: Result) -> Iterator[str]:
    kinds: dict[str, list[str]] = {}
    for name in result.parameters | result.derived:
        if kind := result.interval_of(name):
            kinds.setdefault(kind, []).append(name)
    for kind, names in kinds.items():
        level = result.details.get("level", 0.95) if kind == result.interval else 0.95
        whose = f" of {_and(names)}" if len(kinds) > 1 else ""
        how = _NOISY_PROFILE if kind == "profile" and result.loglik_se else _INTERVALS.get(kind, kind)
        if result.sse is not None and kind == "wald":
            how = "from the linear approximation at the optimum, with Student's t"
        yield f"The {100 * level:g}% intervals{whose} are {how}."


def _analyses(result: Result) -> Iterator[str]:
    if forecast := result.details.get("forecast"):
        source = _DRAWS.get(forecast["parameter_draws"])
        how = f"with parameters drawn from {source}" if source else "at the estimates"
        yield f"Forecasts came from {forecast['simulations']:,} simulations {how}."
    if "residuals" in result.tables:
        yield "The fit was checked with quantile residuals (Dunn and Smyth 1996)."
    if "comparison" in result.tables:
        yield "Models were ranked by AIC (Burnham and Anderson 2002)."
    if study := result.details.get("calibration"):
        yield f"The method was calibrated on {study['simulations']:,} simulated data sets of each length."
