"""The derivatives of a stage that Newton's method and the likelihood's gradient need, as formulas for a scan.

With z = (x, u) and multipliers l for x' = F(z), the stage's Hamiltonian is H(z) = c(z) + l'F(z), and J = dF/dz.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from popfit.engines.interface import EngineName
from popfit.engines.scan import StepFormulas
from popfit.filters.laplace.stage import SmoothStage
from popfit.model.algebra import derivative
from popfit.model.densities import HALF_LOG_2PI
from popfit.model.expr import NAN, ZERO, Expr, equal, fold, if_else, log, pairwise, rebuild, substitute, symbol

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def _named(role: str, count: int) -> list[str]:
    return [f"@{role} {k}" for k in range(count)]


def _slopes(root: Expr, names: Sequence[str]) -> list[Expr]:
    return [derivative(root, name) if name in root.names else ZERO for name in names]


def _hessian(gradient: list[Expr], names: Sequence[str]) -> list[list[Expr]]:
    lower = [_slopes(slope, names[: i + 1]) for i, slope in enumerate(gradient)]
    return [[lower[max(i, j)][min(i, j)] for j in range(len(names))] for i in range(len(names))]


def _weighted(weights: Sequence[str], terms: Sequence[Expr] | Sequence[Sequence[Expr]]) -> Expr:
    """The sum of the terms, or of a matrix of them by rows, each times the weight of that name."""
    flat = [e for row in terms for e in ([row] if isinstance(row, Expr) else row)]
    return pairwise("add", [ZERO, *(symbol(w) * e for w, e in zip(weights, flat, strict=True) if e is not ZERO)])


def _elementary(root: Expr, constants: frozenset[str]) -> Expr:
    """`root` with Stirling's series for each log gamma function that varies, which then has every derivative."""

    def visit(e: Expr, args: list[Expr]) -> Expr:
        if e.op != "lgamma" or e.names <= constants:
            return rebuild(e, args)
        (x,) = args
        pair = x * (x + 9)  # x (x + 1) ... (x + 9), in pairs from the two ends
        product = if_else(x < 10, pair * (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20), 1)
        large = if_else(x < 10, x + 10, x)
        series, inverse = ZERO, 1 / large
        for term in reversed(_STIRLING):
            series = series * (inverse * inverse) + term
        return if_else(x >= 0, (large - 0.5) * log(large) - large + HALF_LOG_2PI + series * inverse - log(product), NAN)

    return fold([root], visit)[0]


class StageExpansion:
    """Each of the formulas takes the inputs and the record first. They are made when they are first wanted."""

    def __init__(self, stage: SmoothStage, engine: EngineName) -> None:
        self.stage, self._engine = stage, engine
        n = len(stage.states)
        self._z = [*stage.states, *stage.latents]
        self._after, self._multipliers = _named("after", n), _named("multiplier", n)

    def _formulas(self, names: Sequence[Sequence[str]], *results: object) -> StepFormulas:
        return StepFormulas([self.stage.inputs, self.stage.record, *names], results, self._engine)

    def _later(self, root: Expr) -> Expr:
        """An expression of the states, at x'."""
        return substitute(root, dict(zip(self.stage.states, map(symbol, self._after), strict=True)))

    def _smooth(self, root: Expr) -> Expr:
        return _elementary(root, frozenset(self.stage.record))

    @cached_property
    def advance(self) -> StepFormulas:
        """From z: x', and the whole cost."""
        stage = self.stage
        row_cost = substitute(stage.row_cost, dict(zip(stage.states, stage.following, strict=True)))
        return self._formulas([self._z], stage.following, stage.latent_cost + row_cost)

    @cached_property
    def centres(self) -> StepFormulas:
        """The latents to start a search from."""
        return self._formulas([], self.stage.centres)

    @cached_property
    def guesses(self) -> StepFormulas:
        """From x': the same, with each state that the row says something of put where it says."""
        pairs = zip(self.stage.guesses, map(symbol, self.stage.states), strict=True)
        return self._formulas([self.stage.states], [if_else(equal(guess, guess), guess, x) for guess, x in pairs])

    @cached_property
    def _of_step(self) -> tuple[list[Expr], list[list[Expr]], Expr, list[Expr], list[list[Expr]]]:
        """F, J, c, and the gradient and the Hessian of H."""
        following, cost = [self._smooth(e) for e in self.stage.following], self._smooth(self.stage.latent_cost)
        jacobian = [_slopes(e, self._z) for e in following]
        columns = zip(_slopes(cost, self._z), zip(*jacobian, strict=True), strict=True)
        gradient = [own + _weighted(self._multipliers, column) for own, column in columns]
        return following, jacobian, cost, gradient, _hessian(gradient, self._z)

    @cached_property
    def _of_row(self) -> tuple[Expr, list[Expr], list[list[Expr]]]:
        """o, with its gradient and its Hessian."""
        cost = self._later(self._smooth(self.stage.row_cost))
        gradient = _slopes(cost, self._after)
        return cost, gradient, _hessian(gradient, self._after)

    @cached_property
    def step(self) -> StepFormulas:
        """From z and l: F, J, the gradient of c, and the Hessian of H."""
        following, jacobian, cost, _, hessian = self._of_step
        return self._formulas([self._z, self._multipliers], following, jacobian, _slopes(cost, self._z), hessian)

    @cached_property
    def row(self) -> StepFormulas:
        """From x' and a flag: the gradient and the Hessian of o. With a flag of 0, its concave parts change sign."""
        _, gradient, hessian = self._of_row
        concave = [hessian[k][k] < 0 for k in range(len(gradient))]
        flipped = [
            [e if e is ZERO else if_else(symbol("@exact"), e, if_else(one & other, -e, e)) for e, other in pairs]
            for pairs, one in ((zip(row, concave, strict=True), concave[i]) for i, row in enumerate(hessian))
        ]
        return self._formulas([self._after, ["@exact"]], gradient, flipped)

    @cached_property
    def _determinant(self) -> tuple[list[list[str]], Expr]:
        """phi of gradient.py, and the names of z, l, x' and the three covariances."""
        n, size = len(self._after), len(self._z)
        of_z, with_multipliers, of_after = _named("S", size * size), _named("C", n * size), _named("P", n * n)
        _, jacobian, _, _, hessian = self._of_step
        traces = _weighted(of_z, hessian) + _weighted(of_after, self._of_row[2])
        names = [self._z, self._multipliers, self._after, of_z, with_multipliers, of_after]
        return names, 0.5 * traces + _weighted(with_multipliers, jacobian)

    @cached_property
    def skewness(self) -> StepFormulas:
        """From z, l, x' and the covariances: the slopes of phi in the first three."""
        names, phi = self._determinant
        return self._formulas(names, *(_slopes(phi, group) for group in names[:3]))

    @cached_property
    def score(self) -> StepFormulas:
        """From the same, and the changes in z, l and x': the stage's share of minus the gradient, by the inputs."""
        names, phi = self._determinant
        changes = [_named(role, len(group)) for role, group in zip(("dz", "dl", "dx"), names, strict=False)]
        (following, _, cost, gradient, _), (row_cost, row_gradient, _) = self._of_step, self._of_row
        multipliers = [symbol(a) + symbol(b) for a, b in zip(self._multipliers, changes[1], strict=True)]
        terms = [cost, row_cost, phi, _weighted(changes[0], gradient), _weighted(changes[2], row_gradient)]
        whole = pairwise("add", terms + [weight * e for weight, e in zip(multipliers, following, strict=True)])
        return self._formulas([*names, *changes], _slopes(whole, self.stage.inputs))
