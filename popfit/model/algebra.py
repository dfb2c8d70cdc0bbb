"""Questions about an expression's form: its derivative, its inverse, whether it is linear, whether it is positive."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping

from popfit.model.densities import HALF_LOG_2PI
from popfit.model.distributions import distribution_of
from popfit.model.expr import ONE, ZERO, Expr, apply, exp, expm1, fold, if_else, log, log1p, symbol, total
from popfit.model.operations import JUMPS
from popfit.model.recurrences import RECURRENCES

# The derivative of a one-argument operation, from its argument and its value.
_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "neg": lambda x, y: -ONE,
    "abs": lambda x, y: (x > 0) - (x < 0),
    "sqrt": lambda x, y: 0.5 / y,
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "atan": lambda x, y: 1 / (1 + x * x),
    "lgamma": lambda x, y: apply("digamma", x),
    "log_ndtr": lambda x, y: exp(-0.5 * x * x - HALF_LOG_2PI - y),
}


def derivative(root: Expr, name: str) -> Expr:
    """The first derivative of an expression with no draws in it."""
    return tangents([root], {name: ONE})[0]


def tangents(roots: Iterable[Expr], changes: Mapping[str, Expr]) -> list[Expr]:
    """The first-order change in each root when some names change by the given amounts, by the chain rule."""
    changing = frozenset(changes)

    def visit(e: Expr, slopes: list[Expr]) -> Expr:
        if changing.isdisjoint(e.names) or e.op in JUMPS:
            return ZERO
        if e.op == "name":
            return changes[e.value]
        if e.op == "beta_fraction":  # from the incomplete beta function's own slope, given that x + y = 1
            (p, q, x, y), (dp, dq, dx, dy) = e.args, slopes
            by_shapes = dp * _central_difference(e, 0) + dq * _central_difference(e, 1)
            return by_shapes + e * (p * y - q * x - e) * (dx * (1 / x) - dy * (1 / y))
        if e.op in RECURRENCES:
            return total(slope * _central_difference(e, position) for position, slope in enumerate(slopes))
        a, b, da, db = e.args[0], e.args[-1], slopes[0], slopes[-1]
        match e.op:
            case "add" | "sub":
                return apply(e.op, da, db)
            case "mul":
                return 2 * da * a if a is b else da * b + a * db
            case "div":
                return (da - e * db) * (1 / b)
            case "pow":
                by_base = b * a ** (b - 1)
                by_exponent = if_else(a > 0, e * log(a), 0)
                return da * by_base + db * by_exponent
            case "if_else":
                return if_else(a, slopes[1], slopes[2])
            case "min":
                return if_else(a < b, da, db)
            case "max":
                return if_else(a > b, da, db)
        return da * _SLOPES[e.op](a, e)

    return fold(roots, visit, lambda e: not changing.isdisjoint(e.names))


def _central_difference(e: Expr, position: int) -> Expr:
    """The slope of an operation in one argument, to about ten digits, where no formula gives it."""
    before, argument, after = e.args[:position], e.args[position], e.args[position + 1 :]
    step = 1e-6 * abs(argument) + 1e-300
    above = apply(e.op, *before, argument + step, *after)
    below = apply(e.op, *before, argument - step, *after)
    return (above - below) / (2 * step)


def inverse(root: Expr, name: str, value: Expr) -> Expr | None:
    """The value of the name at which `root` equals `value`, or None unless its form shows that there is one at most.

    The result is NaN where `root` cannot take the value.
    """
    while root is not symbol(name):
        inner = [arg for arg in root.args if name in arg.names]
        if len(inner) != 1:
            return None
        first, last = root.args[0], root.args[-1]
        on_left = inner[0] is first
        match root.op:
            case "add":
                value = value - (last if on_left else first)
            case "sub":
                value = value + last if on_left else first - value
            case "mul":
                value = value / (last if on_left else first)
            case "div":
                value = value * last if on_left else first / value
            case "neg":
                value = -value
            case "exp":
                value = log(value)
            case "log":
                value = exp(value)
            case "expm1":
                value = log1p(value)
            case "log1p":
                value = expm1(value)
            case "sqrt":
                value = if_else(value >= 0, value * value, float("nan"))
            case _:
                return None
        root = inner[0]
    return value


Affine = dict[Expr, Expr]  # term -> coefficient; the constant is the coefficient of ONE


def affine(root: Expr, names: Collection[str] = ()) -> Affine | None:
    """`root` as a linear combination of the named symbols and of its draws, or None if it is not one."""
    symbols = {symbol(name) for name in names}

    def varies(e: Expr) -> bool:
        return e.random or not e.names.isdisjoint(names)

    def visit(e: Expr, parts: list[Affine | None]) -> Affine | None:
        if not varies(e):
            return {ONE: e}
        if e in symbols or e.op in ("draw", "random"):
            return None if any(arg.random for arg in e.args) else {e: ONE}
        forms = [part for part in parts if part is not None]
        if len(forms) < len(parts):
            return None
        terms = dict.fromkeys(term for form in forms for term in form)
        if e.op in ("add", "sub", "neg"):
            return {term: apply(e.op, *(form.get(term, ZERO) for form in forms)) for term in terms}
        if e.op in ("mul", "div") and not varies(e.args[1]):
            return {term: apply(e.op, coefficient, e.args[1]) for term, coefficient in forms[0].items()}
        if e.op == "mul" and not varies(e.args[0]):
            return {term: e.args[0] * coefficient for term, coefficient in forms[1].items()}
        if e.op == "if_else" and not varies(e.args[0]):
            _, yes, no = forms
            return {term: if_else(e.args[0], yes.get(term, ZERO), no.get(term, ZERO)) for term in terms}
        return None

    return fold([root], visit, varies)[0]


def sum_of_squares(terms: Collection[Expr]) -> Expr:
    return total(term * term for term in terms)


def is_positive(root: Expr, assumed: Collection[str]) -> bool:
    """Whether the form of `root` keeps it from being negative, given that the assumed names are not."""

    def visit(e: Expr, parts: list[bool]) -> bool:
        match e.op:
            case "number":
                return bool(e.value > 0)
            case "name":
                return e.value in assumed
            case "draw":
                return distribution_of(e).positive
            case "add" | "mul" | "div" | "min":
                return all(parts)
            case "pow" | "sqrt":
                return parts[0]
            case "if_else":
                return parts[1] and parts[2]
        return e.op == "exp" or (e.op == "max" and any(parts))

    return fold([root], visit)[0]


def is_whole(root: Expr, assumed: Collection[str]) -> bool:
    """Whether the form of `root` makes it a whole number, given that the assumed names are."""

    def visit(e: Expr, parts: list[bool]) -> bool:
        match e.op:
            case "number":
                return float(e.value).is_integer()
            case "name":
                return e.value in assumed
            case "draw":
                return distribution_of(e).discrete
            case "add" | "sub" | "mul" | "neg" | "abs" | "min" | "max":
                return all(parts)
            case "if_else":
                return parts[1] and parts[2]
        return e.op in JUMPS

    return fold([root], visit)[0]
