"""`r: {random: ...}` as hidden states, and a `let` that makes r from them. model/effects.py gives the form."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

from popfit import limits
from popfit.errors import InputError, shorten, suggest
from popfit.model.distributions import without_noise
from popfit.model.effects import standardised
from popfit.model.exact import is_exact
from popfit.model.expr import ZERO, Expr, fold, names_in, rebuild, substitute, symbol, walk
from popfit.model.model import Event, Flow
from popfit.spec.declaration import Entry, Sections, base_of
from popfit.spec.notation.parameters import ParameterEntry

_OF_ESTIMATES = ("value", "start", "fixed", "prior", "guess", "simplex", "per_series")  # keys that rule out `random`


class RandomParameters:
    """Takes the random parameters out of `parameters`, and adds what stands for them to the `sections`.

    `written` has the distribution of each, `layers` all the entries that it had, and `states` the hidden states.
    """

    def __init__(self, parameters: dict[str, list[ParameterEntry]], sections: Sections, moving: str) -> None:
        declared = {name: last for name, entries in parameters.items() if (last := _random_entry(entries))}
        used = _used(sections, declared) if declared else set()
        _check_used(declared, used)
        self.layers = {name: parameters.pop(name) for name in declared}
        self.written = {name: _as_entry(entry) for name, entry in declared.items() if name in used}
        self.states: list[str] = []
        self._sections, self._moving = sections, moving
        self._values: dict[Expr, Expr] = {}  # of each draw, which correlated effects share
        for name, entry in self.written.items():
            sections["let"][name] = entry._replace(value=self._lowered(name, entry))
            count = len(sections["initial"])
            limits.refuse_above(limits.STATES, count, "the number of states", "Use fewer effects.", entry.place)

        typical = {name: without_noise(entry.value) for name, entry in self.written.items()}
        for entries in parameters.values() if typical else ():
            entries[:] = [replace(e, guess=substitute(e.guess, typical)) if e.guess is not None else e for e in entries]

    def _lowered(self, name: str, entry: Entry) -> Expr:
        first = len(self.states)

        def visit(e: Expr, args: list[Expr]) -> Expr:
            if e.op != "draw":
                return rebuild(e, args)
            if e not in self._values:
                earlier = len(self.states) - first
                state = f"{name} (random effect{f' {earlier + 1}' if earlier else ''})"
                start, self._values[e] = standardised(rebuild(e, args), symbol(state))
                self._sections["initial"][state] = entry._replace(value=start)
                unchanged = ZERO if self._moving == "ode" else symbol(state)
                self._sections[self._moving][state] = entry._replace(value=unchanged)
                self.states.append(state)
            return self._values[e]

        return fold([entry.value], visit, lambda e: e.random)[0]


def _as_entry(entry: ParameterEntry) -> Entry:
    return Entry(entry.random, entry.place, written=entry.written)


def _random_entry(entries: list[ParameterEntry]) -> ParameterEntry | None:
    """The entry that makes a parameter random, unless a later one gives it a value, as `r[north]: 0.1` may."""
    found = None
    for entry in entries:
        stated = [key for key in _OF_ESTIMATES if getattr(entry.block, key) is not None]
        bounds = [key for key in ("min", "max") if getattr(entry.block, key) is not None]
        if entry.random is not None:
            _check_entry(entry, stated + bounds)
            found = entry
        elif found is not None and entry.series is not None:
            cause = f"'{entry.written}' is one series' value of {found.written}, which is random"
            raise InputError(cause, "Remove it; or make the parameter `per_series` in place of `random`.", entry.place)
        elif stated:
            found = None
        elif found is not None and bounds:
            _check_entry(replace(found, place=entry.place), bounds)
    return found


def _check_entry(entry: ParameterEntry, other_keys: list[str]) -> None:
    assert entry.random is not None
    base = base_of(entry.written)
    if entry.series is not None:
        cause = f"'{entry.written}' is random, and '{shorten(entry.series)}' is no dimension of the model"
        remedy = f"For a draw in each series write `{entry.written.rpartition('[')[0]}: {{random: ...}}`."
        raise InputError(cause, remedy, entry.place)
    if not entry.random.random or any(map(is_exact, walk([entry.random]))):
        cause = f"{entry.written} is random, and '{shorten(entry.block.random or '')}' is no distribution"
        raise InputError(cause, f"Write it as in `{base}: {{random: normal(mu, omega)}}`.", entry.place)
    for key in other_keys:
        remedy = {
            "min": "Its distribution bounds it: take lognormal or gamma for a positive value, and beta for a share.",
            "prior": "Its distribution is its prior. Give priors to the parameters of that distribution.",
            "per_series": "Keep one: `random` draws each series' value, and `per_series` estimates each freely.",
            "simplex": "Draw free values, and scale them to sum to 1 in a `let`.",
        }.get(key.replace("max", "min"), "It is integrated out. Give values to the parameters of its distribution.")
        raise InputError(f"{entry.written} is random, so it takes no `{key}`", remedy, entry.place)


def _expressions(entries: Iterable[Entry]) -> Iterable[Expr]:
    for value in (entry.value for entry in entries):
        if isinstance(value, Flow):
            yield from (value.rate, value.noise)
        else:
            yield from value.changes.values() if isinstance(value, Event) else [value]


def _used(sections: Sections, declared: Mapping[str, ParameterEntry]) -> set[str]:
    """The names that the model uses, directly or through a `let` or a random parameter."""
    through = sections["let"] | {name: _as_entry(entry) for name, entry in declared.items()}
    entries = [entry for section, own in sections.items() if section != "let" for entry in own.values()]
    found, waiting = set[str](), set(names_in(_expressions(entries)))
    while waiting:
        found.add(name := waiting.pop())
        if name in through:
            waiting |= through[name].value.names - found
    return found


def _check_used(declared: Mapping[str, ParameterEntry], used: set[str]) -> None:
    """As with any parameter, an element that no equation uses is dropped, so long as some other is used."""
    bases = {base_of(name) for name in used}
    for entry in declared.values():
        if (base := base_of(entry.written)) not in bases and not entry.inherited:
            remedy = suggest(base, sorted(bases)) or "Remove it."
            raise InputError(f"the model has no parameter '{shorten(base)}'", remedy, entry.place)
