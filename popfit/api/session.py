"""What surrounds every command: read the spec, check the folder, run with a checkpoint, and write the result."""

from __future__ import annotations

import hashlib
import platform
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from popfit import __version__
from popfit.api.options import Options, Reporter, Stored, as_path, as_settings, check_options
from popfit.checkpoint import Checkpoint
from popfit.engines import compiling
from popfit.errors import InputError
from popfit.parallel import Runner
from popfit.report.bounds import derived_on_bounds, readable
from popfit.report.description import describe
from popfit.report.files import json_text, read_result, result_files
from popfit.report.folder import check_writable, checkpoint_path, write_folder
from popfit.results import FORMAT, Result
from popfit.spec.load import Source, load
from popfit.spec.observed import observed_digest
from popfit.spec.problem import Problem

_LIBRARIES = ("numpy", "scipy", "pandas", "llvmlite")


def usual_folder(problem: Problem, command: str) -> Path:
    stated = problem.output.folder
    return (problem.folder / as_path(stated) if stated else Path("results", problem.name)) / command


class Session:
    """One command on one spec, or on several. `arguments` are the command's own, and `earlier` the fits given to it."""

    def __init__(
        self,
        command: str,
        specs: Sequence[Source],
        earlier: Sequence[Stored | None],
        arguments: dict[str, Any],
        options: Options,
        **loading: Any,
    ) -> None:
        check_options(options)
        self.command, self.arguments, self.options = command, arguments, options
        self.reporter = options.get("reporter") or Reporter()
        seed = [] if options.get("seed") is None else [f"seed={options['seed']}"]
        settings = as_settings(options.get("set", ())) + seed
        problems = [load(spec, settings, options.get("data"), **loading) for spec in specs]
        self.earlier = [
            given if given is None or isinstance(given, Result) else read_result(as_path(given)) for given in earlier
        ]
        out = options.get("out")
        self.folder = usual_folder(problems[0], command) if out is True else as_path(out) if out else None
        if options.get("resume") and self.folder is None:
            raise InputError("there is no checkpoint without an output folder", "Give `out`.")
        if self.folder is not None:
            check_writable(self.folder)
        drawn = Checkpoint.stored_seed(checkpoint_path(self.folder)) if self.folder and options.get("resume") else None
        drawn = problems[0].seed if drawn is None else drawn
        names = [problem.name for problem in problems]
        if len(set(names)) < len(names):
            names = [f"{problem.document.name} ({k + 1})" for k, problem in enumerate(problems)]
        self.problems = {
            name: problem if problem.seeded else replace(problem, seed=drawn)
            for name, problem in zip(names, problems, strict=True)
        }
        self.problem = self.problems[names[0]]

    def _checkpoint(self) -> Checkpoint | None:
        if self.folder is None:
            return None

        def digest(value: Any) -> str:
            return hashlib.sha256(json_text(value).encode()).hexdigest()

        fingerprint = {
            key: digest([problem.digests[key] for problem in self.problems.values()]) for key in ("spec", "data")
        }
        fingerprint |= {"command": self.command, "options": digest(self.arguments)}
        fingerprint["--from"] = digest([result and result.to_json()["parameters"] for result in self.earlier])
        return Checkpoint(
            checkpoint_path(self.folder), fingerprint, self.problem.seed, bool(self.options.get("resume"))
        )

    def run(self, work: Callable[[Runner], Result]) -> Result:
        checkpoint, reporter = self._checkpoint(), self.reporter
        for name, problem in self.problems.items() if self.command != "check" else ():
            reporter.note(f"{name}: {'; '.join(problem.notes)}")
        if checkpoint is not None and checkpoint.warning is not None:
            reporter.warn(checkpoint.warning)  # not part of the result, which equals that of an unbroken run
        runner = Runner(self.options.get("jobs", 1), self.options.get("scheduler"), checkpoint, reporter)
        with self._interruptible(runner), compiling.watch(reporter.note) as watch, np.errstate(all="ignore"):
            with runner:
                began = time.perf_counter()
                result = work(runner)
                seconds = time.perf_counter() - began
            of_specs = [warning for problem in self.problems.values() for warning in problem.warnings]
            own = [] if self.command == "simulate" else of_specs
            result.warnings = list(dict.fromkeys([*own, *result.warnings]))
            result.run = self._record(result, watch, seconds)
            result.run["derived_on_bounds"] = derived_on_bounds(result, self.problem)
            if self.folder is not None and checkpoint is not None:
                try:
                    write_folder(self.folder, result_files(result, self.problems, self.options.get("plots", True)))
                except BaseException:
                    checkpoint.flush()  # so that --resume need only write
                    raise
                checkpoint.discard()
        for warning in readable(result.warnings):
            reporter.warn(warning)
        if self.folder is not None:
            reporter.note(f"Wrote {self.folder}")
        return result

    @contextmanager
    def _interruptible(self, runner: Runner) -> Iterator[None]:
        """At Ctrl-C, give the best estimates so far to the reporter, and add them to the exception's traceback."""
        try:
            yield
        except KeyboardInterrupt as interruption:
            if estimates := runner.status.estimates_text():
                interruption.add_note(estimates)
            if show := getattr(self.reporter, "show_interruption", None):
                show(runner.status, self.folder is not None and checkpoint_path(self.folder).exists())
            raise

    def _record(self, result: Result, watch: compiling.Watch, seconds: float) -> dict[str, Any]:
        problem, libraries = self.problem, [sys.modules[name] for name in _LIBRARIES if name in sys.modules]
        record = {"format": FORMAT, "command": self.command, "arguments": self.arguments, "spec": _resolved(problem)}
        if len(self.problems) > 1:
            record["specs"] = {name: _resolved(each) for name, each in self.problems.items()}
        return record | {
            "spec_file": problem.document.name,
            "spec_hash": problem.digests["spec"],
            "data_hash": problem.digests["data"] or None,
            "observed_hash": observed_digest(problem),
            "continued": any(self.earlier),
            "notes": list(problem.notes),
            "description": describe(problem),
            "seed": problem.seed,
            "engine": "compiled" if watch.used else "numpy",
            "versions": {"popfit": __version__, "python": platform.python_version()}
            | {library.__name__: library.__version__ for library in libraries},
            "seconds": {"compile": watch.seconds, "compute": seconds - watch.seconds},
        }


def _resolved(problem: Problem) -> dict[str, Any]:
    """The spec with its overrides applied, its seed, and the starts and bounds that the model and the data supplied."""
    written, parameters = problem.document.value, {}
    for p in problem.space.parameters:
        stated = (written.get("parameters") or {}).get(p.name)
        bounds = {key: end for key, end in (("min", p.low), ("max", p.high)) if np.isfinite(end) and not p.simplex}
        kept = (
            {key: text for key, text in stated.items() if key in ("prior", "simplex", "about", "unit")}
            if isinstance(stated, dict)
            else {}
        )
        parameters[p.name] = {"fixed" if p.fixed else "start": p.value} | bounds | kept
    return written | {"parameters": (written.get("parameters") or {}) | parameters, "seed": problem.seed}
