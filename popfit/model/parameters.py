"""Parameters, and the map between their natural scale and the unbounded one on which searches run.

A parameter p comes from its working coordinate z as

    no bound      p = z * |start|
    lower bound   p = low + exp(z)
    upper bound   p = high - exp(-z)
    both bounds   p = low + (high - low) / (1 + exp(-z))
    simplex       p_k = share * exp(z_k) / sum of exp(z_j), with z = 0 for the last member

where `share` is what the fixed members leave. A prior's density on the working scale takes the Jacobian |dp / dz|.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from popfit.errors import Place
from popfit.model.algebra import derivative
from popfit.model.distributions import log_density
from popfit.model.evaluate import Evaluator
from popfit.model.expr import Expr, exp, log, number, symbol, total
from popfit.model.functions import expit


@dataclass(frozen=True)
class Parameter:
    """`symbol` is the name in the equations. It differs from `name` for one series' own copy, such as p[A]."""

    name: str
    symbol: str
    value: float
    fixed: bool = False
    low: float = -math.inf
    high: float = math.inf
    prior: Expr | None = None
    simplex: str | None = None
    series: str | None = None
    place: Place | None = field(default=None, compare=False)

    @property
    def unit(self) -> float:
        """With no bound to take a logarithm from, a search measures the parameter in units of its start."""
        return (abs(self.value) or 1.0) if math.isinf(self.low) and math.isinf(self.high) else 1.0


@dataclass(frozen=True)
class Space:
    """All parameters of a problem.

    A `values` array holds every parameter, fixed ones too, on the natural scale. A `point` holds the free
    coordinates on the working scale. Both may have leading batch axes. A simplex has one coordinate fewer than it
    has free members: the log ratio of each to the last.
    """

    parameters: tuple[Parameter, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(p.name for p in self.parameters)

    @property
    def values(self) -> np.ndarray:
        return np.array([p.value for p in self.parameters], dtype=float)

    @cached_property
    def free(self) -> tuple[Parameter, ...]:
        """The parameters that a search moves."""
        return tuple(p for p in self.parameters if not p.fixed and (not p.simplex or len(self.group(p)) > 1))

    @cached_property
    def coordinates(self) -> tuple[Parameter, ...]:
        return tuple(p for p in self.free if not p.simplex or p is not self.group(p)[-1])

    @property
    def size(self) -> int:
        return len(self.coordinates)

    def __getitem__(self, name: str) -> Parameter:
        return self.parameters[self.names.index(name)]

    def positions(self, parameters: Sequence[Parameter]) -> list[int]:
        return [self.names.index(p.name) for p in parameters]

    def group(self, member: Parameter) -> list[Parameter]:
        """The members of a simplex that are not fixed."""
        return [p for p in self.parameters if p.simplex == member.simplex and not p.fixed]

    def share(self, member: Parameter) -> float:
        """What the fixed members of a simplex leave to the others."""
        return 1 - sum(p.value for p in self.parameters if p.simplex == member.simplex and p.fixed)

    def with_values(self, values: Mapping[str, float], fixed: bool = False) -> Space:
        """Other values, by name; `fixed` also holds them there. The rest of a simplex makes room."""
        changed = Space(
            tuple(
                replace(p, value=float(values[p.name]), fixed=p.fixed or fixed) if p.name in values else p
                for p in self.parameters
            )
        )
        return changed.normalised()

    def normalised(self) -> Space:
        """The space with each simplex's free members scaled to fill their share."""

        def scaled(p: Parameter) -> Parameter:
            if not p.simplex or p.fixed:
                return p
            held = sum(member.value for member in self.group(p))
            return p if math.isclose(held, self.share(p)) else replace(p, value=p.value * self.share(p) / held)

        return Space(tuple(map(scaled, self.parameters)))

    def transform(self, working: Sequence[Expr]) -> dict[str, Expr]:
        """Each free parameter as an expression in the coordinates, which are given already times their `unit`."""
        z = {p.name: coordinate for p, coordinate in zip(self.coordinates, working, strict=True)}
        found = {}
        for p in self.free:
            if p.simplex:
                odds = {member.name: exp(z.get(member.name, 0)) for member in self.group(p)}
                found[p.name] = self.share(p) * odds[p.name] / total(odds.values())
            elif math.isfinite(p.low) and math.isfinite(p.high):
                found[p.name] = p.low + (p.high - p.low) * expit(z[p.name])
            elif math.isfinite(p.low):
                found[p.name] = p.low + exp(z[p.name])
            elif math.isfinite(p.high):
                found[p.name] = p.high - exp(-z[p.name])
            else:
                found[p.name] = z[p.name]
        return found

    @cached_property
    def _natural(self) -> Evaluator:
        free = self.transform([symbol(p.name) * p.unit for p in self.coordinates])
        return Evaluator(free.get(p.name, number(p.value)) for p in self.parameters)

    @cached_property
    def jacobian_entries(self) -> tuple[Evaluator, np.ndarray, np.ndarray]:
        """The entries of the Jacobian that are not always 0, with their rows and columns."""
        values, names = self._natural.roots, [p.name for p in self.coordinates]
        entries = [(row, k) for row, e in enumerate(values) for k, name in enumerate(names) if name in e.names]
        rows, columns = np.array(entries, dtype=int).reshape(-1, 2).T
        return Evaluator(derivative(values[row], names[k]) for row, k in entries), rows, columns

    @cached_property
    def _prior(self) -> Evaluator:
        """The log prior on the working scale. A simplex's Jacobian is the product of its members over their sum."""
        values, terms = dict(zip(self.names, self._natural.roots, strict=True)), []
        for p in self.free:
            value = values[p.name]
            if p.prior is not None:
                terms.append(log_density(p.prior, value))
            if p.simplex:
                terms.append(log(value) - math.log(self.share(p)) / len(self.group(p)))
            else:
                terms.append(log(derivative(value, p.name)))
        return Evaluator([total(terms)])

    @property
    def values_and_slopes(self) -> list[Expr]:
        """What `natural` gives and then the `jacobian_entries`, as expressions in the names of the coordinates."""
        return [*self._natural.roots, *self.jacobian_entries[0].roots]

    @property
    def values_and_log_prior(self) -> list[Expr]:
        """What `natural` and then `log_prior` give, as expressions in the names of the coordinates."""
        return [*self._natural.roots, *self._prior.roots]

    def _tabulate(self, evaluator: Evaluator, point: np.ndarray) -> np.ndarray:
        table = np.empty((*point.shape[:-1], len(evaluator.roots)))
        columns = evaluator({p.name: point[..., k][()] for k, p in enumerate(self.coordinates)})
        for k, column in enumerate(columns):
            table[..., k] = column
        return table

    def natural(self, point: np.ndarray) -> np.ndarray:
        """The `values` at a point of the working scale."""
        return self._tabulate(self._natural, point)

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """d values / d point, shaped (..., parameters, coordinates)."""
        slopes, rows, columns = self.jacobian_entries
        found = np.zeros((*point.shape[:-1], len(self.parameters), self.size))
        found[..., rows, columns] = self._tabulate(slopes, np.maximum(np.minimum(point, 300), -300))
        return found

    def working(self, values: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """The inverse of `natural`. A value on its bound is moved `margin` inside, or else maps to infinity."""
        point = np.empty((*values.shape[:-1], self.size))

        def log_gap(gap: np.ndarray, span: float = 1.0) -> np.ndarray:
            return np.log(np.where(gap == 0, margin * span, gap))

        with np.errstate(all="ignore"):
            for k, p in enumerate(self.coordinates):
                value = values[..., self.names.index(p.name)]
                if p.simplex:
                    last_member = values[..., self.names.index(self.group(p)[-1].name)]
                    point[..., k] = log_gap(value) - log_gap(last_member)
                elif math.isfinite(p.low) and math.isfinite(p.high):
                    span = p.high - p.low
                    point[..., k] = log_gap(value - p.low, span) - log_gap(p.high - value, span)
                elif math.isfinite(p.low):
                    point[..., k] = log_gap(value - p.low)
                elif math.isfinite(p.high):
                    point[..., k] = -log_gap(p.high - value)
                else:
                    point[..., k] = value / p.unit
        return point

    @property
    def start(self) -> np.ndarray:
        return self.working(self.values, margin=1e-3)

    def log_prior(self, point: np.ndarray) -> np.ndarray:
        """The log density of the priors on the working scale, so with the transform's Jacobian."""
        return self._tabulate(self._prior, point)[..., 0]

    def seen_by(self, series: str | None) -> dict[str, int]:
        """For one series: where each symbol of the equations stands in a `values` array."""
        return {p.symbol: k for k, p in enumerate(self.parameters) if p.series is None or p.series == series}
