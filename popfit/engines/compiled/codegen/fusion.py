"""A large expression as a sequence of short formulas, of which few differ.

Large models are made of the same equations for many ages or places. An operation whose result has one use is written
into the formula of that use, so the result is never stored. Each different formula must be compiled, so formulas are
only as long as their repetition pays for.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeAlias

from popfit.engines.compiled.codegen.elementary import operate
from popfit.engines.compiled.codegen.ir import Value
from popfit.model.expr import Expr

LENGTHS = (12, 4, 1)  # the most operations in a formula, tried in turn
LEAST_REPETITION = 5  # operations in the expression, for each that is compiled

Formula: TypeAlias = "int | tuple[str, tuple[Formula, ...]]"  # an operand's number, or an operation and its arguments


class Fused(NamedTuple):
    """How a node is computed from others that are stored."""

    formula: Formula
    operands: list[Expr]


def fuse(nodes: Sequence[Expr], kept: Collection[Expr], joins: Callable[[Expr, Expr], bool]) -> dict[Expr, Fused]:
    """The nodes that are stored, in their order, which must put arguments first. Names and numbers are left out.

    The `kept` nodes are always stored. `joins` says whether an argument may be written into its user's formula.
    """
    operations = [e for e in nodes if e.op not in ("name", "number")]
    uses = Counter(arg for e in operations for arg in e.args)
    free = {e for e in operations if uses[e] == 1 and e not in kept}
    for longest in LENGTHS:
        lengths, absorbed = dict.fromkeys(operations, 1), set[Expr]()
        for e in operations:
            for arg in e.args:
                if arg in free and lengths[e] + lengths[arg] <= longest and joins(arg, e):
                    lengths[e] += lengths[arg]
                    absorbed.add(arg)
        fused = {e: _fused(e, absorbed) for e in operations if e not in absorbed}
        compiled = {formula: lengths[e] for e, (formula, _) in fused.items()}
        if sum(compiled.values()) * LEAST_REPETITION <= len(operations):
            break
    return fused


def _fused(root: Expr, absorbed: set[Expr]) -> Fused:
    operands: dict[Expr, int] = {}

    def formula(e: Expr) -> Formula:
        if e is root or e in absorbed:
            return e.op, tuple(map(formula, e.args))
        return operands.setdefault(e, len(operands))

    return Fused(formula(root), list(operands))


def write_formula(formula: Formula, operands: Sequence[Value]) -> Value:
    if isinstance(formula, int):
        return operands[formula]
    op, args = formula
    return operate(op, [write_formula(arg, operands) for arg in args])
