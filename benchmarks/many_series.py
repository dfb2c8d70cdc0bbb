"""Random effects at scale: the whole default fit of many series of 30 rows, each with its own trend."""

from collections.abc import Iterator
from pathlib import Path

from jobs import HERE
from limits import process

import popfit

SPEC = HERE / "specs/trends.yaml"
FEW, MANY = 250, 1000
STARTS = {"mu": 0, "omega.start": 0.2, "sigma.start": 0.3, "tau.start": 0.3}  # far from the values simulated


def whole_fit(series: int, scratch: Path) -> float:
    """The command's wall time on one core, with its intervals, states, effects and plots."""
    file = scratch / "trends.csv"
    popfit.simulate(SPEC, simulations=series, seed=1).tables["simulations"].to_csv(file, index=False)
    settings = {"data.file": file, "data.series": "simulation"} | {f"parameters.{k}": v for k, v in STARTS.items()}
    flags = [f"--set={key}={value}" for key, value in settings.items()]
    return process("-m", "popfit", "fit", str(SPEC), *flags, "--quiet", "--jobs=1", f"--out={scratch / 'trends'}")[0]


def measure_many_series(folder: Path, scratch: Path) -> Iterator[tuple[str, str]]:
    many, few = whole_fit(MANY, scratch), whole_fit(FEW, scratch)
    yield f"a whole default fit of {MANY:,} series of 30 rows with a random trend", f"{many:.1f} s"
    yield f"its time against that of {FEW} series", f"{many / few:.1f} times"
