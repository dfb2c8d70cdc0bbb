"""The likelihood by replicated particle filters, with as many particles as the Monte Carlo error needs.

A filter's likelihood is unbiased, so replicates are averaged before the log is taken. The variance of one filter's
log-likelihood falls as 1 / particles (Doucet and others 2015), so a pilot of J particles with an sd of s calls for

    J (s / wanted sd)² particles.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from popfit.errors import ComputationError, ResultWarning
from popfit.filters.particle.blocks import check_blocks
from popfit.filters.particle.crowding import crowding
from popfit.filters.particle.filter import LoglikEstimate, ParticleFilter, require_finite
from popfit.filters.particle.system import particle_engine
from popfit.methods.base import Method
from popfit.methods.filter_choice import affordable_particles, decoding_filter, enough_particles, particle_objection
from popfit.methods.tables import row_columns
from popfit.parallel import Runner, subseed
from popfit.results import Result
from popfit.spec.fields import Block, Count, OneOrMore, Repeats, Text
from popfit.spec.problem import Problem

PILOT_PARTICLES = 1000
SCORING_SD, SCORING_WORK = 0.4, 5e8  # of one filter


class ParticleOptions(Block):
    particles: Count | None = Field(
        None, description="Default: from a pilot run, enough for a standard error near 0.1."
    )
    replicates: Repeats = Field(10, description="Filters that are averaged for each reported likelihood.")
    blocks: OneOrMore[Text] = Field(
        (), description="A dimension, or several, each of whose labels is weighed and resampled apart. Approximate."
    )


class ParticleMethod(Method):
    """What the methods that rest on the particle filter share."""

    likelihood_sentence = "The likelihood was estimated by a particle filter (Gordon and others 1993)."

    def __init__(self, problem: Problem, options: Any) -> None:
        super().__init__(replace(problem, blocks=tuple(dict.fromkeys(getattr(options, "blocks", ())))), options)
        check_blocks(self.problem)

    @classmethod
    def sentences(cls, problem: Problem, result: Result) -> tuple[str, str]:
        if "blocks" not in result.details:
            return super().sentences(problem, result)
        each = " and ".join(result.details["blocks"]["dimensions"])
        return (
            f"The likelihood was approximated by a block particle filter, with one block for each {each} "
            "(Rebeschini and van Handel 2015).",
            cls.search_sentence.replace(
                "iterated filtering (Ionides and others 2015)", "iterated block filtering (Ionides and others 2024)"
            ),
        )

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return particle_objection(problem)

    @property
    def filter_cost(self) -> float:
        """The work of this method's filter, as a multiple of the bootstrap filter's."""
        return 1.0

    def particle_filter(self, particles: int, runs: float) -> ParticleFilter:
        return ParticleFilter(self.problem, particle_engine(self.problem, particles, runs), particles)

    def filter(self, values: np.ndarray, repeated: bool = False) -> ParticleFilter:
        return decoding_filter(self.problem, repeated, self.options.particles)

    def sized_filter(
        self, values: np.ndarray, sd: float, work: float, runner: Runner, runs: int = 50
    ) -> ParticleFilter:
        """A filter whose log-likelihood has about this sd at these values, if that takes no more than this work."""
        least, most = PILOT_PARTICLES, affordable_particles(self.problem, work / self.filter_cost)
        pilot = self.particle_filter(least, runs)
        if most <= least:
            return pilot
        return pilot.resized(enough_particles(pilot, values, sd, (least, most), self.problem.seed, runner))

    def _crowding(self, scorer: ParticleFilter, values: np.ndarray, found: LoglikEstimate) -> tuple[str, str] | None:
        return crowding(scorer, values, found) if "blocks" in self.Options.model_fields else None

    def require_survivors(self, scorer: ParticleFilter, values: np.ndarray, found: LoglikEstimate) -> None:
        """Raises if every filter lost all its particles, and blames the data only if blocks would not help."""
        if found.loglik == -np.inf and (crowded := self._crowding(scorer, values, found)):
            raise ComputationError(f"every particle died, because {crowded[0]}", crowded[1])
        require_finite(found)

    def _filter_warnings(
        self, scorer: ParticleFilter, values: np.ndarray, found: LoglikEstimate
    ) -> list[ResultWarning]:
        warnings = scorer.warnings(found)
        if warnings and (crowded := self._crowding(scorer, values, found)):
            message = f"The log-likelihood is probably far too low, because {crowded[0]}. {crowded[1]}"
            noisy = [
                ResultWarning(w.code, f"Single filters {found.scatter}. {crowded[1]}")
                for w in warnings
                if w.code == "noisy-likelihood"
            ]
            return [ResultWarning("particle-collapse", message), *noisy]
        return warnings

    def scored(
        self, command: str, scorer: ParticleFilter, values: np.ndarray, replicates: int, runner: Runner
    ) -> Result:
        """The result at these values. They are reported, so a rate or an argument out of range is an error here."""
        seed = subseed(self.problem.seed, "score")
        (found,) = scorer.estimates([values], replicates, seed, runner, strict=True)
        self.require_survivors(scorer, values, found)
        result = self.result(
            command,
            values,
            loglik=found.loglik,
            loglik_se=found.se if np.isfinite(found.se) else None,
            likelihood=scorer.likelihood,
        )
        result.details |= {"particles": scorer.particles, "replicates": replicates}
        result.warnings += self._filter_warnings(scorer, values, found)
        if scorer.partition and found.blocks:
            labels = list(scorer.partition.members)
            result.details["blocks"] = {"dimensions": list(self.problem.blocks), "count": len(labels)}
            result.tables["blocks"] = pd.DataFrame({"block": labels} | found.blocks._asdict())
        rows = pd.concat(
            [pd.DataFrame(row_columns(self.problem, series)) for series in self.problem.series], ignore_index=True
        )
        result.tables["rows"] = rows.assign(loglik=found.rows, ess=found.ess)
        result.tables["replicates"] = pd.DataFrame(
            {"replicate": np.arange(1, replicates + 1), "loglik": found.replicates}
        )
        return result

    def loglik(self, values: np.ndarray, runner: Runner) -> Result:
        particles, replicates = self.options.particles, getattr(self.options, "replicates", 10)
        scorer = (
            self.particle_filter(particles, replicates)
            if particles
            else self.sized_filter(values, SCORING_SD, SCORING_WORK, runner)
        )
        result = self.scored("loglik", scorer, values, replicates, runner)
        result.method = self.name if scorer.likelihood == "ensemble" else "particle"
        return result
