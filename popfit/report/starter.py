"""The commented spec that `popfit init` writes."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

import yaml

from popfit.report.description import Description, describe
from popfit.spec.declaration import builtin_names
from popfit.spec.problem import Problem

_PLAIN = re.compile(r"[\w.][\w./-]*")
_HINTS = {
    "t0": "0  # when the initial state holds; by default one spacing before the first row",
    "where": 'site == "A"  # keep only some rows',
    "series": "site  # a column that splits the file into several series",
}


def _lines(entries: dict[str, Any], indent: str = "") -> list[str]:
    """Every scalar is text to popfit, so one is quoted only where YAML needs it."""
    found = []
    for key, value in entries.items():
        if isinstance(value, dict):
            found += [f"{indent}{_scalar(key)}:", *_lines(value, indent + "  ")]
        else:
            found.append(f"{indent}{_scalar(key)}: {_scalar(value)}")
    return found


def _scalar(value: Any) -> str:
    if isinstance(value, str) and _PLAIN.fullmatch(value) and value.lower() != "null":
        return value
    return yaml.safe_dump([value], default_flow_style=True, allow_unicode=True, width=10**6).strip()[1:-1]


def starter_spec(problem: Problem, target: Path, method: str, methods: list[str]) -> str:
    written, layout = dict(problem.document.value), problem.layout

    def relative(path: str) -> str:
        try:
            return Path(os.path.relpath(os.path.realpath(path), os.path.realpath(target.parent))).as_posix()
        except ValueError:  # on another drive
            return os.path.abspath(path)

    model, data, stated = written.pop("model"), written.pop("data"), written.pop("parameters", {})
    builtin = model in builtin_names()
    description = Description(**describe(problem))
    data |= {"file": relative(data["file"]), "time": layout.time}
    if not layout.line_list and not problem.model.elements:
        data["observe"] = layout.columns
    lines = [
        f"# Run it with `popfit fit {target.name}`. `popfit check {target.name}` shows how it is read.",
        *([f"# `popfit models {model}` prints the model's equations."] if builtin else []),
        *_lines({"model": relative(model) if isinstance(model, str) and not builtin else model}),
        "",
        *_lines({"data": data}),
        *(f"  # {key}: {hint}" for key, hint in _HINTS.items() if key not in data),
        "",
        "# The starts below were found from the data. Uncomment a line to set your own, or to fix a value.",
        *(_lines({"parameters": stated}) if stated else ["parameters:"]),
    ]
    for p in problem.space.parameters:
        if p.name not in stated:
            lines.append(
                f"  # {p.name}: {{{'fixed' if p.fixed else 'start'}: {p.value:.4g}}}"
                + (f"  # {' '.join(meaning.split())}" if (meaning := description.in_words(p.name)) else "")
            )
    lines += [
        "",
        f"# Here `auto` means {method}. The others that can serve: "
        f"{', '.join(name for name in methods if name != method)}.",
    ]
    lines += [
        *_lines({"method": written.pop("method", "auto")}),
        "",
        "# The same seed gives the same results.",
        *_lines({"seed": "1"} | written),
        "",
    ]
    return "\n".join(lines)
