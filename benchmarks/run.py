"""Time popfit beside each peer that is installed, on one core, and check that both reach the same likelihood."""

import argparse
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from blocks import measure_blocks
from commands import measure_commands
from jobs import FILES, HERE
from kalman import measure_kalman
from limits import measure_limits
from london_step import measure_london_step
from many_series import measure_many_series

import popfit


class Row(NamedTuple):
    title: str
    peers: tuple[str, ...]
    slack: float  # in log-likelihood, beyond Monte Carlo error


ROWS = {
    "gompertz": Row("particle filter, Gompertz, 10,000 particles", ("pomp", "pypomp"), 0.05),
    "sir": Row("particle filter, weekly SIR, 1,000 particles", ("pomp", "pypomp"), 0.5),
    "london": Row("particle filter, London measles, 2,000 particles", ("pomp", "pypomp"), 2),
    "if2": Row("IF2, Ricker, 100 iterations of 1,000 particles", ("pomp", "pypomp"), 0.5),
    "pmcmc": Row("PMCMC, Gompertz, 500 iterations of 100 particles", ("pomp", "pypomp"), 0.5),
    "theta-logistic": Row(
        "theta-logistic fit with standard errors, one start", ("TMB",), 0.05
    ),  # TMB's is Laplace's approximation
    "theta-logistic:laplace": Row("the same by `laplace`, with its check", ("TMB",), 0.001),
    "community": Row("five species, 200 rows, 35 parameters by `laplace`, with its check", ("TMB",), 0.001),
    "niamey": Row("SIR trajectory fit and all its profiles", ("bbmle",), 0.01),
    "mcmc-gompertz": Row("1,000 effective draws by `mcmc`, Gompertz, 3 parameters", ("numpyro",), 0.2),
    "mcmc-ode": Row("the same, predator-prey ODE, 8 parameters", ("numpyro",), 0.4),
    "mcmc-kalman": Row("the same, linear model of three species, 16 parameters", ("numpyro",), 0.6),
    "trend-30": Row("Kalman fit of a trend with standard errors, one start, 30 rows", ("statsmodels",), 0.001),
    "trend-1000": Row("the same, 1,000 rows", ("statsmodels",), 0.001),
}
MEASURES = {
    "blocks": measure_blocks,
    "commands": measure_commands,
    "kalman": measure_kalman,
    "limits": measure_limits,
    "london-step": measure_london_step,
    "many-series": measure_many_series,
}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def peers(python: str) -> dict[str, list[str]]:
    """The command of each that is installed."""

    def works(*command: str) -> bool:
        return bool(shutil.which(command[0])) and not subprocess.run(command, capture_output=True).returncode

    found = {
        name: ["Rscript", str(HERE / f"peers/{name.lower()}.R")]
        for name in ("pomp", "TMB", "bbmle")
        if works("Rscript", "-e", f"library({name})")
    }
    return found | {
        name: [python, str(HERE / f"peers/{name}_jobs.py")]
        for name in ("pypomp", "statsmodels", "numpyro")
        if works(python, "-c", f"import {name}")
    }


def make_data(folder: Path) -> None:
    """Simulated series of the usual sizes, and the real London reports."""
    for name, file in FILES.items():
        table = popfit.simulate(HERE / f"specs/{name}.yaml", seed=1, process_noise=name != "niamey").tables[
            "simulations"
        ]
        (table[["y"]] if file.endswith(".txt") else table).to_csv(
            folder / file, index=False, header=not file.endswith(".txt")
        )
    shutil.copy(HERE.parent / "data/london_measles.csv", folder / "measles_london.csv")
    shutil.copy(HERE.parent / "data/london_covariates.csv", folder / "measles_london_covariates.csv")


def timed(command: list[str], job: str, folder: Path, repeats: int) -> dict[str, Any]:
    pinned = ["taskset", "-c", str(min(os.sched_getaffinity(0)))] if shutil.which("taskset") else []
    done = subprocess.run(
        [*pinned, *command, job, str(folder), str(repeats)],
        stdout=subprocess.PIPE,
        check=True,
        env=os.environ | ONE_THREAD,
    )
    found = json.loads(done.stdout.splitlines()[-1])
    logliks = found["loglik"]
    return found | {
        "seconds": min(found["seconds"]),
        "loglik": statistics.mean(logliks),
        "se": statistics.stdev(logliks) / len(logliks) ** 0.5,
    }


def compare(jobs: list[str], commands: dict[str, list[str]], folder: Path, repeats: int) -> bool:
    """Prints the table. Gives whether every likelihood agreed."""
    print(
        "| work | popfit, s | peer | its time, s | ratio | log-likelihood, popfit and peer |\n"
        "| --- | --: | --- | --: | --: | --- |"
    )
    agreed = True
    for job in jobs:
        row, ours = ROWS[job], timed([sys.executable, str(HERE / "jobs.py")], job, folder, repeats)
        own = f"| {row.title} | {ours['seconds']:.3g} |"
        for name in [name for name in row.peers if name in commands] or [""]:
            if not name:
                print(f"{own} none installed | | | {ours['loglik']:.2f} |")
                continue
            theirs = timed(commands[name], job.partition(":")[0], folder, repeats)
            ratio, same = (
                theirs["seconds"] / ours["seconds"],
                abs(ours["loglik"] - theirs["loglik"]) <= row.slack + 4 * math.hypot(ours["se"], theirs["se"]),
            )
            logliks = f"{ours['loglik']:.2f}, {theirs['loglik']:.2f}" + ("" if same else " DIFFER")
            peer = theirs["version"] if name in theirs["version"] else f"{name} {theirs['version']}"
            print(f"{own} {peer} | {theirs['seconds']:.3g} | {ratio:.1f} | {logliks} |", flush=True)
            own, agreed = "| | |", agreed and same
    return agreed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join([*ROWS, *MEASURES])} (default: all)")
    parser.add_argument("--data", type=Path, help="a folder with any of the files that jobs.py names")
    parser.add_argument("--pypomp", default=sys.executable, metavar="PYTHON", help="a Python with the peers")
    parser.add_argument("--repeats", type=int, default=5, help="timed runs, of which the fastest is shown")
    arguments = parser.parse_args()
    if set(arguments.jobs) - {*ROWS, *MEASURES} or arguments.repeats < 2:
        parser.error("give known jobs, and 2 repeats or more")
    jobs = arguments.jobs or [*ROWS, *MEASURES]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "data").resolve()
        folder.mkdir()
        make_data(folder)
        for own in [arguments.data / file.name for file in folder.iterdir()] if arguments.data else []:
            if own.exists():
                shutil.copyfile(own, folder / own.name)
        agreed = compare([job for job in jobs if job in ROWS], peers(arguments.pypomp), folder, arguments.repeats)
        for measure in (MEASURES[job] for job in jobs if job in MEASURES):
            print("\n| measure | figure |\n| --- | --- |")
            for line in measure(folder, Path(scratch)):
                print("| {} | {} |".format(*line), flush=True)
    sys.exit(0 if agreed else "The likelihoods differ, so the two sides did not do the same work.")


if __name__ == "__main__":
    main()
