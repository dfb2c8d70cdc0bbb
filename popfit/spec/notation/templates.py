"""From a parsed template to one element's plain expression: indices resolved, sums written out, tables looked up."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

from popfit import limits
from popfit.errors import InputError, shorten, suggest
from popfit.model.expr import ONE, ZERO, Expr, apply, if_else, node, number, pairwise, rebuild, walk
from popfit.spec.notation.clock import Clock
from popfit.spec.notation.dimensions import Dimension, Index, Scope
from popfit.spec.notation.indices import ABSENT, Indices, absent
from popfit.spec.notation.joint import JointDraws
from popfit.spec.notation.lags import Lags
from popfit.spec.notation.names import Vocabulary

_COMPARISONS = ("eq", "lt", "le")
_COMBINE = {"sum": "add", "mean": "add", "product": "mul", "min": "min", "max": "max"}


class Templates:
    """Instantiates templates, and counts the operations that it has written out.

    With no `clock`, whatever depends on the data's times gets a stand-in, and `needs_clock` is set.
    """

    def __init__(
        self, vocabulary: Vocabulary, clock: Clock | None, lags: Lags, constant: Callable[[Expr], Expr]
    ) -> None:
        self.vocabulary, self.clock, self.lags = vocabulary, clock, lags
        self.constant = constant  # writes out the `let` names in an expression that must come to a number
        self.needs_clock = False
        self.notes: dict[str, None] = {}
        self.operations = 0
        self.copies = 1  # how many times the template in hand will be instantiated, at least
        self._plans: dict[Expr, list[Expr]] = {}
        self.indices = Indices(vocabulary, self.value, constant)
        self.joint = JointDraws(vocabulary, self.value)
        self._special: dict[str, Callable[[Expr, Scope, str], Expr]] = {
            "correlated": self.joint.correlated,
            "multinomial": self.joint.multinomial,
            "element": self.indices.element,
            "over": self._reduction,
            "lag": self._lag,
            "weekday": self._calendar,
            "month": self._calendar,
            "date": self._date,
            "text": self._text,
        }

    def instance(self, template: Expr, scope: Scope, tag: str) -> Expr:
        """`tag` tells this element's draws from those of the others."""
        found = self.value(template, scope, tag)
        for name in sorted(name for name in found.names if name.startswith(ABSENT)):
            cause, _, remedy = name.removeprefix(ABSENT).partition("\n")
            raise InputError(cause, remedy)
        return found

    def value(self, template: Expr, scope: Scope, tag: str) -> Expr:
        if template not in self._plans:
            self._plans[template] = list(walk([template], self._is_plain))
        done: dict[Expr, Expr] = {}
        for e in self._plans[template]:
            if e.op in self._special:
                done[e] = self._special[e.op](e, scope, tag)
            elif e.op == "name":
                done[e] = self._name(e, scope)
            elif e.args:
                self.operations += 1
                plain = self._is_plain(e)
                done[e] = _rebuilt(e, [done[arg] for arg in e.args], tag) if plain else self._comparison(e, scope, tag)
            else:
                done[e] = e
        self.refuse_many(self.operations + self.indices.operations)
        return done[template]

    def refuse_many(self, operations: float) -> None:
        what = "the number of operations in the model"
        limits.refuse_above(
            limits.MODEL_OPERATIONS, operations, what, "Simplify the model, or thin it with a table's zeros."
        )

    def _is_plain(self, e: Expr) -> bool:
        compares_words = e.op in _COMPARISONS and all(arg.op in ("name", "text") for arg in e.args)
        return e.op not in self._special and not compares_words

    def _name(self, e: Expr, scope: Scope) -> Expr:
        if e.value in scope:
            if e.value in self.vocabulary.shapes:
                cause = f"'{e.value}' is both an index and a name that the model defines"
                raise InputError(cause, f"Call the index something else, as in `j in {scope[e.value].dimension.name}`.")
            return number(scope[e.value].value)
        table = self.vocabulary.tables.get(e.value)
        return number(table.nonzero.get((), 0)) if table and not table.shape else e

    def _comparison(self, e: Expr, scope: Scope, tag: str) -> Expr:
        """An index is compared with a label, or with another index, by their order in its dimension."""
        indices = [scope.get(arg.value) if arg.op == "name" else None for arg in e.args]
        dimension = next((index.dimension for index in indices if index), None)
        if dimension is not None:
            words = [index.label if index else arg.value for index, arg in zip(indices, e.args, strict=True)]
            positions = [dimension.positions.get(word) for word in words]
            if None not in positions and not (dimension.numeric and e.op != "eq"):
                return apply(e.op, *(float(position or 0) for position in positions))
            if all(indices) and e.op == "eq":
                return ZERO
            stranger = e.args[positions.index(None)] if None in positions else None
            if stranger is not None and (stranger.op == "text" or (e.op == "eq" and not dimension.numeric)):
                raise dimension.unknown(stranger.value)
            if None not in positions:
                return apply(e.op, *(dimension.values[position or 0] for position in positions))
        return rebuild(e, [self.value(arg, scope, tag) for arg in e.args])

    def _text(self, e: Expr, scope: Scope, tag: str) -> Expr:
        raise InputError(f"the quoted text {shorten(e.value)} is not a number", "Remove the quotes.")

    def _date(self, e: Expr, scope: Scope, tag: str) -> Expr:
        return number(self.time(e.value))

    def time(self, date: str) -> float:
        self.needs_clock = True
        return self.clock.time(date) if self.clock else 0.5

    def _calendar(self, e: Expr, scope: Scope, tag: str) -> Expr:
        time = self.value(e.args[0], scope, tag)
        self.needs_clock = True
        if self.clock is None:
            return time
        if assumption := self.clock.assumption(e.op):
            self.notes[assumption] = None
        return self.clock.weekday(time) if e.op == "weekday" else self.clock.month(time)

    def _lag(self, e: Expr, scope: Scope, tag: str) -> Expr:
        state, delay = (self.value(arg, scope, tag) for arg in e.args)
        if state.op == "name" and (state.value.startswith(ABSENT) or self.vocabulary.shapes.get(state.value)):
            return state  # refused later, in its own terms
        self.needs_clock = True
        return self.lags.earlier(state, self.constant(delay), self.clock.dt if self.clock else None)

    def _reduction(self, e: Expr, scope: Scope, tag: str) -> Expr:
        (term, condition), (kind, ranges) = e.args, e.value
        for _, name in ranges:
            if name not in self.vocabulary.dimensions:
                remedy = suggest(name, self.vocabulary.dimensions) or "Add it to `dimensions`."
                raise InputError(f"'{shorten(name)}' is not a dimension", remedy)
        variables = {variable: self.vocabulary.dimensions[name] for variable, name in ranges}
        outer = {name: index for name, index in scope.items() if name not in variables}
        factors = [*table_factors(condition), *(table_factors(term) if kind == "sum" else ())]
        candidates, dense = self.candidates(variables, outer, factors)
        copies = self.copies
        self.refuse_many(copies * dense)
        if dense and condition is ONE:
            self.copies *= dense
        terms, conditions = [], []
        for indices in candidates:
            self.operations += 1
            inner = outer | indices
            own_tag = f"{tag}[{','.join(index.label for index in indices.values())}]"
            if (holds := self.value(condition, inner, own_tag)) is not ZERO:
                conditions.append(ONE if holds.op == "number" else holds)
                terms.append(self.value(term, inner, own_tag))
        self.copies = copies
        return _reduced(kind, terms, conditions)

    def candidates(
        self, variables: Mapping[str, Dimension], scope: Scope, factors: Sequence[Expr]
    ) -> tuple[Iterator[Scope], int]:
        """The values of some indices, without those at which one of the `factors` is a table's zero.

        Also their number, if no table has thinned them, and else 0.
        """
        options = [found for factor in factors if (found := self._nonzero(factor, variables, scope)) is not None]
        partial: list[dict[str, int]] = min(options, key=len, default=[{}])
        free = [name for name in variables if partial and name not in partial[0]]
        size = len(partial) * math.prod(len(variables[name]) for name in free)
        self.refuse_many(self.operations + size)  # each takes one at least
        combinations = sorted(
            tuple(known[name] if name in known else rest[free.index(name)] for name in variables)
            for known in partial
            for rest in itertools.product(*(range(len(variables[name])) for name in free))
        )
        scopes = (
            {name: Index(variables[name], position) for name, position in zip(variables, positions, strict=True)}
            for positions in combinations
        )
        return scopes, 0 if options else size

    def _nonzero(self, factor: Expr, variables: Mapping[str, Dimension], scope: Scope) -> list[dict[str, int]] | None:
        """The positions of the variables at which a table's element is not zero; None if that cannot be looked up."""
        table, words = self.vocabulary.tables.get(factor.value), [index.value for index in factor.args]
        if table is None or len(words) != len(table.shape) or len(set(words)) < len(words):
            return None
        known, free = {}, {}
        for axis, (word, dimension) in enumerate(zip(words, table.shape, strict=True)):
            if variables.get(word) is dimension:
                free[word] = axis
            elif word in scope and scope[word].dimension is dimension:
                known[axis] = scope[word].position
            else:
                return None
        return [{word: positions[axis] for word, axis in free.items()} for positions in table.matching(known)]


def table_factors(template: Expr) -> list[Expr]:
    """The elements that make a template 0, or a condition false, wherever they are 0."""
    found, waiting = [], [template]
    while waiting:
        e = waiting.pop()
        if e.op == "element":
            found.append(e)
        elif e.op in ("mul", "and", "neg"):
            waiting += e.args
        elif e.op == "div":
            waiting.append(e.args[0])
        elif e.op == "lt" and ZERO in e.args:
            waiting += e.args
        elif e.op == "not" and e.args[0].op == "eq" and ZERO in e.args[0].args:
            waiting += e.args[0].args
    return found


def _rebuilt(e: Expr, args: list[Expr], tag: str) -> Expr:
    if e.op == "draw" and tag:
        return node("draw", args, (e.value[0], e.value[1] + tag))
    if e.op == "div" and args[0] is ZERO and e.args[0] is not ZERO:
        return ZERO  # a term with a zero factor is left out, even where it would be 0 / 0
    return rebuild(e, args)


def _reduced(kind: str, terms: list[Expr], conditions: list[Expr]) -> Expr:
    """Terms are combined in pairs, which keeps the tree shallow. A condition may be one that changes with time."""
    neutral = {"product": ONE, "min": number(math.inf), "max": number(-math.inf)}.get(kind, ZERO)
    if not terms and kind not in ("sum", "product"):
        return absent(f"the `if` of a {kind} leaves it no terms", "Give that label an entry of its own.")
    guarded = [if_else(condition, term, neutral) for term, condition in zip(terms, conditions, strict=True)]
    combined = pairwise(_COMBINE[kind], guarded or [neutral])
    return combined / _reduced("sum", [ONE] * len(terms), conditions) if kind == "mean" else combined
