"""The grid filter: a one-state model approximated by a hidden Markov chain, with the grid checked by refining it.

The filter's integrals, for the step's density f and the observations' density g,

    p(x' | earlier rows) = integral of f(x' | x) p(x | earlier rows) dx,
    p(y | earlier rows)  = integral of g(y | x') p(x' | earlier rows) dx',

become sums over cells (Kitagawa 1987). form.py finds f and g, lattice.py places the cells, nodes.py gives their
probabilities, and chain.py does the sums.
"""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from popfit import limits
from popfit.engines.interface import EngineName
from popfit.engines.timeline import build_timeline
from popfit.errors import ComputationError, ResultWarning, amount
from popfit.filters.base import ExactFilter
from popfit.filters.decoding import Decoder, Decoding
from popfit.filters.grid.chain import GridPass
from popfit.filters.grid.decoding import fill_decoding
from popfit.filters.grid.form import grid_model
from popfit.filters.grid.lattice import FULL_REACH, GridSettings, Lattice
from popfit.filters.grid.nodes import Nodes
from popfit.filters.grid.point_masses import loses_mass
from popfit.filters.grid.steps import GridChain
from popfit.spec.problem import Problem, Series
from popfit.spec.signs import signs_hold

CONVERGED = 2e-4  # a change in the log-likelihood below this is not worth more cells
DOUBTFUL = 0.01  # and one above this is worth a warning
SLOWEST = 4.0  # the most by which the error is taken to exceed that change
ATTEMPTS = 5  # doublings of one setting
AMPLE_CELLS = 1000
ROUGH_REACH = 7  # sds of a step
MODES_AT_ONCE = 4000  # nodes times members of a batch
DECODING_VALUES = 4_000_000  # nodes times cells


class GridFilter(ExactFilter):
    batches = False  # each set of values has a lattice of its own

    def __init__(self, problem: Problem, engine: EngineName, grid: GridSettings) -> None:
        super().__init__(problem, engine)
        form = grid_model(problem.model)
        assert not isinstance(form, str), form
        self.form, self.grid = form, grid
        # The score cannot be read from cells as narrow as those of an exact observation, if parameters move them.
        moving_points = form.exact is not None and not form.exact.value.names.isdisjoint(self.model.parameters)
        self.has_gradient = grid.rule != "exact" and not moving_points

    def _natural_twin(self, values: np.ndarray) -> GridFilter | None:
        """The filter to use in place of this one, at values that let a state on the log scale turn negative."""
        problem = self.problem
        if not self.model.presumed or all(signs_hold(self.model, problem.inputs(values, s), s) for s in problem.series):
            return None
        if "natural" not in self._prepared:
            model = self.model.on_natural_scale()
            servable = not isinstance(grid_model(model), str)
            twin = GridFilter(replace(problem, model=model), self.engine, self.grid) if servable else None
            self._prepared["natural"] = twin
        twin = self._prepared["natural"]
        return twin and twin._with(**vars(replace(self.grid, bounds=None)))  # the user's bounds are logs

    def _nodes(self, series: Series) -> Nodes:
        free = tuple(dict.fromkeys(p.symbol for p in self.problem.space.free))
        inputs = self.problem.inputs(self.problem.space.values, series)
        with np.errstate(all="ignore"):
            return Nodes(self.form, build_timeline(self.model, series), self.grid.rule, free, inputs)

    def _place(self, values: np.ndarray, series: Series) -> Iterator[Lattice | None]:
        """The lattice of each member of a batch."""
        nodes, inputs = self.once(self._nodes, series), self.problem.inputs
        size = max(1, MODES_AT_ONCE // max(len(nodes), 1))
        for part in (values[first : first + size] for first in range(0, len(values), size)):
            for member, modes in zip(part, nodes.modes_at(inputs(part, series), len(part)), strict=True):
                yield nodes.lattice(inputs(member, series), modes, self.grid)

    def lattice(self, values: np.ndarray, series: Series) -> Lattice | None:
        key, asked = ("lattice", series.name), (values.tobytes(), self.grid)
        if self._prepared.get(key, (None,))[0] != asked:  # the last is kept, since checks ask for it again and again
            with np.errstate(all="ignore"):
                self._prepared[key] = asked, next(self._place(values[None], series))
        return self._prepared[key][1]

    def _chain(self, values: np.ndarray, series: Series, keep: bool) -> tuple[GridPass | None, np.ndarray]:
        """The chain, and the log-likelihood of each row."""
        return self._chain_on(self.lattice(values, series), values, series, keep)

    def _chain_on(
        self, lattice: Lattice | None, values: np.ndarray, series: Series, keep: bool
    ) -> tuple[GridPass | None, np.ndarray]:
        nodes, inputs = self.once(self._nodes, series), self.problem.inputs(values, series)
        rows = np.full(len(series), np.nan)
        if nodes.known_rows:
            rows[: nodes.known_rows] = nodes.known_emission.value(self._known_values(nodes, inputs))[0]
        if lattice is None or not len(nodes):
            return None, rows
        size = len(nodes) * lattice.cells * 3 * keep
        limits.refuse_above(limits.ARRAY_VALUES, size, "the size of the grid over all rows", "Use fewer cells.")
        chain = GridPass(GridChain(nodes, inputs, lattice, self.grid.reach, self.engine), keep)
        rows[nodes.known_rows :] = np.add.reduceat(chain.loglik, nodes.first_of_row)
        rows[: series.given] = 0.0 if np.isfinite(rows[: series.given]).all() else np.nan
        return chain, rows

    @staticmethod
    def _known_values(nodes: Nodes, inputs: dict[str, Any]) -> dict[str, Any]:
        return inputs | nodes.start_inputs | nodes.timeline.named(nodes.timeline.rows[: nodes.known_rows])

    def series_loglik(self, values: np.ndarray, series: Series) -> np.ndarray:
        logliks = np.empty(len(values))
        for k, (member, lattice) in enumerate(zip(values, self._place(values, series), strict=True)):
            twin = self._natural_twin(member)
            _, rows = twin._chain(member, series, False) if twin else self._chain_on(lattice, member, series, False)
            logliks[k] = rows.sum()
        return logliks

    def gradients(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logliks, slopes = zip(*map(self.gradient, values), strict=True)
        return np.array(logliks), np.array(slopes)

    def gradient(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood at one set of values, and its derivatives by the free ones."""
        if twin := self._natural_twin(values):
            return twin.gradient(values)
        loglik, found = self.jacobian, np.zeros(len(values))
        with np.errstate(all="ignore"):
            for series in self.problem.series:
                chain, rows = self._chain(values, series, keep=True)
                loglik += rows.sum()
                if not np.isfinite(loglik):
                    return -np.inf, found
                nodes, by_name = self.once(self._nodes, series), defaultdict[str, float](float)
                if chain is not None:
                    chain.add_gradient(series.given, by_name)
                if nodes.known_rows:
                    known = self._known_values(nodes, self.problem.inputs(values, series))
                    nodes.known_emission.add_gradient(known, np.ones(nodes.known_rows), by_name)
                for name, position in self.problem.space.seen_by(series.name).items():
                    found[position] += by_name[name]
        return (loglik, found) if np.isfinite(found).all() else (-np.inf, found)

    def _with(self, **changes: Any) -> GridFilter:
        other = copy.copy(self)
        other.grid, other._prepared = replace(self.grid, **changes), self._prepared
        return other

    def roughened(self) -> GridFilter:
        """A quicker filter for sampling, which bears errors of a few hundredths in the log-likelihood.

        The midpoint rule's error falls as exp(-c fineness^2), so a step back in fineness takes its square root.
        """
        fineness = self.grid.fineness if self.grid.cells else max(self.grid.fineness / 2**0.5, 1.0)
        return self._with(fineness=fineness, reach=FULL_REACH if self.grid.reach == FULL_REACH else ROUGH_REACH)

    def refined(self, values: np.ndarray, thorough: bool = True) -> tuple[GridFilter, list[ResultWarning]]:
        """A grid widened and refined until the likelihood stops changing, and warnings where that could not be.

        Short of `thorough`, this is skipped where the observations themselves bound the state at every node.
        """
        if twin := self._natural_twin(values):
            return twin.refined(values, thorough)
        all_nodes = [self.once(self._nodes, series) for series in self.problem.series]
        if not thorough and all(np.isfinite(nodes.modes.mode).all() for nodes in all_nodes):
            return self, []
        # Doubling thousands of cells takes gigabytes, and is needless where fewer already do.
        if (self.grid.cells or 0) > AMPLE_CELLS:
            coarser, warnings = self._with(cells=AMPLE_CELLS).refined(values)
            if all(warning.code != "coarse-grid" for warning in warnings):
                return coarser._with(cells=self.grid.cells), warnings
        settings = [] if all(self._wide_enough(values, s) for s in self.problem.series) else ["below", "above"]
        if not self.form.step.discrete:
            settings.append("fineness")
        current, loglik, by_code = self, self._loglik_at(values), {}
        if self.form.step.gaussian and self.grid.reach < FULL_REACH:
            untruncated = self._with(reach=FULL_REACH)
            if (higher := untruncated._loglik_at(values)) > loglik + CONVERGED:
                current, loglik = untruncated, higher
        for setting in settings:
            current, loglik, change = current._converged_in(setting, values, loglik)
            slow = setting == "fineness" and DOUBTFUL / SLOWEST < change <= DOUBTFUL
            if change * (current._changes_to_come(values, loglik, change) if slow else 1.0) > DOUBTFUL:
                warning = current._warning(setting, change, values)
                by_code[warning.code] = warning
        if loses_mass(self.form, self.problem, values):
            message = f"{self._lost_mass}, so the log-likelihood is too low. Use `method: if2`."
            by_code["coarse-grid"] = ResultWarning("coarse-grid", message)
        return current, list(by_code.values())

    @property
    def _lost_mass(self) -> str:
        state = self.form.state
        return f"From some values of {state} that the data allow, its step has no noise. A grid cannot follow that"

    def failure(self, values: np.ndarray) -> ComputationError:
        if twin := self._natural_twin(values):
            return twin.failure(values)
        if loses_mass(self.form, self.problem, values):
            return ComputationError(f"the likelihood is zero on the grid. {self._lost_mass}", "Use `method: if2`.")
        return super().failure(values)

    def _loglik_at(self, values: np.ndarray) -> float:
        return float(self.loglik(values[None])[0])

    def _converged_in(self, setting: str, values: np.ndarray, loglik: float) -> tuple[GridFilter, float, float]:
        """This filter with one setting raised as far as helps, its log-likelihood, and what doubling again changes."""
        set_by_user = (self.grid.cells if setting == "fineness" else self.grid.bounds) is not None
        current = self
        for attempt in range(ATTEMPTS):
            now = getattr(current.grid, setting)
            doubled = now * 2 if setting == "fineness" else 2 * now + 1
            room = 2 * current._cells(values) + current.grid.most
            better = current._with(**{setting: doubled}, most=room, reach=FULL_REACH)._loglik_at(values)
            change = abs(better - loglik) if better != loglik else 0.0
            still_impossible = not np.isfinite(better) and attempt < 2 and not set_by_user
            if change <= CONVERGED and not still_impossible:
                break
            half_will_do = setting == "fineness" and change < DOUBTFUL
            candidate = current._with(**{setting: now * 2**0.5 if half_will_do else doubled})
            if set_by_user or attempt == ATTEMPTS - 1 or candidate._capped(values):
                break
            current, loglik = candidate, candidate._loglik_at(values)
        return current, loglik, change

    def _changes_to_come(self, values: np.ndarray, loglik: float, change: float) -> float:
        """The grid's error as a multiple of what one doubling changes, if later changes fall geometrically.

        That is 1 for a smooth model. It is 2 or more where a step's noise vanishes at some state, as no cell is then
        narrow enough.
        """
        cells = self._cells(values)
        halved = self._with(fineness=self.grid.fineness / 2, most=cells // 2 if self._capped(values) else cells)
        change_before = abs(halved._loglik_at(values) - loglik)
        return change_before / (change_before - change) if change_before > change else SLOWEST

    def _wide_enough(self, values: np.ndarray, series: Series) -> bool:
        """A quick test, which spares trying wider grids where it passes."""
        nodes, lattice = self.once(self._nodes, series), self.lattice(values, series)
        if lattice is None or not np.isfinite(nodes.modes.mode).all() or len(nodes) * lattice.cells > DECODING_VALUES:
            return False
        with np.errstate(all="ignore"):
            chain, _ = self._chain(values, series, keep=True)
            return chain is not None and chain.clear_of_edges()

    def _lattices(self, values: np.ndarray) -> list[Lattice]:
        return [found for series in self.problem.series if (found := self.lattice(values, series)) is not None]

    def _cells(self, values: np.ndarray) -> int:
        return max((lattice.cells for lattice in self._lattices(values)), default=0)

    def _capped(self, values: np.ndarray) -> bool:
        return any(lattice.capped for lattice in self._lattices(values))

    def _warning(self, setting: str, change: float, values: np.ndarray) -> ResultWarning:
        moved = f"moves the log-likelihood by {amount(change, '.3g')}"
        if setting == "fineness":
            advice = "Set more method.cells, or use the particle filter."
            return ResultWarning("coarse-grid", f"Doubling the grid's {self._cells(values)} cells {moved}. {advice}")
        scale = f"log {self.form.state}" if self.form.logged else self.form.state
        advice = (
            "Widen method.bounds, or leave them out."
            if self.grid.bounds
            else "Set method.bounds, or use the particle filter."
        )
        if self.model.flat and any(np.isnan(self.once(self._nodes, s).modes.mode[0]) for s in self.problem.series):
            advice = "The first observation does not pin down the flat start: give it a value or a distribution."
        return ResultWarning("grid-edge", f"The grid cuts off {scale} from {setting}: widening it {moved}. {advice}")

    def settings(self, values: np.ndarray) -> dict[str, Any]:
        if twin := self._natural_twin(values):
            return twin.settings(values)
        ends = [end for lattice in self._lattices(values) for end in lattice.bounds] or [np.nan]
        scale = "log" if self.form.logged else "natural"
        return {
            "grid": {
                "cells": self._cells(values),
                "bounds": [min(ends), max(ends)],
                "scale": scale,
                "rule": self.grid.rule,
            }
        }

    def final_states(self, values: np.ndarray, series: Series, size: int, seed: int) -> np.ndarray:
        if twin := self._natural_twin(values):
            return twin.final_states(values, series, size, seed)
        with np.errstate(all="ignore"):
            chain, rows = self._chain(values, series, keep=False)
        if chain is None or not np.isfinite(rows).all():
            return np.full((1, size), np.nan)
        draws = np.random.default_rng(seed).choice(chain.lattice.centres[-1], (1, size), p=chain.last_filtered)
        return np.asarray(self.form.natural(draws))

    def decode(self, values: np.ndarray, series: Series, seed: int, residuals: bool = False) -> Decoding:
        """Quantiles and modes need finer cells than the likelihood does, so an automatic grid is refined for them."""
        if twin := self._natural_twin(values):
            twin.columns = self.columns
            return twin.decode(values, series, seed, residuals)
        nodes, cells, fine = self.once(self._nodes, series), max(self._cells(values), 1), self
        if self.grid.cells is None:
            shared = all(lattice.shared for lattice in self._lattices(values))
            factor = min(4.0, (800 if shared else 60) / cells, DECODING_VALUES / cells / max(len(nodes), 1))
            fine = self._with(fineness=self.grid.fineness * max(factor, 1.0))
        with np.errstate(all="ignore"):
            chain, loglik = fine._chain(values, series, keep=True)
            if not np.isfinite(loglik).all():
                where = series.describe(int(np.argmin(np.isfinite(loglik))))
                raise ComputationError(f"the observation at {where} is impossible on the grid", "Check the parameters.")
            decoder = Decoder(self.model, series.y, seed, residuals, series.ranges)
            decoder.decoding.loglik = np.where(np.arange(len(series)) < series.given, np.nan, loglik)
            fill_decoding(decoder, nodes, self.problem.inputs(values, series), chain, series.given, self.columns)
        return decoder.finished()
