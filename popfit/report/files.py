"""A result as the files of an output folder, and back."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from popfit.errors import InputError, Place
from popfit.report import manifest
from popfit.report.description import description_of
from popfit.report.folder import recover
from popfit.report.page import page
from popfit.report.spreadsheet import csv_bytes, read_csv
from popfit.report.summary import sheets
from popfit.report.typeset import latex, markdown
from popfit.results import FORMAT, Result, strict_json
from popfit.spec.problem import Problem

if TYPE_CHECKING:
    import pandas as pd

_TEXT_COLUMNS = ("parameter", "series", "state", "observable", "quantity", "name", "probe", "scenario")
_REBUILT = ("estimates", "vcov", "correlation")  # tables that a Result makes from its own fields
_TYPESET = {"latex": ("tex", latex), "markdown": ("md", markdown)}


def json_text(value: Any) -> str:
    return json.dumps(strict_json(value), indent=2, allow_nan=False) + "\n"


def _with_meanings(result: Result) -> pd.DataFrame:
    table, description = result.estimates, description_of(result)
    meanings = [description.meaning(name) for name in table["parameter"]]
    return table.assign(about=[about for about, _ in meanings], unit=[unit for _, unit in meanings])


def result_files(result: Result, problems: Mapping[str, Problem], plots: bool) -> dict[str, bytes]:
    """`problems` are by the specs' names. The first says what to write."""
    problem = next(iter(problems.values()))
    tables = {"estimates": _with_meanings(result)} | result.tables
    for name, matrix in (("vcov", result.vcov), ("correlation", result.correlation)):
        if matrix is not None:
            tables[name] = matrix.reset_index(allow_duplicates=True)
    files = {f"{name}.csv": csv_bytes(table) for name, table in tables.items()}
    texts = {"result.json": json_text(result.to_json()), "run.json": json_text(result.run)}
    for extension, typeset in map(_TYPESET.__getitem__, problem.output.tables):
        texts |= {f"{sheet.file}.{extension}": typeset(sheet) for sheet in sheets(result)[:1]}

    pictures, formats = {}, [kind for kind in problem.output.plots if plots and kind != "none"]
    if formats:
        from popfit.report.plots import draw_all

        for name, caption, images in draw_all(result, formats):
            files |= {f"{name}.{kind}": images[kind] for kind in formats}
            pictures[name] = caption, images["png"]
    texts["report.html"] = page(result, problems, pictures)
    return files | {name: text.encode(errors="backslashreplace") for name, text in texts.items()}


def read_result(folder: Path) -> Result:
    """The result in an output folder, with its tables."""
    recover(folder)
    place, remedy = Place(str(folder)), "Give the output folder of a fit, such as results/NAME/fit."
    try:
        stored = json.loads((folder / "result.json").read_bytes())
        if stored["format"] > FORMAT:
            raise InputError("this result was written by a newer popfit", "Upgrade popfit.", place)
        result = Result.from_json(stored)
        result.run = dict(json.loads((folder / "run.json").read_bytes()))
        for name in manifest.read(folder) or sorted(path.name for path in folder.iterdir()):
            if (path := folder / Path(name).name).suffix == ".csv" and path.stem not in _REBUILT and path.is_file():
                result.tables[path.stem] = read_csv(path.read_bytes(), _TEXT_COLUMNS)
        if (folder / "vcov.csv").exists():
            matrix = read_csv((folder / "vcov.csv").read_bytes()).iloc[:, 1:].to_numpy(dtype=float)
            result.covariance = matrix.reshape(len(result.free), len(result.free))
    except OSError as error:
        raise InputError(
            f"{Path(error.filename or folder).name} cannot be read: {error.strerror}", remedy, place
        ) from None
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError("the result here is damaged, or is not popfit's", remedy, place) from None
    return result
