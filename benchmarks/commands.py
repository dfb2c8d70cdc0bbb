"""Whole default commands, as a user runs them: imports, search, intervals, states and files, with a warm cache."""

import os
import resource
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from jobs import FILES, HERE

import popfit

REPEATS = 2


def cpu_seconds(arguments: Sequence[str], cache: Path | None = None, limit: int | None = None) -> float | None:
    """The CPU time of one command on one core. It is infinite if stopped at the `limit`, and None if it failed."""

    def set_limit() -> None:
        if limit is not None:
            resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))

    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | ({"POPFIT_CACHE": str(cache)} if cache else {})
    child = subprocess.Popen(
        [sys.executable, "-m", "popfit", *arguments, "--quiet", "--jobs=1"],
        env=environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        preexec_fn=set_limit,
    )
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode, used = os.waitstatus_to_exitcode(status), usage.ru_utime + usage.ru_stime
    if not child.returncode:
        return used
    return float("inf") if limit is not None and used > limit - 0.5 else None


def measure_commands(folder: Path, scratch: Path) -> Iterator[tuple[str, str]]:
    trend = {"model": "exponential", "data": {"times": {"to": 30}}}
    trend["parameters"] = {"r": 0.01, "sigma": 0.1, "tau": 0.15, "X_0": 150}
    popfit.simulate(trend, seed=1).tables["simulations"][["time", "y"]].to_csv(scratch / "trend.csv", index=False)
    (scratch / "trend.yaml").write_text("model: exponential\ndata: trend.csv\n")

    def on_data(name: str, method: str) -> list[str]:
        return [str(HERE / f"specs/{name}.yaml"), f"--set=data.file={folder / FILES[name]}", f"--set=method={method}"]

    fits: Mapping[str, list[str]] = {
        "a trend, 30 rows, by `kalman`": [str(scratch / "trend.yaml")],
        "Ricker, 51 rows, by `grid`": on_data("ricker", "grid"),
        "the same by `if2`": on_data("ricker", "if2"),
        "Gompertz, 100 rows, by `mcmc`": on_data("gompertz", "mcmc"),
    }
    for title, arguments in fits.items():
        command = ["fit", *arguments, "--seed=1", f"--out={scratch / 'out'}"]
        # The first run may compile, and is then not the quickest.
        bare = [cpu_seconds([*command, "--no-plots"]) for _ in range(REPEATS)]
        whole = cpu_seconds(command)
        if whole is None or None in bare:
            raise RuntimeError(f"this failed: popfit {' '.join(command)}")
        yield f"`popfit fit`: {title}", f"{whole:.1f} s, or {min(filter(None, bare)):.1f} s without plots"
