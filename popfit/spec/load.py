"""Read a spec, and everything it names, into a Problem."""

from __future__ import annotations

import functools
import os
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from popfit import limits
from popfit.data import read_file
from popfit.errors import InputError, Place
from popfit.model.exact import with_exact_counts
from popfit.model.expr import NAN, Expr
from popfit.model.model import Model
from popfit.model.parameters import Space
from popfit.model.parser import parse
from popfit.model.stationary import stationary_start
from popfit.spec.censoring import with_censored
from popfit.spec.declaration import declare
from popfit.spec.digest import spec_digest
from popfit.spec.document import Document, document_from, read_document
from popfit.spec.effects import (
    check_constant_covariates,
    check_fitted_apart,
    effect_notes,
    effect_warnings,
    with_effects,
)
from popfit.spec.empty_series import check_observed, empty_series_notes, without_unknowable
from popfit.spec.equations import Equations
from popfit.spec.fields import validate
from popfit.spec.notation.clock import Clock
from popfit.spec.notation.dimensions import DataLabels, read_dimensions
from popfit.spec.notation.expansion import Expansion
from popfit.spec.parameters import build_space, per_series
from popfit.spec.problem import FileLayout, Problem, Series
from popfit.spec.reading.column_names import bare_name
from popfit.spec.reading.columns import Columns, locate
from popfit.spec.reading.dataset import completed, read_dataset
from popfit.spec.reading.observations import data_labels
from popfit.spec.scenarios import read_scenarios
from popfit.spec.schema import DataBlock, OutputBlock, SpecBlock
from popfit.spec.signs import with_signs
from popfit.spec.stops import event_notes, moving_spell_warnings, with_stops

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
NO_MODEL = "none"


def load(
    source: Source, settings: Sequence[str] = (), frame: Any = None, needs_data: bool | None = True, apart: bool = False
) -> Problem:
    """`source` is a spec's path or its content; `settings` are `path=value` overrides; `frame` replaces the file.

    A `needs_data` of None means that the data are needed if the spec names a file. With `apart` the series will be
    fitted one by one: each has all its own parameters, and may be empty.
    """
    if isinstance(source, Mapping):
        name, folder, document = "spec", Path(), document_from(source)
    else:
        path = Path(source)
        name, folder, document = path.stem, path.parent, read_document(read_file(path, limits.SPEC_BYTES), str(path))
    for setting in settings:
        document = document.with_setting(setting)
    spec = validate(SpecBlock, document.value, document)
    block = spec.data or DataBlock()
    needs_data = block.file is not None if needs_data is None else needs_data

    data = _open_data(block, document, folder, frame, needs_data)
    covariates = None
    if spec.covariates is not None and spec.covariates.file is not None:
        covariates = Columns(spec.covariates, "covariates", document, folder, series=block.series)
    tabled = covariates.table.columns if covariates else ()
    columns = [*tabled, *(data.table.columns if data else ())]
    expansion = _expansion(spec, document, folder, columns, functools.partial(_labels_in, data, block))
    model, derived = _model(spec, document, expansion)

    stated_dt = model.dt
    found = read_dataset(spec, model, data, covariates, document)
    model = found.model
    if expansion is not None:
        timed = expansion.timed(_clock(model, found.series, found.layout, block))
        if timed is not expansion:  # its lags, dates or calendar indices had to wait for the data's times
            expansion = timed
            timed_model, derived = _model(spec, document, timed)
            model = replace(timed_model, dt=model.dt)
    found = completed(replace(found, model=model), spec, covariates)
    series = found.series
    if model.effects and model.kind == "static":  # its rows were read as having no steps between them
        model = replace(model, kind="step")
    check_constant_covariates(model, series)
    _check_gillespie(model, spec.covariates is not None and spec.covariates.interpolate == "constant")
    stationary_start(model)  # refuses states that can have none
    joint_fit = needs_data and not apart
    if joint_fit:
        check_observed(series, document)

    summaries = {
        s.name: {"t": s.times, "spacing": s.spacing, **dict(zip(model.observe, s.y.T, strict=True))} for s in series
    }
    space, left_out = Space(()), list[Series]()
    if expansion is not None:
        space = build_space(expansion.parameters, model, derived, summaries if data else {None: {}}, apart)
        model, derived = with_effects(model, derived)
        if joint_fit:
            series, left_out, space = without_unknowable(series, model, space)
        elif apart:
            check_fitted_apart(model, space)
        derived = per_series(derived, space, [one.name for one in series])
    model = with_signs(with_censored(model, series), space, series)
    model = with_stops(model, space, series, stated_dt is not None)
    method = spec.method or {"name": "auto"}
    return Problem(
        name=name,
        document=document,
        folder=folder,
        model=model,
        series=tuple(series),
        layout=found.layout,
        space=space,
        derived=derived,
        method=method,
        engine=spec.engine,
        seed=secrets.randbits(32) if spec.seed is None else spec.seed,
        seeded=spec.seed is not None,
        scenarios=read_scenarios(spec.scenarios or {}, document, expansion, model),
        declaration=expansion.declaration if expansion else None,
        dt_stated=stated_dt is not None,
        left_out=tuple(left_out),
        output=spec.output or OutputBlock(),
        digests={
            "spec": spec_digest(spec, model, space, derived),
            "data": "+".join(table.digest for table in (data, covariates) if table),
        },
        notes=(
            *found.notes,
            *found.findings.notes,
            *_notes(model, series, found.layout, stated_dt),
            *event_notes(model, series),
            *(empty_series_notes(series, left_out) if joint_fit else ()),
            *effect_notes(model, series),
            *(expansion.notes if expansion else ()),
        ),
        warnings=(
            *found.findings.warnings,
            *moving_spell_warnings(model, space, series[0]),
            *effect_warnings(model, space, series, expansion.random.layers if expansion else {}),
        ),
    )


def _open_data(block: DataBlock, document: Document, folder: Path, frame: Any, needed: bool) -> Columns | None:
    if frame is None and not needed:
        absent = block.file in (None, "-") or not os.path.exists(locate(str(block.file), folder, document, "data"))
        if absent or block.times is not None:
            return None
    if frame is None and block.file is None:
        raise InputError(
            "the spec names no data file", "Add a line such as `data: counts.csv`.", document.place("data")
        )
    return Columns(block, "data", document, folder, frame, series=block.series, where=block.where)


def _labels_in(data: Columns | None, block: DataBlock, dimension: str, place: Place) -> list[str]:
    if data is None:
        raise InputError(f"the labels of {dimension} come from the data, and there are none", "List them.", place)
    return list(data_labels(data, block, dimension, place))


def _expansion(
    spec: SpecBlock, document: Document, folder: Path, columns: list[str], labels_in_data: DataLabels
) -> Expansion | None:
    """The model with its indices written out. `columns` are the names that the data and the covariates offer."""
    if spec.model is None:
        return None
    declaration = declare(spec.model, document, folder)
    declaration.add_parameters(spec.parameters or {}, document, "parameters", inherited=False)
    declaration.add_section("derived", spec.derived or {}, document, "derived", inherited=False)
    dimensions = read_dimensions(declaration.sections["dimensions"], labels_in_data)
    return Expansion(declaration, dimensions, dict.fromkeys(columns))


def _model(spec: SpecBlock, document: Document, expansion: Expansion | None) -> tuple[Model, dict[str, Expr]]:
    """The model and the derived quantities."""
    if expansion is None:  # a method that needs no model checks the derived quantities itself
        observables = list(spec.data.observe if spec.data else ()) or ["cases"]
        written = {
            name: parse((entry and entry.value) or "", document.place("derived", name))
            for name, entry in (spec.derived or {}).items()
        }
        return Model(NO_MODEL, "static", {}, dict.fromkeys(observables, NAN)), written
    equations = Equations(expansion)
    return with_exact_counts(equations.model()), equations.derived()


def _clock(model: Model, all_series: Sequence[Series], layout: FileLayout, block: DataBlock) -> Clock:
    """Times that are numbers have the unit that the spec or their column names, or that years would show."""
    assert model.dt is not None
    first, named = float(all_series[0].times[0]), bare_name(layout.time).removesuffix("s")
    unit = block.time_unit or (named if named in ("day", "week", "month", "year") else None)
    looks_like_years = 1500 < first < 2500 and all_series[0].spacing < 1
    return Clock(model.dt, first, layout.calendar, unit or ("year" if looks_like_years else None), block.date_order)


def _check_gillespie(model: Model, constant: bool) -> None:
    for flow in model.flows if model.simulator == "gillespie" and not constant else ():
        if varying := sorted(flow.rate.names.intersection(model.covariates)):
            cause = f"the rate of '{flow.name}' varies with {varying[0]}, and Gillespie's method needs steady rates"
            remedy = "Set covariates.interpolate to constant, or use `simulator: euler`."
            raise InputError(cause, remedy, model.places["flows", flow.name])


def _notes(model: Model, all_series: list[Series], layout: FileLayout, stated_dt: float | None) -> list[str]:
    series, notes = all_series[0], []
    if layout.series:
        notes.append(f"series: {len(all_series)}, by column {layout.series}")
    if model.flat and layout.from_file:
        notes.append("start: flat, so the likelihood is conditional on the first observation")
    elif not model.is_static:
        notes.append(f"t0: {series.t0:.8g}")
    if (model.kind == "step" and not model.is_static) or (model.kind == "flows" and model.simulator == "euler"):
        notes.append(f"dt: {model.dt:.6g}" + ("" if stated_dt else " (from the data's spacing)"))
    if model.counted:
        window = series.window or series.spacing
        notes.append(f"window: {window:.6g}" if series.window or series.regular else "window: since the previous row")
    return notes
