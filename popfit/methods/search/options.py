"""The options of `if2`."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from popfit.methods.intervals.options import IntervalOptions
from popfit.methods.monte_carlo.particle import ParticleOptions
from popfit.methods.search.filters import EffortName
from popfit.methods.settings import ByParameter
from popfit.spec.fields import Count, Positive, Repeats


class If2Options(ParticleOptions, IntervalOptions):
    effort: EffortName = Field(
        "normal", description="Trades time for certainty, through the starts, the particles and the limit on work."
    )
    particles: Count | None = Field(
        None, description="Default: 1,000 at first, and more as the search closes in, if the noise calls for it."
    )
    starts: Repeats | None = Field(
        None, description="Searches, the first from the spec's values. Default: 2, 4 or 8, by the effort."
    )
    iterations: Repeats | None = Field(
        None, description="Of iterated filtering. Default: no cooling until the likelihood stops rising, then 4 or 60."
    )
    perturbation: ByParameter = Field(
        {},
        description=(
            "The random walk's sd on the working scale: a number, or one for each name. "
            "Default: 0.4 / sqrt(rows), and 0.2 for initial values."
        ),
    )
    cooling: Annotated[Positive, Field(le=1)] | None = Field(
        None, description="What is left of the perturbations after 50 iterations. Default: a tenth at the end."
    )
    standard_errors: bool = Field(True, description="Measure the peak, for standard errors and a last step.")
