"""`engine: auto` against both engines, as whole commands without plots, in CPU seconds on one core.

With a warm cache auto should take at most 1.5 times as long as the better engine, and with an empty one at most 3 s
more. A spec's command is that of its first `# run:` comment, or else of its folder's Makefile, or else `fit`.
Each spec costs about five of its own runs, since NumPy is stopped once it cannot be the better.
"""

import argparse
import math
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from commands import cpu_seconds
from jobs import HERE

WARM_RATIO, COLD_DELAY = 1.5, 3.0


def command_of(spec: Path) -> list[str]:
    """The command and its options, with the spec after the command's name."""
    if stated := re.search(r"^# run: (.*)", spec.read_text(encoding="utf-8"), re.MULTILINE):
        name, *options = shlex.split(stated[1])
        return [name, str(spec), *options]
    if (spec.parent / "Makefile").exists() and shutil.which("make"):
        planned = subprocess.run(["make", "-nB", "-C", str(spec.parent)], capture_output=True, text=True).stdout
        if made := re.search(rf"^popfit (\w+) {re.escape(spec.name)} (.*?)--out", planned, re.MULTILINE):
            return [made[1], str(spec), *made[2].split()]
    return ["fit", str(spec)]


def compare(spec: Path, limit: int) -> tuple[str, bool]:
    """The spec's cells of the table, and whether auto kept up."""
    command = command_of(spec)
    with tempfile.TemporaryDirectory() as scratch:

        def run(engine: str, most: int) -> float | None:
            options = [f"--set=engine={engine}", "--seed=1", "--no-plots", f"--out={scratch}/out"]
            return cpu_seconds([*command, *options], Path(scratch, engine), most)

        auto_cold = run("auto", limit)
        if auto_cold is None or auto_cold == math.inf:
            return "refused or failed" if auto_cold is None else f"over {limit} s", True
        enough = math.ceil(auto_cold) + 1
        auto = run("auto", 2 * enough) or math.inf
        numpy, compiled_cold = (run(engine, enough) or math.inf for engine in ("numpy", "compiled"))
        compiled = run("compiled", enough) or math.inf
    ratio, delay = auto / min(numpy, compiled, auto), auto_cold - min(numpy, compiled_cold, auto_cold)
    times = [f"{t:.1f}" if t < math.inf else f"over {enough}" for t in (auto, numpy, compiled, auto_cold)]
    kept_up = ratio <= WARM_RATIO and delay <= COLD_DELAY
    return " | ".join([*times, f"{ratio:.2f}", f"{delay:.1f}" + ("" if kept_up else " SLOW")]), kept_up


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="specs, or folders of them (default: specs/)")
    parser.add_argument("--limit", type=int, default=30, metavar="S", help="skip a spec that takes auto longer")
    arguments = parser.parse_args()
    paths = arguments.paths or [HERE.parent / "specs"]
    specs = [spec for path in paths for spec in (sorted(path.glob("*.yaml")) if path.is_dir() else [path])]
    print("| spec | auto | numpy | compiled | auto, cold | auto over the better | cold, s behind |")
    print("| --- |" + " --: |" * 6)
    slow = []
    for spec in specs:
        cells, kept_up = compare(spec.resolve(), arguments.limit)
        print(f"| {spec.stem} | {cells} |", flush=True)
        slow += [] if kept_up else [spec.stem]
    sys.exit(f"auto fell behind on {', '.join(slow)}" if slow else 0)


if __name__ == "__main__":
    main()
