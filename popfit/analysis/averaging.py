"""States and fitted values averaged over the parameters' uncertainty.

    p(x_t | y) = integral of p(x_t | y, theta) p(theta | y) over theta

The method's `parameter_draws` stand for p(theta | y). A path with no process noise is a function of theta, so all
draws are solved in one batch. Otherwise a few that represent the rest are decoded, and mixed.
"""

from __future__ import annotations

import numpy as np

from popfit.analysis.draws import representatives
from popfit.analysis.fitted import Fitted
from popfit.analysis.mixture import mixed_moments, mixed_quantile
from popfit.engines.timeline import build_timeline
from popfit.filters.base import Filter
from popfit.filters.decoding import KINDS, STATISTICS, TAILS, Columns, Decoder, Decoding, end_to_end
from popfit.filters.particle.system import particle_work
from popfit.methods.filter_choice import exact_choice
from popfit.parallel import Runner, subseed
from popfit.spec.problem import Series

CANDIDATES = 1000
FEWEST, MOST = 12, 200  # draws that are decoded
DECODED_ROWS = 2500  # that a fit by the Kalman filter can spare
SPARE_WORK = 2e9  # that a fit by particles can spare, in particle steps
SUMMARY_WORK = 5e4  # to summarise one row's particles of one quantity
PATH_VALUES = 5_000_000  # that a batch of paths may hold
DRAWS_A_UNIT = 8


def averaged_decodings(fitted: Fitted, runner: Runner) -> list[Decoding] | None:
    """Each series' decoding with the parameters' uncertainty; None if the fit cannot say what that is.

    Unless the fit is a posterior, only the smoothed columns are sure to be there.
    """
    method, problem = fitted.method, fitted.problem
    seed = fitted.seed("averaged")
    draws, source = method.parameter_draws(fitted.result, CANDIDATES, seed)
    if source == "none":
        return None
    if fitted.has_one_path:
        return [_along_paths(fitted, series, draws, seed) for series in problem.series]
    chosen = draws[representatives(draws, _affordable_draws(fitted))]
    decoder, only_smoothed = method.filter(fitted.values, repeated=True), fitted.result.interval != "posterior"
    bounds = np.cumsum([0, *map(len, problem.series)])
    draws_a_unit = max(DRAWS_A_UNIT, DECODED_ROWS // bounds[-1] if decoder.decodes_together else 0)
    parts = np.array_split(chosen, -(-len(chosen) // draws_a_unit))
    units = [(part, subseed(seed, k), only_smoothed) for k, part in enumerate(parts)]
    done = [part for part in runner.map(_decoded, decoder, units, label="Decoding parameter draws") if part]
    if sum(len(part.loglik) for part in done) < bounds[-1] * len(chosen) / 2:
        return None
    by_draw = end_to_end(done)
    return _mixed(by_draw.part(np.arange(len(by_draw.loglik)).reshape(-1, bounds[-1])), only_smoothed).split(bounds)


def _affordable_draws(fitted: Fitted) -> int:
    """Reckoned from the spec alone. A posterior took far more work than a maximum, and can spare more."""
    problem = fitted.problem
    rows = problem.n_rows
    if fitted.filter.monte_carlo:
        summaries = rows * (len(problem.model.reported) + len(problem.model.observe))
        count = min(SPARE_WORK / (particle_work(problem, 2000) + SUMMARY_WORK * summaries), 32.0)
    else:
        steps = sum(len(build_timeline(problem.model, series).steps) for series in problem.series)
        count = DECODED_ROWS / max(rows, steps / 2) / (1 if exact_choice(problem) == "kalman" else 3)
    return int(np.clip(count * (4 if fitted.method.bayesian else 1), FEWEST, MOST))


def _decoded(decoder: Filter, unit: tuple[np.ndarray, int, bool]) -> Decoding | None:
    return decoder.decode_draws(*unit)


def _mixed(by_draw: Decoding, only_smoothed: bool) -> Decoding:
    """The mixture of decodings whose arrays are (draws, rows)."""
    mixed, kinds = Decoding(by_draw.loglik[0]), ("smoothed",) if only_smoothed else KINDS
    mixed.states = {name: _mixed_summaries(columns, kinds) for name, columns in by_draw.states.items()}
    mixed.signals = {name: _mixed_summaries(columns, kinds) for name, columns in by_draw.signals.items()}
    shares = {"lower": TAILS[0], "median": 0.5, "upper": TAILS[1]}
    for name, columns in by_draw.forecasts.items():
        if columns and not only_smoothed:
            lower, median, upper = (columns[part] for part in shares)
            mixed.forecasts[name] = {
                part: mixed_quantile(share, lower, median, upper, "median") for part, share in shares.items()
            }
    return mixed


def _mixed_summaries(components: Columns, kinds: tuple[str, ...]) -> Columns:
    found: Columns = {}
    for kind in kinds:
        names = [f"{kind}_{statistic}" for statistic in STATISTICS]
        if names[0] in components:
            mean, sd, lower, upper = (components[name] for name in names)
            limits = [mixed_quantile(tail, lower, mean, upper, "mean") for tail in TAILS]
            found |= dict(zip(names, [*mixed_moments(mean, sd), *limits], strict=True))
    return found


def _along_paths(fitted: Fitted, series: Series, draws: np.ndarray, seed: int) -> Decoding:
    """Every draw is one equally weighted path. One that cannot be followed is left out from there on."""
    problem, model = fitted.problem, fitted.problem.model
    width = len(model.tracked) + len(model.observe)
    draws = draws[: max(PATH_VALUES // (len(series) * width), 100)]
    simulator = fitted.simulator(series, len(draws), runs=1000, varying=True).simulator
    states = simulator.run(draws, seed).states
    timeline, decoder = build_timeline(model, series), Decoder(model, series.y, seed, residuals=False)
    for rows in np.array_split(np.arange(len(series)), len(series) // 500 + 1):
        known = problem.inputs(draws, series)
        known |= {name: column[:, None] for name, column in timeline.named(timeline.rows[rows]).items()}
        known |= dict(zip(model.tracked, states[rows].transpose(1, 0, 2), strict=True))
        weights = np.isfinite(states[rows]).all(axis=1).astype(float)
        decoder.add(rows, known, dict.fromkeys(KINDS, weights))
    return decoder.finished()
