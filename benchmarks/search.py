"""How far the default search of if2 can be trusted, on linear models whose maximum the Kalman filter gives.

    python benchmarks/search.py errors [SEEDS]      standard errors of 12 parameters, over the Kalman filter's
    python benchmarks/search.py verdicts [SEEDS]    how often a fit says `converged` while more than 2 short

Each seed simulates new data, and draws new starting values.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from popfit.methods.estimates import values_of
from popfit.methods.estimators.if2 import If2
from popfit.methods.estimators.kalman import Kalman
from popfit.methods.search.options import If2Options
from popfit.parallel import Runner
from popfit.results import Result
from popfit.spec.load import load

Case = tuple[dict[str, Any], pd.DataFrame]
SHORT = 2.0


def ring(rng: np.random.Generator) -> Case:
    """Three noisy autoregressions, each driven by its neighbour: 12 parameters and 200 rows."""
    x, rows = np.zeros(3), []
    for _ in range(200):
        x = np.array([0.7, 0.5, 0.3]) * x + np.array([0.3, -0.3, 0.2]) * np.roll(x, 1) + 0.8 * rng.standard_normal(3)
        rows.append(x + np.array([2, 5, -3]) + rng.standard_normal(3))
    model = {
        "initial": {f"x{k}": 0 for k in range(3)},
        "step": {f"x{k}": f"normal(a{k} * x{k} + b{k} * x{(k - 1) % 3}, s{k})" for k in range(3)},
        "observe": {f"y{k}": f"normal(m{k} + x{k}, 1)" for k in range(3)},
    }
    starts = {"a": 0.3, "b": 0.1, "m": 1.0, "s": {"start": 1.5, "min": 0}}
    parameters = {f"{name}{k}": start for name, start in starts.items() for k in range(3)}
    return {"model": model, "parameters": parameters}, pd.DataFrame(rows, columns=["y0", "y1", "y2"])


def gompertz(*free: str) -> Callable[[np.random.Generator], Case]:
    """50 rows. Each free parameter starts at its true value times a lognormal factor with a log sd of 1."""
    truth = {"r": 0.3, "K": 100.0, "sigma": 0.2, "tau": 0.2, "X_0": 30.0}

    def case(rng: np.random.Generator) -> Case:
        r, capacity, sigma, tau, x = truth.values()
        y = []
        for _ in range(50):
            x = capacity * (x / capacity) ** np.exp(-r) * rng.lognormal(0, sigma)
            y.append(x * rng.lognormal(0, tau))
        parameters = {k: {"start": v * rng.lognormal()} if k in free else {"fixed": v} for k, v in truth.items()}
        return {"model": "gompertz", "parameters": parameters, "data": {"t0": 0}}, pd.DataFrame({"y": y})

    return case


def cycle(rng: np.random.Generator) -> Case:
    """A cycle of unknown period in autoregressive noise, whose likelihood has many peaks: 5 parameters and 40 rows."""
    x, y = 0.0, []
    for t in range(1, 41):
        x = 0.5 * x + 0.5 * rng.standard_normal()
        y.append(x + 1.5 * np.sin(t / 2) + 0.7 * rng.standard_normal())
    model = {
        "initial": {"x": 0},
        "step": {"x": "normal(a * x, s)"},
        "observe": {"y": "normal(x + b * sin(w * t) + c * cos(w * t), 0.7)"},
    }
    frequency = {"start": 0.5 * rng.lognormal(0, 0.3), "min": 0.1, "max": 1.5}
    parameters = {"a": {"start": 0.3, "min": -1, "max": 1}, "s": {"start": 1, "min": 0}, "b": 1, "c": 1, "w": frequency}
    return {"model": model, "parameters": parameters}, pd.DataFrame({"time": np.arange(1, 41), "y": y})


def outliers(rng: np.random.Generator) -> Case:
    """Precise observations with three wild ones, so that filters are noisy: 5 parameters and 120 rows."""
    x, y = 0.0, []
    for t in range(1, 121):
        x = 0.8 * x + rng.standard_normal()
        y.append(3 + x + np.sin(t / 2) + 0.2 * rng.standard_normal())
    wild = np.isin(np.arange(120), rng.choice(120, 3)) * rng.choice([-4.0, 4.0], 120)
    model = {
        "initial": {"x": 0},
        "step": {"x": "normal(a * x, s)"},
        "observe": {"y": "normal(m + x + b * sin(t / 2) + c * cos(t / 2), 0.2)"},
    }
    noise = {"start": rng.lognormal(), "min": 0}
    parameters = {"a": {"start": rng.uniform(), "min": -1, "max": 1}, "s": noise, "m": 1, "b": 0.5, "c": 0.5}
    return {"model": model, "parameters": parameters}, pd.DataFrame({"time": np.arange(1, 121), "y": y + wild})


def both_fits(case: Callable[[np.random.Generator], Case], seed: int) -> tuple[Result, Result, float]:
    """The fit by if2, the exact one, and how far the first is short of the exact maximum."""
    spec, data = case(np.random.default_rng(seed))
    problem = load(spec | {"seed": seed, "engine": "compiled"}, frame=data)
    noisy = If2(problem, If2Options(intervals="wald")).fit(Runner())
    kalman = Kalman(problem, Kalman.Options(intervals="wald"))
    exact, values = kalman.fit(Runner()), values_of(noisy, problem.space)
    (reached,) = kalman.objective(values, 1).filter.loglik(values[None])
    return noisy, exact, exact.loglik - reached


def errors(seeds: range) -> None:
    for seed in seeds:
        began = time.process_time()
        noisy, exact, short = both_fits(ring, seed)
        ratios = [(noisy.parameters[name].se or np.nan) / found.se for name, found in exact.parameters.items()]
        print(
            f"seed {seed}: {short:.2f} short, converged {noisy.converged}, ratios {np.min(ratios):.2f} to "
            f"{np.max(ratios):.2f}, {time.process_time() - began:.0f} s",
            flush=True,
        )


def verdicts(seeds: range) -> None:
    cases = {
        "Gompertz, 3 parameters": gompertz("r", "sigma", "tau"),
        "Gompertz, 5 parameters": gompertz("r", "K", "sigma", "tau", "X_0"),
        "cycle, 5 parameters": cycle,
        "outliers, 5 parameters": outliers,
    }
    for name, case in cases.items():
        began, fits = time.process_time(), [both_fits(case, seed) for seed in seeds]
        said_yes = np.array([noisy.converged for noisy, _, _ in fits])
        shortfalls = np.array([short for *_, short in fits])
        print(
            f"{name}: {len(fits)} fits, {said_yes.sum()} converged, {(shortfalls > SHORT).sum()} short, "
            f"{(said_yes & (shortfalls > SHORT)).sum()} both; shortfall's median {np.median(shortfalls):.2f}, and "
            f"most when converged {shortfalls[said_yes].max(initial=0):.2f}; {time.process_time() - began:.0f} s",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=["errors", "verdicts"])
    parser.add_argument("seeds", type=int, nargs="?", default=20)
    arguments = parser.parse_args()
    {"errors": errors, "verdicts": verdicts}[arguments.study](range(1, arguments.seeds + 1))


if __name__ == "__main__":
    main()
