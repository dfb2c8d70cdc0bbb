"""A posterior sample as a result: means, medians, intervals, covariance, the draws, and how well chains mixed."""

from __future__ import annotations

import numpy as np
import pandas as pd

from popfit.errors import ResultWarning, listing
from popfit.methods.base import Method
from popfit.methods.bayes.diagnostics import mixing
from popfit.methods.bayes.priors import draw_prior
from popfit.methods.estimates import add_sample
from popfit.methods.tables import free_columns, joined
from popfit.parallel import stream
from popfit.results import Result

WORST_RHAT, LEAST_ESS = 1.01, 400


def well_mixed(chains: np.ndarray, ess: float) -> bool:
    """Whether every coordinate of (chains, draws, coordinates) passes R-hat, and has this effective size."""
    rhat, bulk, tail = np.array([mixing(chains[..., k]) for k in range(chains.shape[-1])]).T
    return bool((rhat <= WORST_RHAT).all() and (bulk >= ess).all() and (tail >= ess / 2).all())


def posterior_result(method: Method, points: np.ndarray, markov: bool) -> Result:
    """The fit that (chains, draws, coordinates) amount to. Only a Markov chain's mixing is judged."""
    space, shape = method.space, points.shape[:2]
    sample = space.natural(points).reshape(-1, len(space.parameters))
    result = method.result("fit", sample.mean(axis=0), converged=True)
    draws = add_sample(result, method.problem, sample, "posterior")
    chain, draw = np.indices(shape).reshape(2, -1) + 1
    result.tables["draws"] = joined({"chain": chain, "draw": draw}, draws)

    table = result.estimates.set_index("parameter").loc[list(draws), ["estimate", "se", "lower", "upper"]]
    table = table.rename(columns={"estimate": "mean", "se": "sd"})
    table.insert(1, "median", [np.median(column) for column in draws.values()])
    if markov:
        table[["rhat", "ess_bulk", "ess_tail"]] = [mixing(column.reshape(shape)) for column in draws.values()]
        result.warnings += _mixing_warnings(table.loc[result.free])
        result.converged = not result.warnings
    result.tables["posterior"] = table.reset_index()
    result.details["posterior"] = table.drop(columns=["mean", "sd", "lower", "upper"]).to_dict("index")
    return result


def _mixing_warnings(table: pd.DataFrame) -> list[ResultWarning]:
    poor = table[~((table["rhat"] <= WORST_RHAT) & (table["ess_bulk"] >= LEAST_ESS))]
    if poor.empty:
        return []
    figures = f"R-hat up to {poor['rhat'].max():.3f}, effective sample size down to {poor['ess_bulk'].min():.0f}"
    found = (
        f"The chains have not mixed for {listing(poor.index)} "
        f"({figures if np.isfinite(poor[['rhat', 'ess_bulk']]).all(axis=None) else 'they hardly moved'})."
    )
    return [ResultWarning("poor-mixing", f"{found} Look at traces.png, and raise method.iterations and method.warmup.")]


def prior_table(method: Method) -> pd.DataFrame:
    """Draws from the prior, to show beside the posterior's."""
    space = method.space
    return joined(free_columns(space, space.natural(draw_prior(space, 1000, stream(method.problem.seed, "prior")))))
