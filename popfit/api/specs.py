"""The commands about specs themselves: check one, start one, list the built-in models, give the schema."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, Unpack

from popfit.analysis.step_size.halving import add_halving
from popfit.api.commands import at_values
from popfit.api.options import Options, Settings, Stored, as_path, as_settings
from popfit.api.session import Session
from popfit.errors import InputError, Place
from popfit.methods import METHODS, choose_method, suitable
from popfit.methods.bayes.priors import require_priors
from popfit.parallel import Runner
from popfit.report.starter import starter_spec
from popfit.results import Result
from popfit.spec.declaration import builtin_names, builtin_path
from popfit.spec.document import read_document
from popfit.spec.json_schema import spec_schema
from popfit.spec.load import Source, load


def check(spec: Source, *, halve_dt: bool = False, earlier: Stored | None = None, **options: Unpack[Options]) -> Result:
    """Validate a spec, and say how it was read. `halve_dt` tests whether the step is small enough."""
    session = Session("check", [spec], [earlier], {"halve_dt": halve_dt}, options, needs_data=None)
    method = choose_method(problem := at_values(session))
    if method.bayesian:
        require_priors(problem, method.name)

    def work(runner: Runner) -> Result:
        result, model = method.result("check", method.space.values), problem.model
        result.details["understood"] = {
            "kind": model.kind,
            "equations": {section: entries for section, entries in model.text.items() if entries},
            "data": list(problem.notes),
            "rows": problem.n_rows,
            "times": [
                min(series.times[0] for series in problem.series),
                max(series.times[-1] for series in problem.series),
            ],
            "bounds": {p.name: [p.low, p.high] for p in method.space.free},
            "methods": suitable(problem),
        }
        if halve_dt:
            add_halving(result, method, runner)
        return result

    return session.run(work)


def init(
    data: str | os.PathLike[str],
    model: str = "gompertz",
    *,
    out: str | os.PathLike[str] | None = None,
    set: Settings = (),
) -> Path:
    """Write a commented spec that fits a model to a data file. Its name is the data's, unless `out` gives another."""
    source = as_path(data)
    target = as_path(out) if out else Path(f"{source.stem}.yaml")
    target = target / f"{source.stem}.yaml" if target.is_dir() else target
    try:
        problem = load({"model": model, "data": {"file": source}}, as_settings(set))
        method = choose_method(problem)
    except InputError as error:
        advice = "\nWith `init`, give any key as in --set data.time=year or --set parameters.N=763."
        raise InputError(
            error.cause, error.remedy + advice, error.place if error.place and error.place.line else None
        ) from None
    text = starter_spec(problem, target, method.name, suitable(problem))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(
            f"the spec cannot be written: {error.strerror}", "Choose another name with --out.", Place(str(target))
        ) from None
    return target


def model_text(name: str) -> str:
    """A built-in model's file."""
    return builtin_path(name).read_text(encoding="utf-8")


def models() -> dict[str, str]:
    """Each built-in model, and what it is."""
    return {name: read_document(model_text(name).encode(), name).value["about"] for name in builtin_names()}


def schema() -> dict[str, Any]:
    """The JSON Schema of specs."""
    return spec_schema({name: method.Options for name, method in METHODS.items()})
