"""Text to expression tree, by precedence climbing. No text from a spec is ever run as Python.

A model's equations are parsed as templates, which may hold these further nodes. `spec/notation/` replaces them all.

| op | written | value | arguments |
| --- | --- | --- | --- |
| element | `X[i, j]` | `X` | its indices |
| index | `age + 1`, `65+` | the text | the text parsed, if it is an expression |
| over | `sum(x for j in age if c)` | `sum`, and each (variable, dimension) | x and c |
| lag, weekday, month | `lag(N, 14)` | | as written |
| correlated | `normal(m, s, correlation=c)` | `normal`, its label, and `across` | m, s and c |
| multinomial | `multinomial(n, p)` | its label, and `across` | p, then any n |
| text, date | `"0-4"`, `2020-03-15` | the text | |
"""

from __future__ import annotations

import contextlib
import inspect
import math
import unicodedata
from collections.abc import Callable, Mapping

from popfit import limits
from popfit.errors import InputError, Place, listing, near_miss, shorten
from popfit.model.distributions import DISTRIBUTIONS, Distribution, draw
from popfit.model.expr import INF, ONE, ZERO, Expr, apply, equal, node, number, symbol, walk
from popfit.model.functions import FUNCTIONS, modulo
from popfit.model.tokens import Tokens, split_indices

CONSTANTS = {"pi": number(math.pi), "inf": INF, "Inf": INF, "true": ONE, "false": ZERO}
REDUCTIONS = ("sum", "mean", "min", "max", "product")
TEMPLATE_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    "lag": lambda state, time: node("lag", [state, time]),
    "weekday": lambda t: node("weekday", [t]),
    "month": lambda t: node("month", [t]),
}

_OTHER_NAMES = {"ln": "log", "ceiling": "ceil", "pmin": "min", "pmax": "max", "plogis": "expit", "qlogis": "logit"}
NOT_BINDING, _COMPARE, UNARY_BINDING = 3, 4, 7
_BINARY: dict[str, tuple[int, Callable[[Expr, Expr], Expr]]] = {
    "or": (1, lambda a, b: a | b),
    "and": (2, lambda a, b: a & b),
    "<": (_COMPARE, lambda a, b: a < b),
    "<=": (_COMPARE, lambda a, b: a <= b),
    ">": (_COMPARE, lambda a, b: a > b),
    ">=": (_COMPARE, lambda a, b: a >= b),
    "==": (_COMPARE, equal),
    "!=": (_COMPARE, lambda a, b: apply("not", equal(a, b))),
    "+": (5, lambda a, b: a + b),
    "-": (5, lambda a, b: a - b),
    "*": (6, lambda a, b: a * b),
    "/": (6, lambda a, b: a / b),
    "%": (6, modulo),
    "^": (8, lambda a, b: a**b),
}
BINDING = {sign: strength for sign, (strength, _) in _BINARY.items()}


def parse(
    text: str,
    place: Place | None = None,
    *,
    label: str | None = None,
    strings: bool = False,
    template: bool = False,
    functions: Mapping[str, Callable[..., Expr]] = FUNCTIONS,
) -> Expr:
    """Distributions are allowed where there is a `label` to tell their draws apart, quoted text where `strings`.

    A `template` may also hold indices, sums over dimensions, lags and dates.
    """
    try:
        limits.refuse_above(limits.EXPRESSION_LENGTH, len(text), "the length of an expression", "Split it with `let`.")
        known = {**functions, **TEMPLATE_FUNCTIONS} if template else functions
        return _Parser(unicodedata.normalize("NFC", text), label, strings, template, known).whole()
    except InputError as error:
        raise InputError(f"{error.cause}, in '{shorten(text, 80)}'", error.remedy, place) from None


def constant(text: str, place: Place | None = None) -> float:
    """The value of an expression that holds no names."""
    parsed = parse(text, place)
    if parsed.op != "number" or math.isnan(parsed.value):
        raise InputError(f"'{shorten(text)}' is not a number", "Write a number, or arithmetic such as 365 / 13.", place)
    return float(parsed.value)


class _Parser(Tokens):
    def __init__(
        self, text: str, label: str | None, strings: bool, template: bool, functions: Mapping[str, Callable[..., Expr]]
    ) -> None:
        super().__init__(text)
        self.label, self.functions = label, functions
        self.strings, self.template = strings or template, template
        self.depth = self.draws = 0

    def whole(self) -> Expr:
        parsed = self.expression(0)
        if self.kind != "end":
            raise self.unexpected()
        if any(e.op == "multinomial" and (e is not parsed or not self.observing) for e in walk([parsed])):
            remedy = "Write `counts[age]: multinomial(n, p[age])` under `observe`. In a process, use flows."
            raise InputError("multinomial must be the whole of an observation", remedy)
        return parsed

    @property
    def observing(self) -> bool:
        return (self.label or "").startswith("observe.")

    def close(self) -> None:
        if not self.accept(")"):
            raise InputError("a '(' is never closed", "Add the ')'.") if self.kind == "end" else self.unexpected()

    def unexpected(self) -> InputError:
        if self.kind == "end":
            return InputError("the expression ends too soon", "Complete it.")
        if self.template and self.token in ("for", "if"):
            remedy = "Write sum(x[j] for j in age if j != age), or if_else(condition, yes, no)."
            return InputError(f"'{self.token}' is out of place", remedy)
        remedies = {"=": "Compare with ==.", ",": "Write decimals with a point and no thousands separator."}
        remedy = "Is an operator such as * missing before it?" if self.kind != "sign" or self.token == "(" else ""
        return InputError(f"'{shorten(self.token)}' is out of place", remedies.get(self.token, remedy or "Remove it."))

    def expression(self, weakest: int) -> Expr:
        self.depth += 1
        limits.refuse_above(limits.EXPRESSION_DEPTH, self.depth, "the depth of nesting", "Name the parts with `let`.")
        left, compared = self.operand(), None
        while self.kind == "sign" and self.token in _BINARY and _BINARY[self.token][0] > weakest:
            sign = self.advance()
            strength, combine = _BINARY[sign]
            right = self.expression(UNARY_BINDING if sign == "^" else strength)
            if strength == _COMPARE and compared is not None:
                left = left & combine(compared, right)
            else:
                left = combine(left, right)
            compared = right if strength == _COMPARE else None
        self.depth -= 1
        return left

    def operand(self) -> Expr:
        if self.accept("-"):
            return -self.expression(UNARY_BINDING)
        if self.accept("+"):
            return self.expression(UNARY_BINDING)
        if self.accept("not"):
            return apply("not", self.expression(NOT_BINDING))
        if self.accept("("):
            inner = self.expression(0)
            self.close()
            return inner
        if self.kind == "number":
            return number(float(self.advance().replace("_", "")))
        if self.kind == "date":
            if not self.strings:
                raise InputError(f"{self.token} is a date", "Write a number: with dates, t counts from 0 at t0.")
            return node("date" if self.template else "text", value=self.advance())
        if self.kind == "column":
            column = self.advance()
            return self.element(column) if self.at_bracket() else symbol(column)
        if self.kind == "text":
            if not self.strings:
                raise InputError(f"the quoted text {shorten(self.token)} is not a number", "Remove the quotes.")
            return node("text", value=self.advance()[1:-1])
        if self.kind != "name":
            raise self.unexpected()
        name = self.advance()
        if self.at_bracket():
            return self.element(name)
        return self.call(name) if self.accept("(") else CONSTANTS.get(name, symbol(name))

    def at_bracket(self) -> bool:
        return self.template and self.kind == "sign" and self.token == "["

    def element(self, base: str) -> Expr:
        """An index keeps its text, since a label such as 0-4 or 65+ is not to be read as arithmetic."""
        written, self.position = split_indices(self.text, self.position)
        self.advance()
        indices = []
        for text in written:
            inner = _Parser(text, None, self.strings, self.template, self.functions)
            inner.depth = self.depth
            parsed = []
            with contextlib.suppress(InputError):
                parsed.append(inner.whole())
            indices.append(node("index", parsed, text))
        return node("element", indices, base)

    def reduction(self, name: str, term: Expr) -> Expr:
        """The rest of `sum(term for j in age if condition)`, after its first `for`."""
        ranges, condition = [], ONE
        while True:
            words: list[str] = []
            while self.kind == "name" and len(words) < 3:
                words.append(self.advance())
            if len(words) < 3 or words[1] != "in":
                raise InputError("a `for` needs an index and its dimension", f"Write {name}(x[j] for j in age).")
            ranges.append((words[0], words[2]))
            while self.accept_word("if"):
                stated = self.expression(0)
                condition = stated if condition is ONE else condition & stated
            if not (self.accept_word("for") or self.accept(",")):
                self.close()
                return node("over", [term, condition], (name, tuple(ranges)))

    def new_label(self, distribution: str) -> str:
        if self.label is None:
            cause = f"{distribution}(...) is random, and a plain value is needed here"
            raise InputError(cause, "Remove the distribution.")
        self.draws += 1
        return f"{self.label}#{self.draws}"

    def multinomial(self) -> Expr:
        positional, named = self.arguments()
        self.close()
        across = _across(named)
        given = dict(zip(("p",) if len(positional) == 1 and "p" not in named else ("n", "p"), positional, strict=False))
        if len(positional) > 2 or given.keys() & named.keys() or {"n", *given, *named} != {"n", "p"}:
            raise InputError("multinomial cannot take these arguments", "Write multinomial(n, p) or multinomial(p).")
        given |= named
        return node("multinomial", [given[key] for key in ("p", "n") if key in given], (self.label, across))

    def correlated(self, name: str, positional: list[Expr], named: dict[str, Expr]) -> Expr:
        if self.observing:
            remedy = "Make the correlated error a state of its own, and add it to the mean."
            raise InputError("observations are independent given the states", remedy)
        correlation, across = named.pop("correlation"), _across(named)
        arguments = _bind(DISTRIBUTIONS[name], positional, named)
        return node("correlated", [*arguments, correlation], (name, self.new_label(name), across))

    def call(self, name: str) -> Expr:
        if self.template and name == "multinomial":
            return self.multinomial()
        reduces = self.template and name in REDUCTIONS
        if name not in self.functions and name not in DISTRIBUTIONS and not reduces:
            known = [*self.functions, *DISTRIBUTIONS, *(REDUCTIONS if self.template else ())]
            close = near_miss(_OTHER_NAMES.get(name, name), known)
            remedy = (
                f"Did you mean '{close}'?" if close else f"The functions are {listing(sorted(self.functions), 60)}."
            )
            raise InputError(f"'{shorten(name)}' is not a function", f"{remedy} A product needs its *.")
        positional, named = self.arguments()
        if reduces and len(positional) == 1 and not named and self.accept_word("for"):
            return self.reduction(name, positional[0])
        self.close()
        if reduces and name not in self.functions:
            raise InputError(f"{name} needs a dimension to run over", f"Write {name}(x[j] for j in age).")
        if self.template and name in ("normal", "lognormal") and "correlation" in named:
            return self.correlated(name, positional, named)
        if name in DISTRIBUTIONS:
            label = self.new_label(name)
            return draw(name, _bind(DISTRIBUTIONS[name], positional, named), label)
        signature = inspect.signature(self.functions[name])
        try:
            signature.bind(*positional, **named)
        except TypeError as error:
            usage = ", ".join(signature.parameters)
            raise InputError(f"{name} cannot take these arguments ({error})", f"Write {name}({usage}).") from None
        return self.functions[name](*positional, **named)

    def arguments(self) -> tuple[list[Expr], dict[str, Expr]]:
        positional: list[Expr] = []
        named: dict[str, Expr] = {}
        if self.kind == "sign" and self.token == ")":
            return positional, named
        while True:
            if keyword := self.keyword():
                if keyword in named:
                    raise InputError(f"the argument '{keyword}' is given twice", "Remove one.")
                named[keyword] = self.expression(0)
            elif named:
                raise InputError("an unnamed argument follows a named one", "Name it too.")
            else:
                positional.append(self.expression(0))
            if not self.accept(","):
                return positional, named


def _across(named: dict[str, Expr]) -> str | None:
    """Takes from the arguments the index whose labels a draw joins."""
    index = named.pop("across", None)
    if index is not None and index.op != "name":
        raise InputError("`across` needs the name of an index", "Write it as in across=site.")
    return None if index is None else str(index.value)


def _bind(distribution: Distribution, positional: list[Expr], named: dict[str, Expr]) -> list[Expr]:
    usage = f"Write {distribution.name}({', '.join(distribution.arguments)})."
    if "rate" in distribution.arguments and "scale" in named and "rate" not in named:
        named["rate"] = 1 / named.pop("scale")
    remaining = distribution.arguments[len(positional) :]
    for keyword in named:
        if keyword not in remaining:
            fault = "is given twice" if keyword in distribution.arguments else f"is unknown to {distribution.name}"
            raise InputError(f"the argument '{keyword}' {fault}", usage)
    if len(positional) + len(named) != len(distribution.arguments):
        given = len(positional) + len(named)
        raise InputError(f"{distribution.name} takes {len(distribution.arguments)} arguments, and has {given}", usage)
    return [*positional, *(named[keyword] for keyword in remaining)]
