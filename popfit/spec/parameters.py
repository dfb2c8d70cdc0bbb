"""From the layers of `parameters` blocks to a Space: bounds, starts, simplexes and each series' own copies."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from popfit.errors import InputError, Place, listing, shorten, suggest
from popfit.model.distributions import distribution_of
from popfit.model.expr import ONE, Expr, names_in, substitute, symbol
from popfit.model.model import Model
from popfit.model.parameters import Parameter, Space
from popfit.model.summaries import evaluate_guess
from popfit.spec.declaration import base_of
from popfit.spec.notation.parameters import ParameterEntry


@dataclass
class _Draft:
    """A parameter while the layers are applied. `stated` is where the spec itself gave the value."""

    parameter: Parameter
    guess: Expr | None = None
    per_series: bool = False
    stated: Place | None = None
    written: str = ""


def build_space(
    declared: Mapping[str, list[ParameterEntry]],
    model: Model,
    derived: Mapping[str, Expr],
    data: Mapping[str | None, Mapping[str, Any]],
    apart: bool = False,
) -> Space:
    """`data` holds, for each series by name, the arrays that a `guess` may summarise. `apart` shares nothing."""
    reported = {name for e in derived.values() for name in e.names if name in declared}
    used = {*model.parameters, *reported}
    _check_used(declared, used, [name for name in data if name is not None])
    drafts = {name: _merge(name, entries, None) for name, entries in declared.items() if name in used}
    informed = _informed(model)
    for name in used - informed:
        drafts[name].parameter = replace(drafts[name].parameter, fixed=True)  # the data say nothing about it

    _check_guesses(declared, {*drafts, *model.observe, "t", "spacing"})
    _check_shared_alike(drafts)

    found: dict[str, Parameter] = {}
    by_series = {series: _guessed(drafts, values) for series, values in data.items()}
    for name, draft in drafts.items():
        if not draft.per_series and not (apart and None not in data):
            guesses = sorted(values[name] for values in by_series.values())
            found[name] = _finished(draft, guesses[len(guesses) // 2])
            continue
        for series in data:
            if series is None:
                cause = f"{draft.written} is per_series, and the data are one series"
                raise InputError(cause, "Set data.series.", draft.parameter.place)
            label = f"{name}[{series}]"
            own = _merge(name, declared[name], series)
            group = own.parameter.simplex and f"{own.parameter.simplex}[{series}]"
            own.parameter = replace(
                own.parameter,
                fixed=own.parameter.fixed or name not in informed,
                name=label,
                series=series,
                simplex=group,
            )
            found[label] = _finished(own, own.parameter.value if own.stated else by_series[series][name])
    for name in drafts:
        for entry in declared[name]:
            if entry.series is not None and f"{name}[{entry.series}]" not in found:
                cause = f"'{entry.written}' is one series' value of a shared parameter"
                raise InputError(cause, f"Add `per_series: true` to {drafts[name].written}.", entry.place)
    return _with_simplexes(Space(tuple(found.values())))


def per_series(derived: Mapping[str, Expr], space: Space, series: Sequence[str | None]) -> dict[str, Expr]:
    """Derived quantities in terms of the Space's names: one for each series where a parameter has one."""
    found = {}
    for name, e in derived.items():
        if e.names <= set(space.names):
            found[name] = e
            continue
        for label in series:
            own = {written: symbol(space.names[k]) for written, k in space.seen_by(label).items()}
            found[f"{name}[{label}]"] = substitute(e, own)
    return found


def _informed(model: Model) -> frozenset[str]:
    """The parameters on which the data can bear: not those that only a tracked quantity uses."""
    roots = [*model.initial.values(), *model.process, *model.observe.values(), *model.accumulate.values()]
    roots += [e for event in model.events for e in event.changes.values()]
    return names_in(roots).intersection(model.parameters)


def _check_used(declared: Mapping[str, list[ParameterEntry]], used: set[str], series: list[str]) -> None:
    """An element that no equation uses is dropped, so long as some other element of its name is used."""
    bases = {base_of(declared[name][0].written) if name in declared else name for name in used}
    for entries in declared.values():
        base = base_of(entries[-1].written)
        if base not in bases and not entries[-1].inherited:
            remedy = suggest(base, sorted(bases)) or "Remove it."
            raise InputError(f"the model has no parameter '{shorten(base)}'", remedy, entries[-1].place)
        for entry in entries:
            if entry.series is not None and entry.series not in series:
                remedy = suggest(entry.series, series) or "Set data.series, or declare it under model.dimensions."
                raise InputError(f"there is no series '{shorten(entry.series)}'", remedy, entry.place)


def _check_guesses(declared: Mapping[str, list[ParameterEntry]], known: set[str]) -> None:
    """An inherited guess may name what an extension has removed, and then the default start serves."""
    for entry in (entry for entries in declared.values() for entry in entries):
        if entry.guess is not None and not entry.inherited and (strangers := sorted(entry.guess.names - known)):
            cause = f"unknown name '{shorten(strangers[0])}' in the guess for {entry.written}"
            raise InputError(cause, suggest(strangers[0], sorted(known)), entry.place)


def _check_shared_alike(drafts: Mapping[str, _Draft]) -> None:
    separate: dict[str, bool] = {}
    for draft in drafts.values():
        group = draft.parameter.simplex
        if group and separate.setdefault(group, draft.per_series) != draft.per_series:
            cause = f"only some members of the simplex '{group}' are per_series"
            raise InputError(cause, "Make all of them per_series, or none.", draft.parameter.place)


def _merge(name: str, entries: Sequence[ParameterEntry], series: str | None) -> _Draft:
    """The entries for all series, and then those for this one."""
    draft = _Draft(Parameter(name, name, math.nan), written=entries[0].written)
    for entry in entries:
        if entry.series not in (None, series):
            continue
        block, place = entry.block, entry.place
        changes: dict[str, Any] = {"low": block.min, "high": block.max, "simplex": entry.simplex, "place": place}
        changes["value"] = entry.value
        if block.start is not None or block.prior is not None:
            changes["fixed"] = False
        if isinstance(entry.fixed, bool):
            changes["fixed"] = entry.fixed
        elif entry.fixed is not None:
            changes |= {"fixed": True, "value": entry.fixed}
        if entry.prior is not None:
            changes["prior"] = _prior(entry.written, entry.prior, block.prior or "", place)
        draft.parameter = replace(draft.parameter, **{key: new for key, new in changes.items() if new is not None})
        if changes["value"] is not None:
            draft.guess, draft.stated = None, None if entry.inherited else place
        if entry.guess is not None:
            draft.guess, draft.stated = entry.guess, None
        if block.per_series is not None:
            draft.per_series = block.per_series
    draft.parameter = _bounded(draft.parameter)
    return draft


def _prior(name: str, prior: Expr, text: str, place: Place) -> Expr:
    if prior.op != "draw" or prior.names or any(arg.random for arg in prior.args) or distribution_of(prior).discrete:
        remedy = "Write a continuous distribution with numbers for arguments, such as uniform(0, 1)."
        raise InputError(f"the prior of {name} is '{shorten(text)}'", remedy, place)
    distribution = distribution_of(prior)
    if distribution.valid(*prior.args) is not ONE or not _is_proper(prior):
        remedy = f"Check the arguments of {distribution.name}({', '.join(distribution.arguments)})."
        raise InputError(f"the prior of {name}, {shorten(text)}, is not a distribution", remedy, place)
    return prior


def _is_proper(prior: Expr) -> bool:
    distribution = distribution_of(prior)
    centre, spread = distribution.centre(*prior.args).value, distribution.spread(*prior.args).value
    return math.isfinite(centre) and 0 < spread < math.inf


def _bounded(p: Parameter) -> Parameter:
    low, high = p.low, p.high
    if p.prior is not None and not p.fixed:
        support = distribution_of(p.prior).support(*p.prior.args)
        low, high = max(low, support[0].value), min(high, support[1].value)
    if p.simplex:
        if low > 0 or high < 1:
            raise InputError(f"{p.name} is in a simplex, which takes no other bounds", "Remove them.", p.place)
        low, high = 0.0, 1.0
    if not low < high:
        remedy = "Make min smaller than max, within the prior's support; or use `fixed`."
        raise InputError(f"{p.name} has no room between {low:g} and {high:g}", remedy, p.place)
    return replace(p, low=low, high=high)


def _guessed(drafts: Mapping[str, _Draft], data: Mapping[str, Any]) -> dict[str, float]:
    """Each parameter's value for one series. A guess may use other parameters, so those are settled first."""
    waiting = {name: d.guess for name, d in drafts.items() if d.guess is not None and not d.parameter.fixed}
    values = {name: _inside(draft, draft.parameter.value) for name, draft in drafts.items()}
    while waiting:
        name = next((name for name, guess in waiting.items() if guess.names.isdisjoint(waiting)), next(iter(waiting)))
        guess, p = evaluate_guess(waiting.pop(name), {**data, **values}), drafts[name].parameter
        if math.isfinite(guess) and guess not in (p.low, p.high):
            values[name] = _inside(drafts[name], guess)
    return values


def _inside(draft: _Draft, value: float) -> float:
    """A default or a guess gives way to the user's bounds and prior."""
    p = draft.parameter
    if draft.stated or p.fixed or p.low < value < p.high:
        return value
    if p.prior is not None and p.low < (centre := distribution_of(p.prior).centre(*p.prior.args).value) < p.high:
        return float(centre)
    if math.isfinite(p.high - p.low):
        return (p.low + p.high) / 2
    if math.isnan(value):
        return value
    return p.low + 0.1 * (abs(p.low) or 1) if value <= p.low else p.high - 0.1 * (abs(p.high) or 1)


def _finished(draft: _Draft, value: float) -> Parameter:
    p = draft.parameter
    if not math.isfinite(value):
        example = f"{p.symbol}: {{fixed: 1000}}" if p.fixed else f"{p.symbol}: {{start: 1}}"
        raise InputError(
            f"the parameter {p.name} needs a value", f"Add it under `parameters`, as in `{example}`.", p.place
        )
    if not (p.low <= value <= p.high or (p.simplex and value >= 0)):
        cause = f"{p.name} is {value:g}, outside its bounds of {p.low:g} to {p.high:g}"
        raise InputError(cause, "Change the value, or its min, max or prior.", draft.stated or p.place)
    return replace(p, value=value)


def _with_simplexes(space: Space) -> Space:
    """Members are given as proportions, and scaled to sum to 1. Fixed members keep their value if others can give."""
    parameters = list(space.parameters)
    for group in dict.fromkeys(p.simplex for p in parameters if p.simplex):
        members = [p for p in parameters if p.simplex == group]
        free, held = space.group(members[0]), sum(p.value for p in members)
        if len(members) < 2:
            raise InputError(
                f"the simplex '{group}' has one member", "Give the others the same `simplex`.", members[0].place
            )
        if not sum(p.value for p in free or members) > 0 or (free and space.share(free[0]) <= 0):
            cause = f"the simplex '{group}' ({listing(p.name for p in members)}) cannot be scaled to sum to 1"
            raise InputError(
                cause, "Keep the fixed members' sum below 1, and start the others above 0.", members[0].place
            )
        if not free:
            parameters = [replace(p, value=p.value / held) if p.simplex == group else p for p in parameters]
    return Space(tuple(parameters)).normalised()
