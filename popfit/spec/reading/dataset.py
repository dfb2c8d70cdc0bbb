"""A spec's data and covariates, read into the series that its model is fitted to."""

from __future__ import annotations

from dataclasses import dataclass, replace

from popfit.errors import listing
from popfit.model.model import Model
from popfit.spec.document import Document
from popfit.spec.problem import FileLayout, Series
from popfit.spec.reading.columns import Columns
from popfit.spec.reading.covariates import CovariateTable
from popfit.spec.reading.data_warnings import check_series
from popfit.spec.reading.findings import Findings
from popfit.spec.reading.indexed import element_of, offers
from popfit.spec.reading.observations import planned_observations, read_observations
from popfit.spec.reading.series import split_series
from popfit.spec.schema import DataBlock, SpecBlock


@dataclass(frozen=True)
class Dataset:
    """The model has its `dt` settled. `tabled` names the covariates that come from a table of their own."""

    model: Model
    series: list[Series]
    layout: FileLayout
    tabled: list[str]
    notes: list[str]
    findings: Findings


def read_dataset(
    spec: SpecBlock, model: Model, data: Columns | None, covariates: Columns | None, document: Document
) -> Dataset:
    """The series, with those covariates that the data file gives."""
    block, findings = spec.data or DataBlock(), Findings() if data is None else data.findings
    tabled = [name for name in model.covariates if covariates and offers(covariates, model, name)]
    own = [name for name in model.covariates if name not in tabled]
    if data is None:
        found, tabled = planned_observations(block, model, document.place("data", "times")), tabled + own
    else:
        found = read_observations(data, block, model, own)
    model, series = split_series(found, model, block.window, document.place("data", "t0"), findings)
    return Dataset(model, series, found.layout, tabled, found.notes, findings)


def completed(dataset: Dataset, spec: SpecBlock, covariates: Columns | None) -> Dataset:
    """With the table of covariates joined to each series, and with whatever is doubtful among the findings."""
    model, findings = dataset.model, dataset.findings
    constant = spec.covariates is not None and spec.covariates.interpolate == "constant"
    series = [
        replace(one, covariates={name: replace(c, constant=constant) for name, c in one.covariates.items()})
        for one in dataset.series
    ]
    if model.covariates:
        written = dict.fromkeys(element_of(model, name).base for name in model.covariates)
        findings.note("covariates", f"covariates: {listing(written)}")
    if covariates is not None:
        covariates.findings = findings
        table = CovariateTable(covariates, model, dataset.tabled, dataset.layout, constant)
        unjoined, series, any_observed = series, [], any(one.observed.any() for one in series)
        for one in unjoined:
            with findings.unless_empty(one.name, any_observed and not one.observed.any()):
                series.append(table.joined_to(one))
        if hidden := [name for name in covariates.table.columns if name in (*model.parameters, *model.states)]:
            findings.note("hidden", f"not used as covariates, since the model defines them: {listing(hidden)}")
    check_series(series, model, spec.data or DataBlock(), findings)
    return replace(dataset, series=series)
