"""Trajectory matching."""

from typing import Any

import numpy as np

from popfit.methods.exact.maximum_likelihood import MaximumLikelihood
from popfit.results import Result
from popfit.spec.exactness import ignored_start


class Trajectory(MaximumLikelihood):
    """Maximum likelihood of the skeleton: all noise is taken to be in the observations."""

    name = "trajectory"
    likelihood_sentence = (
        "The likelihood was that of the model's deterministic skeleton, with all noise in the observations "
        "(trajectory matching)."
    )
    process_noise = False
    default_starts, start_sd, candidates = 12, 1.0, 40  # a skeleton's likelihood is rugged, and a batch is cheap

    def result(self, command: str, values: np.ndarray, **fields: Any) -> Result:
        result = super().result(command, values, **fields)
        result.warnings += ignored_start(self.problem)
        return result
