"""Maximum likelihood by the grid filter."""

from __future__ import annotations

from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import Field

from popfit import limits
from popfit.errors import InputError
from popfit.filters.base import ExactFilter
from popfit.filters.grid.filter import GridFilter
from popfit.filters.grid.lattice import GridSettings
from popfit.methods.exact.bfgs import Optimum
from popfit.methods.exact.maximum_likelihood import MaximumLikelihood, SearchOptions
from popfit.methods.exact.objective import Loglik
from popfit.methods.exact.resolution import RESOLUTIONS, resolved_range
from popfit.methods.filter_choice import exact_filter
from popfit.model.exact import is_exact_measurement
from popfit.spec.fields import Count, Number
from popfit.spec.problem import Problem

ROUGH_ERROR = 0.4  # of a rough log-likelihood, at a noise of 0
NEGLIGIBLE = 10.0  # a loss of log-likelihood past which its error does not matter


class GridOptions(SearchOptions):
    cells: Count | None = Field(None, description="The number of cells. Default: as many as the noise needs.")
    bounds: tuple[Number, Number] | None = Field(
        None, description="The grid's ends, as logs for a positive state. Default: from the data."
    )
    rule: Literal["midpoint", "trapezoid", "exact"] = Field(
        "midpoint", description="How a cell's probability is found."
    )


class GridMethod(MaximumLikelihood):
    """Maximum likelihood for one-state `step` models, by a hidden Markov chain on a grid."""

    name = "grid"
    likelihood_sentence = (
        "The likelihood was computed by discretising the state on a grid, as a hidden Markov model (Kitagawa 1987; "
        "Zucchini and others 2016)."
    )
    Options = GridOptions
    default_starts, start_sd, candidates = 4, 0.6, 3

    def __init__(self, problem: Problem, options: GridOptions) -> None:
        super().__init__(problem, options)
        place = problem.document.place
        limits.refuse_above(
            limits.GRID_CELLS,
            options.cells or 0,
            "method.cells",
            "Leave it out: popfit finds how many will do.",
            place("method", "cells"),
        )
        if (options.cells or options.bounds) and any(map(is_exact_measurement, problem.model.observe.values())):
            remedy = "Leave method.cells and method.bounds out."
            raise InputError("an exact observation needs cells of its own", remedy, place("method"))
        if options.cells == 1:
            raise InputError("a grid needs more than one cell", "Leave method.cells out.", place("method", "cells"))
        if options.bounds and not options.bounds[0] < options.bounds[1]:
            raise InputError("method.bounds are not in rising order", "Write [low, high].", place("method", "bounds"))

    def exact(self, calls: float) -> ExactFilter:
        settings = GridSettings(self.options.cells, self.options.bounds, self.options.rule)
        return exact_filter(self.problem, self.name, calls, settings)

    @cached_property
    def _cells(self) -> dict[ExactFilter, dict[bytes, int]]:
        """Each filter's cells at the points that have been tried, which the bisections of `approximations` share."""
        return {}

    def approximations(self, exact: ExactFilter) -> list[Loglik]:
        known = self._cells.setdefault(exact, {})

        def cells_at(point: np.ndarray) -> int:
            if point.tobytes() not in known:
                known[point.tobytes()] = exact.settings(self.space.natural(point))["grid"]["cells"]
            return known[point.tobytes()]

        if self.options.cells:
            return super().approximations(exact)
        ranges = [resolved_range(cells_at, self.space.start, self.noises, cells) for cells in RESOLUTIONS]
        limited = [Loglik(exact, self.space, ends) for ends in ranges if np.isfinite(ends).any()]
        return limited or super().approximations(exact)

    def cheaper(self, fine: Loglik, optimum: Optimum) -> Loglik:
        """The roughest likelihood for which the noises that it cannot resolve differ too little to matter."""
        assert isinstance(fine.filter, GridFilter)
        roughened, point = fine.filter.roughened(), optimum.point
        if fine.resolved is None:
            return Loglik(roughened, self.space)
        limited = np.isfinite(fine.resolved).any(axis=0)
        smallest = np.where(np.isfinite(fine.resolved[0]), *fine.resolved)
        no_noise = np.where(np.eye(len(point), dtype=bool), smallest, point)[limited]
        checked = np.vstack([point, no_noise])  # a rough grid may not even resolve the noise at the maximum
        exact = fine(checked)
        for rough in self.approximations(fine.filter)[:-1]:
            approximate = rough(checked)
            negligible = np.maximum(approximate, exact) < optimum.loglik - NEGLIGIBLE
            if (negligible | np.isclose(approximate, exact, rtol=0, atol=ROUGH_ERROR)).all():
                return Loglik(roughened, self.space, rough.resolved)
        return Loglik(roughened, self.space, fine.resolved)
