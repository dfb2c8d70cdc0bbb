"""Time popfit on the work that the scripts in peers/ do:  python jobs.py JOB DATA_FOLDER REPEATS"""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import popfit
from popfit.analysis.fitted import Fitted
from popfit.analysis.profile.intervals import profile, profiled_quantities
from popfit.filters.particle.filter import ParticleFilter
from popfit.methods import choose_method
from popfit.methods.monte_carlo.iterated_filtering import IteratedFilter, Iterations
from popfit.methods.search.schedule import cooling_factors
from popfit.parallel import Runner
from popfit.spec.load import load
from popfit.spec.problem import Problem

HERE = Path(__file__).resolve().parent
FILES = {
    "gompertz": "gompertz.csv",
    "ricker": "ricker.csv",
    "sir": "sir_weekly.csv",
    "theta-logistic": "theta_logistic_1.txt",
    "community": "community.csv",
    "niamey": "niamey_a_shifted.csv",
    "predator-prey": "predator_prey.csv",
    "three-species": "three_species.csv",
    "trend": "long_trend.csv",
}
COMMUNITY_START = 'parameters={"level[species]": 2, "sigma[species]": {start: 0.5, min: 0}, "B[species, species]": 0}'


class Job(NamedTuple):
    run: Callable[[int], Any]  # of a seed; this is what is timed
    score: Callable[[Any], float] = float  # the log-likelihood of what `run` returned
    worth: Callable[[Any], float] = lambda result: 1.0  # the times are divided by the mean of this


def problem_of(name: str, folder: Path, *settings: str) -> Problem:
    if name == "london":
        files = [f"data.file={folder}/measles_london.csv", f"covariates.file={folder}/measles_london_covariates.csv"]
        return load(HERE.parent / "specs/london.yaml", [*files, "data.t0=1949.99452429843", *settings])
    return load(HERE / f"specs/{name}.yaml", [f"data.file={folder / FILES[name]}", "seed=1", *settings])


def filtering(name: str, folder: Path, particles: int) -> Job:
    problem = problem_of(name, folder)
    scorer = ParticleFilter(problem, "compiled", particles)
    return Job(lambda seed: scorer.loglik(problem.space.values, seed))


def if2(folder: Path) -> Job:
    problem = problem_of("ricker", folder, "parameters.r=20", "parameters.sigma=1", "parameters.phi=20")
    scorer, space = ParticleFilter(problem, "compiled", 20_000), problem.space
    sds = np.outer(cooling_factors(100, after_fifty=0.1), np.full(space.size, 0.05))
    iterated = IteratedFilter(problem, "compiled", 1000)

    def run(seed: int) -> Any:
        swarm = np.repeat(space.start[:, None], 1000, axis=1)
        return iterated.run(Iterations(swarm, sds, seed))[1]

    return Job(run, lambda trace: scorer.loglik(space.natural(trace[-1, 1:]), 0))


def pmcmc(folder: Path) -> Job:
    """The walk is on the logit scale, with steps that equal the peers' at the start."""
    steps = "proposal: {r: 0.367, sigma: 0.161, tau: 0.161}"
    problem = problem_of(
        "gompertz", folder, f"method={{name: pmcmc, particles: 100, chains: 1, warmup: 0, iterations: 500, {steps}}}"
    )
    return Job(
        lambda seed: choose_method(replace(problem, seed=seed)).sample(Runner())[1][0],
        lambda chain: float(np.mean(chain.log_densities - problem.space.log_prior(chain.points))),
    )


def theta_logistic(folder: Path) -> Job:
    problem = problem_of("theta-logistic", folder)
    return Job(lambda seed: choose_method(problem).fit(Runner()), lambda result: result.loglik)


def by_laplace(name: str, folder: Path, *settings: str) -> Job:
    """One start, with standard errors. Deriving the model's stages is timed, as TMB's taping is."""
    problem = problem_of(name, folder, "method={name: laplace, starts: 1, intervals: wald}", *settings)
    return Job(lambda seed: choose_method(problem).fit(Runner()), lambda result: result.loglik)


def niamey(folder: Path) -> Job:
    """With popfit's default of 12 starts, where bbmle has one."""
    problem = problem_of("niamey", folder)

    def run(seed: int) -> Any:
        method = choose_method(problem)
        return profile(Fitted(method, method.fit(Runner())), profiled_quantities(method, ()), 0.95, 0, Runner())

    return Job(run, lambda result: result.loglik)


def trend(folder: Path, rows: int) -> Job:
    starts = "parameters={r: 0.02, sigma: 0.2, tau: 0.2, X_0: 50}"
    method = "method={name: kalman, starts: 1, intervals: wald}"
    problem = problem_of("trend", folder, f"data.where=row <= {rows}", starts, method)
    return Job(lambda seed: choose_method(problem).fit(Runner()), lambda result: result.loglik)


def mcmc(name: str, folder: Path) -> Job:
    """A whole default fit, whose worth is its thousands of effective draws. Its score is the posterior's mean."""
    problem = problem_of(name, folder, "method=mcmc")

    def mean_loglik(result: Any) -> float:
        values = result.tables["draws"][::10].assign(**{p.name: p.value for p in problem.space.parameters if p.fixed})
        exact = choose_method(problem).filter(problem.space.values, repeated=True)
        return float(exact.loglik(values[list(problem.space.names)].to_numpy()).mean())

    return Job(
        lambda seed: choose_method(replace(problem, seed=seed)).fit(Runner()),
        mean_loglik,
        lambda result: result.tables["posterior"]["ess_bulk"].min() / 1000,
    )


JOBS: dict[str, Callable[[Path], Job]] = {
    "gompertz": lambda folder: filtering("gompertz", folder, 10_000),
    "sir": lambda folder: filtering("sir", folder, 1000),
    "london": lambda folder: filtering("london", folder, 2000),
    "if2": if2,
    "pmcmc": pmcmc,
    "theta-logistic": theta_logistic,
    "theta-logistic:laplace": lambda folder: by_laplace("theta-logistic", folder),
    "community": lambda folder: by_laplace("community", folder, "parameters=null", COMMUNITY_START),
    "niamey": niamey,
    "mcmc-gompertz": lambda folder: mcmc("gompertz", folder),
    "mcmc-ode": lambda folder: mcmc("predator-prey", folder),
    "mcmc-kalman": lambda folder: mcmc("three-species", folder),
    "trend-30": lambda folder: trend(folder, 30),
    "trend-1000": lambda folder: trend(folder, 1000),
}


def main() -> None:
    job, seconds, loglik, worth = JOBS[sys.argv[1]](Path(sys.argv[2]).resolve()), [], [], []
    with np.errstate(all="ignore"):
        job.run(0)
        for repeat in range(int(sys.argv[3])):
            began = time.perf_counter()
            result = job.run(repeat + 1)
            seconds.append(time.perf_counter() - began)
            loglik.append(job.score(result))
            worth.append(job.worth(result))
    seconds = [each / np.mean(worth) for each in seconds]
    print(json.dumps({"seconds": seconds, "loglik": loglik, "version": popfit.__version__}))


if __name__ == "__main__":
    main()
