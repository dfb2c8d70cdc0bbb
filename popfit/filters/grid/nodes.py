"""One series as the nodes of a hidden Markov chain, with the chain's probabilities as expressions.

A step with density f(x' | x) leads from the centre x of one cell into the cell of centre x' and width w with the
probability

    midpoint:   w f(x' | x)
    trapezoid:  w (f(x' - w/2 | x) + f(x' + w/2 | x)) / 2
    exact:      the integral of f over the cell.

The chain's start is cut up by the same rule, and a flat one is 1 in every cell. A node's emission is the density of
its observations at the cell's centre. All of this is worked out once, before any parameter values.
"""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from popfit.engines.timeline import Timeline
from popfit.filters.grid.form import GridModel
from popfit.filters.grid.lattice import GridSettings, Lattice, place_lattice, without_strays
from popfit.filters.modes import Modes, find_modes, follow_modes
from popfit.model.algebra import derivative
from popfit.model.evaluate import Evaluator
from popfit.model.expr import ZERO, Expr, exp, if_else, log, substitute, symbol
from popfit.model.laws import Law

NEXT, WIDTH = "@next", "@width"  # x' and w
NODES_AT_ONCE = 2000


class Differentiable:
    """A term of the chain, such as a log probability, and its derivatives by the free parameters."""

    def __init__(self, root: Expr, free: tuple[str, ...]) -> None:
        self.value, self.parameters = Evaluator([root]), [name for name in free if name in root.names]

    @cached_property
    def _derivatives(self) -> Evaluator:
        return Evaluator(derivative(self.value.roots[0], name) for name in self.parameters)

    def add_gradient(self, values: dict[str, Any], weights: np.ndarray, gradient: dict[str, float]) -> None:
        """Adds this term's part of the score: its derivatives, weighted by the log-likelihood's own by the term."""
        for name, slope in zip(self.parameters, self._derivatives(values), strict=True):
            expected = np.vdot(weights, slope) if np.shape(slope) == weights.shape else (weights * slope).sum()
            if not math.isfinite(expected):  # an impossible cell has no weight, and its derivative no meaning
                expected = np.where(weights != 0, weights * slope, 0.0).sum()
            gradient[name] += expected


class Nodes:
    """A series' nodes: one for each step taken, and one for each further row at the same time.

    A known initial state is a point that no lattice holds. So its first step gives the chain's start, and the
    `known_rows`, which lie at t0 itself, stay outside the chain.
    """

    def __init__(
        self, form: GridModel, timeline: Timeline, rule: str, free: tuple[str, ...], inputs: dict[str, Any]
    ) -> None:
        self.form, self.timeline = form, timeline
        self.rule = "midpoint" if form.step.discrete else rule
        self.known_rows = int(np.count_nonzero(timeline.first[1:] == 0)) if form.known is not None else 0
        self.step, self.node_of_row, records = self._lay_out()
        self.first_of_row = np.append(0, self.node_of_row[:-1] + 1)  # the first of the nodes that lead up to it
        self._repeats_times = bool((self.step[1:] < 0).any())

        self.emission = Differentiable(form.observation, free)
        self._locator = Evaluator([form.locator])
        self.emission_inputs = {
            name: column[:, None] for name, column in timeline.named(records).items() if name in form.observation.names
        }

        cell_mass = self._log_cell_mass(form.step)
        self.transition = Differentiable(cell_mass, free)
        self.step_inputs = {name: v for name, v in timeline.named(timeline.steps).items() if name in cell_mass.names}
        self.homogeneous = all((column == column[:1]).all() for column in self.step_inputs.values())
        self.step_location = Evaluator(form.step.location())  # the mean and sd of x' given x
        self.step_mean, self.step_sd = (Differentiable(root, free) for root in self.step_location.roots)
        self.normal_steps = form.step.gaussian and self.rule == "midpoint"

        origin = timeline.named(timeline.origin)
        self.start_law, first_record = form.initial, timeline.origin
        if form.known is not None:
            # The initial value sees the covariates of t0, and its first step those of that step.
            known = {form.state: substitute(form.known, {name: symbol(f"@t0 {name}") for name in origin})}
            self.start_law = form.step.substituted(known)
            self.known_emission = Differentiable(substitute(form.observation, known), free)
            first_record = timeline.steps[0] if len(timeline.steps) else timeline.origin
        self.start_inputs = timeline.named(first_record) | {f"@t0 {name}": value for name, value in origin.items()}
        self.start = Differentiable(ZERO if self.start_law is None else self._log_cell_mass(self.start_law), free)
        self.start_location = Evaluator(self.start_law.location() if self.start_law else ())
        self.modes = self._find_modes(inputs)

    def __len__(self) -> int:
        return len(self.step)

    def _lay_out(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The step into each node (-1 for none), the node of each row in the chain, and each node's record."""
        timeline = self.timeline
        steps_to_row = np.diff(timeline.first)
        nodes_in_row = np.maximum(steps_to_row, 1)[self.known_rows :]
        node_of_row = np.cumsum(nodes_in_row) - 1
        row_of_node = np.repeat(np.arange(self.known_rows, len(steps_to_row)), nodes_in_row)
        stepped = steps_to_row[row_of_node] > 0
        step = np.where(stepped, np.cumsum(stepped) - 1, -1)

        records = timeline.rows[row_of_node]
        between_rows = np.setdiff1d(np.arange(len(step)), node_of_row)
        records[between_rows, len(timeline.origin) :] = np.nan  # nothing is observed there
        if self.form.known is None and len(step) and step[0] >= 0:  # one node more, for the state at t0 itself
            unobserved = np.full(records.shape[1] - len(timeline.origin), np.nan)
            records = np.vstack([np.concatenate([timeline.origin, unobserved]), records])
            step, node_of_row = np.append(-1, step), node_of_row + 1
        return step, node_of_row, records

    def _log_cell_mass(self, law: Law) -> Expr:
        centre, width = symbol(NEXT), symbol(WIDTH)
        if self.rule != "trapezoid":
            return law.log_density(centre) + log(width)
        left, right = law.log_density(centre - width / 2), law.log_density(centre + width / 2)
        larger = if_else(left > right, left, right)  # taken out, or the derivative far in a tail would be 0 / 0
        return larger + log((1 + exp(-abs(left - right))) * (width / 2))

    def probabilities(
        self, term: Differentiable, law: Law | None, values: dict[str, Any], shape: tuple[int, ...]
    ) -> np.ndarray:
        """The cells' probabilities under the start or a step, by the rule. One that is undefined is 0."""
        if self.rule == "exact" and law is not None:
            found = law.mass(symbol(NEXT) - symbol(WIDTH) / 2, symbol(NEXT) + symbol(WIDTH) / 2, values)
        else:
            found = np.exp(term.value(values)[0])
        found = found if np.shape(found) == shape else np.broadcast_to(found, shape).copy()
        return found if np.isfinite(found.sum()) else np.where(np.isfinite(found), found, 0.0)

    def log_emissions(self, inputs: dict[str, Any], nodes: slice, points: np.ndarray) -> np.ndarray:
        """The log density of these nodes' observations, shaped (nodes, points)."""
        return self._tabulated(self.emission.value, inputs, nodes, points)

    def _tabulated(self, density: Evaluator, inputs: dict[str, Any], nodes: slice, points: np.ndarray) -> np.ndarray:
        observed = {name: column[nodes] for name, column in self.emission_inputs.items()}
        logs = density(inputs | observed | {self.form.state: points})[0]
        return np.broadcast_to(logs, (len(self.step[nodes]), points.shape[1]))

    def _find_modes(self, inputs: dict[str, Any]) -> Modes:
        locator = partial(self._tabulated, self._locator, inputs)
        parts = [
            find_modes(partial(locator, slice(first, first + NODES_AT_ONCE)), self.form.logged)
            for first in range(0, max(len(self), 1), NODES_AT_ONCE)
        ]
        return Modes(np.concatenate([part.mode for part in parts]), np.concatenate([part.sd for part in parts]))

    def modes_at(self, inputs: dict[str, Any], members: int) -> list[Modes]:
        """The observations' modes for each member of a batch, whose `inputs` are (members,)."""
        values = {name: column[:, None, None] for name, column in inputs.items()} | self.emission_inputs
        shape = (members, len(self), 3)

        def locator(points: np.ndarray) -> np.ndarray:
            logs = self._locator(values | {self.form.state: points.reshape(shape)})[0]
            return np.broadcast_to(logs, shape).reshape(points.shape)

        known = Modes(*(np.concatenate([column] * members) for column in (self.modes.mode, self.modes.sd)))
        found = follow_modes(locator, known, self.form.logged)
        return list(map(Modes, found.mode.reshape(shape[:2]), found.sd.reshape(shape[:2])))

    def lattice(self, inputs: dict[str, Any], modes: Modes, settings: GridSettings) -> Lattice | None:
        """The cells for these parameter values and their modes, or None if nothing says where to put them."""
        start_mean, start_sd = tuple(map(float, self.start_location(inputs | self.start_inputs))) or (math.nan,) * 2
        located = np.isfinite(modes.mode).nonzero()[0]
        if self._repeats_times and located.size:
            modes = self._pooled(modes)

        # The process noise is the least sd of a step, among those that leave from the observations' modes.
        sources = modes.mode[located] if located.size else np.array([np.mean(settings.bounds or start_mean)])
        steps = self.step[located] + 1 if located.size else 0
        times = {name: column.take(steps, mode="clip") for name, column in self.step_inputs.items() if len(column)}
        step_sds = np.asarray(self.step_sd.value(inputs | self.start_inputs | times | {self.form.state: sources})[0])
        step_sd = float(step_sds.min(where=step_sds > 0, initial=np.inf))
        if self.form.initial is not None and 0 < start_sd < step_sd:
            step_sd = start_sd
        if self.form.wild_values:
            modes = without_strays(modes, step_sd)
        start = start_mean, start_sd
        return place_lattice(settings, modes, start, step_sd, self.form.step.discrete, self.form.wild_values)

    def _pooled(self, modes: Modes) -> Modes:
        """Rows at one time see one state, so their modes are averaged by precision, and the precisions add."""
        time_of_node = np.cumsum(self.step >= 0)
        precision = np.nan_to_num(modes.sd**-2)
        total = np.bincount(time_of_node, precision)[time_of_node]
        mode = np.bincount(time_of_node, precision * np.nan_to_num(modes.mode))[time_of_node] / total
        return Modes(mode, np.where(total > 0, total**-0.5, np.nan))
