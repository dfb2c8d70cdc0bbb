"""The Kalman filter with many states, and many separate fits:  python kalman.py [SERIES]"""

import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jobs import HERE

import popfit
from popfit.filters.kalman.filter import KalmanFilter
from popfit.spec.load import load

SERIES = 200


def ring(sites: int, rows: int) -> tuple[dict[str, Any], Any]:
    """A spec in which each site is drawn to its two neighbours, and data simulated from it."""
    neighbours = np.roll(np.eye(sites), 1, axis=1) + np.roll(np.eye(sites), -1, axis=1)
    model = {
        "dimensions": {"site": sites},
        "tables": {"near[site, site]": neighbours.tolist()},
        "initial": {"x[site]": 0},
        "step": {"x[site]": "a * x[site] + b * sum(near[site, j] * x[j] for j in site) + normal(0, sigma)"},
        "observe": {"y[site]": "normal(x[site], tau)"},
    }
    noise = {"start": 1, "min": 0}
    spec = {"model": model, "parameters": {"a": 0.6, "b": 0.1, "sigma": noise, "tau": noise}, "seed": 1}
    return spec, popfit.simulate(spec | {"data": {"times": {"to": rows}}}).tables["simulations"]


def warm_cpu_seconds(function: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    function(*arguments, **options)
    began = time.process_time()
    function(*arguments, **options)
    return time.process_time() - began


def fit_each(series: int, scratch: Path) -> str:
    """The CPU time on two cores, from reading the file to writing the tables, and the parent's share of it."""
    spec, file = HERE / "specs/trend.yaml", scratch / "each.csv"
    simulated = popfit.simulate(spec, simulations=series, seed=1, set={"data.times.to": 30})
    simulated.tables["simulations"].to_csv(file, index=False)
    settings = {"data.file": str(file), "data.series": "simulation", "parameters": None}
    before = os.times()
    popfit.fit(spec, each=True, set=settings, jobs=2, out=scratch / "each", plots=False)
    own_user, own_system, *workers, _ = np.subtract(os.times(), before)
    whole = own_user + own_system + sum(workers)
    return f"{whole:.1f} s, of which {(own_user + own_system) / whole:.0%} in the parent"


def measure_kalman(folder: Path, scratch: Path, series: int = SERIES) -> Iterator[tuple[str, str]]:
    warnings.simplefilter("ignore", popfit.PopfitWarning)
    spec, data = ring(30, 50)
    problem = load(spec, frame=data)
    for engine in ("numpy", "compiled"):
        seconds = warm_cpu_seconds(KalmanFilter(problem, engine).loglik, problem.space.values[None])
        yield f"one Kalman likelihood of 30 coupled sites by 50 rows, {engine}", f"{seconds:.2g} s"

    spec, data = ring(40, 30)
    seconds = warm_cpu_seconds(popfit.fit, spec, data=data)
    yield "a default fit of 40 coupled sites by 30 rows, with intervals and states", f"{seconds:.1f} s"
    yield f"CPU time of `fit --each` on {series:,} series of 30 rows", fit_each(series, scratch)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for line in measure_kalman(Path(folder), Path(folder), *map(int, sys.argv[1:])):
            print("{}: {}".format(*line), flush=True)
