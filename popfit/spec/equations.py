"""From an expansion to a Model: write out the `let` names, and check what refers to what."""

from __future__ import annotations

import graphlib
from collections.abc import Iterable, Mapping
from dataclasses import replace

from popfit.errors import InputError, listing, near_miss, shorten, suggest
from popfit.model.effects import Effects
from popfit.model.expr import ZERO, Expr, names_in, substitute, symbol
from popfit.model.laws import as_draw
from popfit.model.lowering import lowered
from popfit.model.model import Event, Flow, Kind, Model
from popfit.spec.declaration import Entry, base_of
from popfit.spec.effects import with_conditional_starts
from popfit.spec.notation.dimensions import with_shape
from popfit.spec.notation.expansion import Expansion
from popfit.spec.notation.joint import join_multinomials
from popfit.spec.notation.written import as_written

TIME = frozenset({"t", "dt"})


def written_out(parsed: Mapping[str, Expr], entries: Mapping[str, Entry], section: str) -> dict[str, Expr]:
    """Entries that refer to each other, in any order, with those references replaced."""
    try:
        graph = {name: sorted(used for used in e.names if used in parsed) for name, e in parsed.items()}
        order = list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        circle = [entries[name] for name in error.args[1][::-1]]
        cause = f"circular definition in `{section}`: {shorten(' needs '.join(each.written for each in circle), 200)}"
        raise InputError(cause, "Define one of them without the others.", circle[0].place) from None
    done: dict[str, Expr] = {}
    for name in order:
        done[name] = substitute(parsed[name], {used: done[used] for used in graph[name]})
    return {name: done[name] for name in parsed}


class Equations:
    """Builds the Model. `lets` has every `let` and tracked quantity, written out."""

    def __init__(self, expansion: Expansion) -> None:
        self.expansion, self.declaration, self.sections = expansion, expansion.declaration, expansion.sections
        self.vocabulary = expansion.vocabulary
        self.kind = self._kind()
        self._check_states()
        self.parameters = [
            name for name, entries in expansion.parameters.items() if any(each.series is None for each in entries)
        ]
        self.counts = {*self.sections["flows"], *self.sections["accumulate"]}  # sums over a reporting window
        self.named = self.sections["track"] | self.sections["let"]
        self.known = {*self.sections["initial"], *self.parameters, *self.named, *self.counts, *TIME}
        self.columns = self._columns()
        self.known.update(self.columns)
        # An inherited `let` may be left over, with its parameters removed, after an extension.
        for entry in expansion.random.written.values():
            self.check_names(entry.value, entry, "parameters")
        needed = {name: e for name, e in self.named.items() if not e.inherited or e.value.names <= self.known}
        for name, entry in needed.items():
            self.check_names(entry.value, entry, "let" if name in self.sections["let"] else "track")
        self.left_over = self.named.keys() - needed.keys()
        self.lets = written_out({name: entry.value for name, entry in needed.items()}, self.named, "let")

    def model(self) -> Model:
        effects = self._effects()
        initial = self._initial()
        moving = "ode" if self.kind == "ode" else "step"
        equations = {
            state: self._continuous(self.sections[moving][state], moving)
            for state in initial
            if state in self.sections[moving]
        }
        flows = tuple(map(self._flow, self.sections["flows"].values()))
        accumulate = {name: self._continuous(e, "accumulate") for name, e in self.sections["accumulate"].items()}
        events = tuple(map(self._event, self.sections["events"].values()))
        observe = {name: self._observation(name, entry) for name, entry in self.sections["observe"].items()}
        observe = join_multinomials(observe, self.sections["observe"])
        if not observe:
            remedy = "Add `observe:` with a line such as `y: poisson(N)`."
            raise InputError("the model observes nothing", remedy, self.declaration.place)
        track = self._track(observe.values())
        roots = [*initial.values(), *equations.values(), *observe.values(), *accumulate.values(), *track.values()]
        roots += [e for flow in flows for e in (flow.rate, flow.noise)]
        roots += [e for event in events for e in event.changes.values()]
        used = names_in([*roots, *effects.values.values()])
        parameters = tuple(name for name in self.parameters if name in used)
        model = Model(
            name=self.declaration.name,
            kind=self.kind,
            initial=initial,
            observe=observe,
            equations=equations,
            flows=flows,
            flat=tuple(self.expansion.flat),
            parameters=parameters,
            covariates=tuple(column for column in self.columns if column in used),
            dt=self.declaration.dt,
            simulator=self.declaration.simulator,
            starts_at_first_row=self.declaration.starts_at_first_row,
            text=as_written(self.expansion, len(parameters)),
            places={(s, name): entry.place for s, entries in self.sections.items() for name, entry in entries.items()},
            accumulate=accumulate,
            events=events,
            track=track,
            stationary=tuple(self.expansion.stationary),
            lags=dict(self.expansion.lags),
            dimensions={name: dimension.labels for name, dimension in self.expansion.dimensions.items()},
            elements=dict(self.vocabulary.elements),
            hidden=frozenset(self.expansion.hidden),
            order=tuple(self.expansion.order),
            effects=effects,
        )
        return with_conditional_starts(lowered(model))

    def _effects(self) -> Effects:
        """A distribution may use parameters, covariates and other random effects: nothing that changes in time."""
        random = self.expansion.random
        changing = {*self.sections["initial"], *self.counts, *TIME}.difference(random.states)
        distributions = {}
        for name, entry in random.written.items():
            distributions[name] = e = self._written_out(entry.value, entry, "parameters")
            noisy = [used for used in entry.value.names if used in self.lets and self.lets[used].random]
            for used in sorted([*(e.names & changing), *noisy]):
                cause = f"the distribution of {entry.written} uses {self._base(used)}, which changes from step to step"
                remedy = "An effect is drawn once, from parameters, tables and columns that are constant in a series."
                raise InputError(cause, remedy, entry.place)
        return Effects(tuple(random.states), distributions, {name: self.lets[name] for name in random.written})

    def derived(self) -> dict[str, Expr]:
        """An inherited quantity whose parameters an extension has removed is left out.

        One that depends on a random effect is in terms of that effect's states and covariates too.
        """
        entries, parameters = self.sections["derived"], set(self.parameters)
        random = self.expansion.random
        of_effects = names_in(self.lets[name] for name in random.written)
        parsed = {name: substitute(entry.value, self.lets) for name, entry in entries.items()}
        found = {}
        for name, e in written_out(parsed, entries, "derived").items():
            known = parameters if e.names.isdisjoint(random.states) else parameters | of_effects
            strangers, (_, place, inherited, written) = sorted(e.names - known), entries[name]
            taken = name in parameters or name in random.written
            if inherited and (strangers or taken):
                continue
            if taken:
                raise InputError(f"'{written}' is both a parameter and a derived quantity", "Rename one.", place)
            if e.random or (strangers and strangers[0] in self.known):
                cause = f"derived.{written} depends on {self._base(strangers[0]) if strangers else 'a random draw'}"
                raise InputError(cause, "A derived quantity is a function of the parameters alone.", place)
            if strangers:
                self._refuse_bare(strangers[0], entries[name], "derived")
                remedy = suggest(strangers[0], dict.fromkeys(map(self._base, self.parameters)))
                raise InputError(f"unknown name '{strangers[0]}'", remedy, place)
            found[name] = e
        return found

    def _base(self, name: str) -> str:
        """What the user called the quantity that an expanded name belongs to."""
        for section in ("initial", "flows"):
            if name in self.sections[section]:
                return base_of(self.sections[section][name].written)
        return self.vocabulary.elements[name].base if name in self.vocabulary.elements else name

    def _columns(self) -> list[str]:
        """The names that the data offer and the model does not define. The engines' own names start with @."""
        taken = self.known | self.vocabulary.shapes.keys()
        plain = [column for column in self.expansion.columns if column not in taken and not column.startswith("@")]
        indexed = [name for name, each in self.vocabulary.elements.items() if each.base in self.vocabulary.covariates]
        return list(dict.fromkeys([*plain, *indexed]))

    def _kind(self) -> Kind:
        declared = self.declaration.sections
        kinds: list[Kind] = [kind for kind in ("flows", "step", "ode") if declared[kind]]
        if "ode" in kinds[1:]:
            place = next(iter(declared["ode"].values())).place
            raise InputError(f"the model has both `{kinds[-2]}` and `ode`", "Keep one of them.", place)
        if self.declaration.simulator == "gillespie":
            if "flows" not in kinds:
                raise InputError("`simulator` applies only to `flows`", "Remove it.", self.declaration.place)
            for section in ("step", "accumulate"):
                for entry in declared[section].values():
                    cause = f"`{section}` acts at every step, and Gillespie's method takes no steps"
                    raise InputError(cause, "Use `simulator: euler`.", entry.place)
        for entry in declared["accumulate"].values() if not kinds else ():
            raise InputError("`accumulate` needs a model with states", "Add `step`, `flows` or `ode`.", entry.place)
        return kinds[0] if kinds else "static"

    def _check_states(self) -> None:
        """Every state has an initial value, and either an equation or a flow. Some labels may have no flow."""
        initial = {base_of(entry.written): entry for entry in self.sections["initial"].values()}
        stepped = {base_of(each.written): each for each in (self.sections["step"] | self.sections["ode"]).values()}
        ends = {
            base_of(end.strip()): entry
            for entry in self.declaration.sections["flows"].values()
            if entry.value is not None
            for end in (entry.value.source, *(entry.value.to or ()))
            if end
        }
        moved = stepped | ends
        for state, entry in moved.items():
            if state not in initial:
                close = near_miss(state, [name for name in initial if name not in moved or self.kind == "flows"])
                remedy = f"Did you mean '{close}'? Else add it to `initial`." if close else "Add it to `initial`."
                raise InputError(f"the state '{shorten(state)}' has no initial value", remedy, entry.place)
            if state in stepped and state in ends:
                remedy = "Give a compartment flows, or an equation, and not both."
                raise InputError(f"the state '{state}' is both in `step` and in a flow", remedy, stepped[state].place)
        for state, entry in initial.items():
            if state not in moved:
                section = "step" if self.kind == "static" else self.kind
                remedy = f"Add it to `{section}`, or make it a parameter."
                raise InputError(f"the state '{state}' has no equation", remedy, entry.place)

    def _refuse_bare(self, name: str, entry: Entry, section: str) -> None:
        """Refuse an indexed name that has no indices, or a dimension that is not one of the entry's."""
        if shape := self.vocabulary.shapes.get(name) or self.vocabulary.covariates.get(name):
            remedy = f"Write {with_shape(name, shape)}, or sum over it as in sum({name}[j] for j in {shape[0].name})."
            remedy = remedy if len(shape) == 1 else f"Write {with_shape(name, shape)}, or sum over its labels."
            raise InputError(f"{name} lacks its index in {section}.{entry.written}", remedy, entry.place)
        if name in self.expansion.dimensions:
            cause = f"the index '{name}' has no value in {section}.{entry.written}"
            raise InputError(cause, f"Add [{name}] to the key, or use the name that it gives the index.", entry.place)

    def check_names(self, e: Expr, entry: Entry, section: str) -> None:
        for stranger in sorted(e.names - self.known):
            self._refuse_bare(stranger, entry, section)
            close = near_miss(stranger, {*map(self._base, self.known), *self.vocabulary.tables})
            remedy = "give it a value under `parameters`."
            remedy = (
                f"Did you mean '{close}'? If it is a new parameter, {remedy}"
                if close
                else f"If it is a parameter, {remedy}"
            )
            raise InputError(f"unknown name '{shorten(stranger)}' in {section}.{entry.written}", remedy, entry.place)

    def _written_out(self, parsed: Expr, entry: Entry, section: str) -> Expr:
        self.check_names(parsed, entry, section)
        e = substitute(parsed, self.lets)
        for name in sorted(e.names & self.left_over):
            self.check_names(self.named[name].value, self.named[name], "let")
        if section not in ("observe", "track") and (counts := sorted(e.names & self.counts)):
            role = "accumulator" if counts[0] in self.sections["accumulate"] else "flow"
            remedy = "Its name is its count in a reporting window, which only `observe` and `track` can use."
            cause = f"{section}.{entry.written} uses the {role} '{self._base(counts[0])}'"
            raise InputError(cause, remedy, entry.place)
        return e

    def _initial(self) -> dict[str, Expr]:
        entries = self.sections["initial"]
        unknown = dict.fromkeys(self.expansion.flat, "flat") | dict.fromkeys(self.expansion.stationary, "stationary")
        for state, word in unknown.items() if self.kind != "step" else ():
            if word == "stationary" and state in self.sections["step"]:
                continue
            key, base = entries[state].written, base_of(entries[state].written)
            start = f"{base}_0{key.removeprefix(base)}"
            remedy = f"Estimate it instead: write `{key}: {start}` and add {start} to `parameters`."
            raise InputError(f"`{word}` is for `step` models", remedy, entries[state].place)
        past = self.expansion.hidden if self.expansion.lags else ()
        parsed = {
            state: self._written_out(entry.value, entry, "history" if state in past else "initial")
            for state, entry in entries.items()
        }
        for state, e in parsed.items():
            if needed := sorted(unknown.keys() & e.names):
                word, bases = unknown[needed[0]], dict.fromkeys(map(self._base, needed))
                cause = f"initial.{entries[state].written} depends on {listing(bases)}, which is {word}"
                raise InputError(cause, f"Make it {word} too, or give it a value of its own.", entries[state].place)
        return written_out(parsed, entries, "initial")

    def _continuous(self, entry: Entry, section: str, parsed: Expr | None = None) -> Expr:
        """An expression that may be random, except in an `ode`."""
        e = self._written_out(entry.value if parsed is None else parsed, entry, section)
        if self.kind == "ode" and e.random:
            remedy = "An `ode` is deterministic: use `step` or `flows`."
            raise InputError(f"{section}.{entry.written} is random", remedy, entry.place)
        return e

    def _flow(self, entry: Entry) -> Flow:
        flow, place, _, written = entry
        rate, noise = (self._written_out(e, entry, "flows") for e in (flow.rate, flow.noise))
        if self.declaration.simulator == "gillespie":
            if noise is not ZERO or rate.random:
                cause = f"the flow '{written}' has a noisy rate, which the Gillespie simulator cannot follow"
                raise InputError(cause, "Use `simulator: euler`.", place)
            if not TIME.isdisjoint(rate.names):
                cause = (
                    f"the rate of '{written}' varies with time, and Gillespie's method needs it constant between events"
                )
                remedy = "Use `simulator: euler`, or a covariate with `interpolate: constant`."
                raise InputError(cause, remedy, place)
        return replace(flow, rate=rate, noise=noise)

    def _event(self, entry: Entry) -> Event:
        changes = {state: self._continuous(entry, "events", e) for state, e in entry.value.changes.items()}
        return replace(entry.value, changes=changes)

    def _track(self, observations: Iterable[Expr]) -> dict[str, Expr]:
        """What the user tracks, the total of each staged compartment, and that of each observed exit from one."""
        found = {}
        for name, entry in self.sections["track"].items():
            if entry.inherited and name in self.left_over:
                continue
            found[name] = self._written_out(symbol(name), entry, "track")
            if found[name].random:
                remedy = "A tracked quantity is a function of the states. Make the random part a state."
                raise InputError(f"track.{entry.written} is random", remedy, entry.place)
        seen = names_in(observations)
        for name in self.expansion.order:
            if name in self.sections["let"] and name not in found and self.lets[name].names <= seen:
                found[name] = self.lets[name]
        return found

    def _observation(self, name: str, entry: Entry) -> Expr:
        e = self._written_out(entry.value, entry, "observe")
        if not e.random:
            return e
        noisy = [self._base(used) for used in entry.value.names if used in self.lets and self.lets[used].random]
        if noisy:
            remedy = "Make it a state, or write the distribution in `observe` itself."
            raise InputError(f"observe.{entry.written} uses the random `let` '{min(noisy)}'", remedy, entry.place)
        drawn = as_draw(e, f"observe.{name}")
        if drawn is None:
            remedy = "Write one distribution with no draws inside it, such as negbin(mean=rho * I, size=k)."
            raise InputError(f"observe.{entry.written} has no density that popfit can work out", remedy, entry.place)
        return drawn
