"""Draws that join the labels of a dimension: correlated normal noise, and the cells of a multinomial.

Correlated noise is z = L e, where e holds one independent standard normal for each of n labels, and L L' is the
correlation matrix. With one correlation rho for every pair, L is the symmetric root

    z_i = sqrt(1 - rho) e_i + (sqrt(1 + (n - 1) rho) - sqrt(1 - rho)) mean(e).

A free matrix is built from partial correlations r_ji, of labels j and i given those before j:

    L_ij = r_ji prod_{k < j} sqrt(1 - r_ki^2),    r_ii = 1.

Any values between -1 and 1 give a valid matrix (Lewandowski, Kurowicka and Joe 2009), so a search meets no edge
but those bounds.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from popfit.errors import InputError, listing, shorten, suggest
from popfit.model.densities import checked
from popfit.model.distributions import draw
from popfit.model.expr import ONE, ZERO, Expr, exp, node, number, sqrt, symbol, total
from popfit.model.multinomial import multinomial_cells
from popfit.spec.declaration import Declaration, Entry
from popfit.spec.notation.dimensions import Dimension, Index, Scope
from popfit.spec.notation.names import Vocabulary
from popfit.spec.schema import ParameterBlock

PARTIAL = "{}_partial"  # the parameters of a free correlation matrix
CELL = "multinomial cell"  # until the other cells of its row are known

Value = Callable[[Expr, Scope, str], Expr]  # a template, in a scope and with an element's tag, as a plain expression


def with_partial_correlations(declaration: Declaration, dimensions: Mapping[str, Dimension]) -> Declaration:
    """The declaration with the parameters of each entry of `correlations`, which its own entries then override."""
    added = {}
    for name, (dimension, place, *_) in declaration.sections["correlations"].items():
        if "[" in name or dimension not in dimensions:
            remedy = suggest(dimension, dimensions) if "[" not in name else ""
            cause = f"correlations.{name} needs a plain name and a dimension"
            raise InputError(cause, f"Write it as in `C: site`. {remedy}".strip(), place)
        block = ParameterBlock.model_validate({"start": "0", "min": "-1", "max": "1"})
        added[f"{PARTIAL.format(name)}[i in {dimension}, j in {dimension}]"] = [Entry(block, place, inherited=True)]
    for key, entries in declaration.parameters.items():
        added[key] = added.get(key, []) + entries
    return replace(declaration, parameters=added)


class JointDraws:
    """Instantiates the nodes `correlated` and `multinomial`."""

    def __init__(self, vocabulary: Vocabulary, value: Value) -> None:
        self.vocabulary, self.value = vocabulary, value
        self.free: dict[str, Dimension] = {}  # the entries of `correlations`
        self._roots: dict[str, list[list[Expr]]] = {}

    def correlated(self, e: Expr, scope: Scope, tag: str) -> Expr:
        (mean, sd, correlation), (distribution, label, across) = e.args, e.value
        index, group = _across(across, scope, "the correlation")
        dimension = index.dimension
        draws = [draw("normal", [ZERO, ONE], f"{label}{group}@{other}") for other in dimension.labels]
        if correlation.op == "name" and self._is_matrix(correlation.value):
            row = self._root(correlation.value, dimension)[index.position]
            z = total(weight * each for weight, each in zip(row, draws, strict=True))
        else:
            z = _equicorrelated(self._common(correlation, scope, index), draws, index.position)
        mean, sd = self.value(mean, scope, tag), self.value(sd, scope, tag)
        drawn = mean + checked(sd) * z
        return exp(drawn) if distribution == "lognormal" else drawn

    def multinomial(self, e: Expr, scope: Scope, tag: str) -> Expr:
        label, across = e.value
        _, group = _across(across, scope, "the multinomial")
        return node("draw", [self.value(arg, scope, tag) for arg in e.args], (CELL, label + group))

    def derived(self, declared: Mapping[str, Entry]) -> dict[str, Entry]:
        """The correlation of each pair of labels, for each free matrix that is used."""
        found = {}
        for name in [name for name in self.free if name in self._roots]:
            root, shape = self._roots[name], (self.free[name],) * 2
            for i, j in itertools.combinations(range(len(root)), 2):
                correlation = total(a * b for a, b in zip(root[i], root[j], strict=True))
                entry = declared[name]._replace(value=correlation, written=name)
                found[self.vocabulary.name(name, shape, (i, j))] = entry
        return found

    def _is_matrix(self, name: str) -> bool:
        return name in self.free or bool(self.vocabulary.shapes.get(name))

    def _common(self, correlation: Expr, scope: Scope, index: Index) -> Expr:
        """One correlation for every pair, which must not differ among the labels that it joins."""
        variable = next(name for name, each in scope.items() if each is index)
        first, last = (scope | {variable: Index(index.dimension, k)} for k in (0, len(index.dimension) - 1))
        rho = self.value(correlation, scope, "")
        if rho.random or any(self.value(correlation, other, "") is not rho for other in (first, last)):
            cause = f"the correlation is random, or differs among the labels of {index.dimension.name}"
            raise InputError(cause, "Give one value, or the bare name of a table or of an entry in `correlations`.")
        return rho

    def _root(self, name: str, dimension: Dimension) -> list[list[Expr]]:
        table = self.vocabulary.tables.get(name)
        if self.free.get(name) is not dimension and (table is None or table.shape != (dimension, dimension)):
            remedy = f"Make it a table {name}[{dimension.name}, {dimension.name}], or estimate it with "
            cause = f"{name} is not a correlation matrix over {dimension.name}"
            raise InputError(cause, f"{remedy}`correlations: {{{name}: {dimension.name}}}`.")
        if name not in self._roots:
            self._roots[name] = (
                self._free_root(name, dimension) if table is None else _fixed_root(name, table.nonzero, len(dimension))
            )
        return self._roots[name]

    def _free_root(self, name: str, dimension: Dimension) -> list[list[Expr]]:
        root = []
        for i in range(len(dimension)):
            row, unexplained = [], ONE
            for j in range(i):
                partial = symbol(self.vocabulary.name(PARTIAL.format(name), (dimension, dimension), (j, i)))
                row.append(partial * unexplained)
                unexplained = unexplained * sqrt(1 - partial * partial)
            root.append([*row, unexplained] + [ZERO] * (len(dimension) - 1 - i))
        return root


def join_multinomials(observe: Mapping[str, Expr], entries: Mapping[str, Entry]) -> dict[str, Expr]:
    """The observations, with each cell of a multinomial conditional on the cells before it."""
    groups: dict[str, dict[str, Expr]] = {}
    for name, e in observe.items():
        if e.op == "draw" and e.value[0] == CELL:
            groups.setdefault(e.value[1], {})[name] = e
    joined = dict(observe)
    for label, cells in groups.items():
        sizes = {e.args[1] if len(e.args) > 1 else None for e in cells.values()}
        if len(sizes) > 1:
            entry = entries[next(iter(cells))]
            cause = f"the n of observe.{entry.written} differs among its cells"
            raise InputError(cause, "Give the number of trials of the whole row, or leave n out.", entry.place)
        joined |= multinomial_cells(sizes.pop(), {name: e.args[0] for name, e in cells.items()}, label)
    return joined


def _across(variable: str | None, scope: Scope, what: str) -> tuple[Index, str]:
    """The index whose labels are joined, and the labels of the other indices, which tell one group from another."""
    if not scope:
        raise InputError(f"{what} joins the labels of a dimension, and this entry has none", "Give its key an index.")
    if variable is None and len(scope) == 1:
        (variable,) = scope
    if variable not in scope:
        cause = f"'{shorten(variable)}' is not an index here" if variable else f"{what} could join several indices"
        raise InputError(cause, f"Add `across=` and one of {listing(scope)}.")
    others = [index.label for name, index in scope.items() if name != variable]
    return scope[variable], f"[{','.join(others)}]"


def _equicorrelated(rho: Expr, draws: list[Expr], position: int) -> Expr:
    own_weight = sqrt(1 - rho)
    mean_weight = sqrt(1 + (len(draws) - 1) * rho) - own_weight
    return own_weight * draws[position] + mean_weight / len(draws) * total(draws)


def _fixed_root(name: str, nonzero: Mapping[tuple[int, ...], float], size: int) -> list[list[Expr]]:
    matrix = np.zeros((size, size))
    for position, value in nonzero.items():
        matrix[position] = value
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    faults = {
        "is not symmetric": not np.allclose(matrix, matrix.T),
        "has a diagonal that is not all 1": not np.allclose(np.diag(matrix), 1),
        "has a negative eigenvalue": eigenvalues[0] < -1e-9,
    }
    for fault in (fault for fault, holds in faults.items() if holds):
        raise InputError(f"the table {name} {fault}, so it is no correlation matrix", "Correct its values.")
    root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)) @ eigenvectors.T
    return [[number(weight) for weight in row] for row in root]
