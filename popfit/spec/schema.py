"""The keys of a spec. Each method's options are declared in the method's own file."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError, WithJsonSchema, WrapValidator

from popfit.spec.fields import (
    Block,
    Bound,
    ByLabel,
    Natural,
    Number,
    OneOrMore,
    Positive,
    Repeats,
    Seed,
    Text,
    shorthand,
)


class MeaningBlock(Block):
    """What plots and tables say of a quantity. It has no effect on a fit."""

    about: Text | None = Field(default=None, description="What it is, in a few words.")
    unit: Text | None = Field(default=None, description="Its unit. The words `time unit` stand for that of the data.")

    @property
    def meaning(self) -> dict[str, str]:
        return {key: text for key in MeaningBlock.model_fields if (text := getattr(self, key)) is not None}


class QuantityBlock(MeaningBlock):
    value: Text | None = Field(default=None, description="What `name: expression` sets.")


class ParameterBlock(MeaningBlock):
    value: ByLabel[Number] | None = Field(
        default=None, description="What `name: 0.5` sets. A parameter that its model fixes stays fixed."
    )
    start: ByLabel[Number] | None = Field(default=None, description="Estimate the parameter, from this value.")
    fixed: ByLabel[Text] | None = Field(
        default=None, description="Hold the parameter at this value; `true` holds it at its start."
    )
    min: Bound | None = Field(default=None, description="Lower bound.")
    max: Bound | None = Field(default=None, description="Upper bound.")
    prior: Text | None = Field(
        default=None, description="A distribution, for the Bayesian methods. Its support bounds too."
    )
    simplex: Text | None = Field(default=None, description="The name of a group whose members sum to 1.")
    per_series: bool | None = Field(default=None, description="Give each series a value of its own.")
    random: Text | None = Field(
        default=None, description="A distribution from which each series or label draws its own value."
    )
    guess: Text | None = Field(
        default=None, description="A start computed from summaries of the data, such as median(y)."
    )


_VALUE = BeforeValidator(lambda value: {"value": value} if isinstance(value, str | list) else value)
Parameters = dict[str, Annotated[ParameterBlock, _VALUE] | None]
Window = Annotated[
    Positive, WrapValidator(lambda value, number: value if value in ("previous", "reported") else number(value))
]


def _listed_columns(value: Any) -> Any:
    return ", ".join(value) if isinstance(value, list) and all(isinstance(name, str) for name in value) else value


def _flag_or_meanings(value: Any) -> Any:
    if isinstance(value, dict) and all(isinstance(text, str) for text in value.values()):
        return value
    try:
        return TypeAdapter(bool).validate_python(value)
    except ValidationError:
        raise ValueError('it is not understood\nWrite true, or what a spelling means: {suppressed: "<5"}.') from None


ColumnList = Annotated[str, BeforeValidator(_listed_columns), WithJsonSchema({"type": ["string", "number", "array"]})]
Censoring = Annotated[Any, WithJsonSchema({"type": ["boolean", "object"]}), BeforeValidator(_flag_or_meanings)]
_EXPRESSION = BeforeValidator(lambda value: value if isinstance(value, dict) else {"value": value})
Equations = dict[str, Annotated[QuantityBlock, _EXPRESSION] | None]


class FlowBlock(MeaningBlock):
    source: Text | None = Field(default=None, alias="from", description="The compartment left. Omit it for an inflow.")
    to: OneOrMore[Text] | None = Field(
        default=None, description="The compartment entered, or several that each gain. Omit it for an outflow."
    )
    rate: Text | None = Field(default=None, description="Per head of `from`; a total where there is no `from`.")
    noise: Text | None = Field(default=None, description="The sd of gamma white noise on the rate.")
    stages: Repeats | None = Field(
        default=None, description="Split `from` into so many stages in a row, with the same mean stay."
    )


class EventBlock(Block):
    at: OneOrMore[Text] | None = Field(default=None, description="The times or dates.")
    every: Positive | None = Field(default=None, description="Repeat each of them at this interval.")
    until: Text | None = Field(default=None, description="The time or date after which the repeats stop.")
    set: dict[str, Text] | None = Field(default=None, description="New values of states, from the old ones.")


class ModelBlock(Block):
    about: Text | None = Field(default=None, description="One line that describes the model.")
    extends: Text | None = Field(default=None, description="A built-in model or a model file to start from.")
    parameters: Parameters = Field(default={}, description="Defaults and bounds.")
    dimensions: dict[str, OneOrMore[Text] | None] = Field(
        default={}, description="Each dimension's labels, or their number, or `data`."
    )
    tables: dict[str, Any] = Field(default={}, description="Constants by label: a list, nested lists or a file.")
    correlations: dict[str, Text | None] = Field(
        default={}, description="Free correlation matrices, each with its dimension."
    )
    let: Equations = Field(default={}, description="Named expressions, in any order.")
    initial: Equations = Field(default={}, description="Each state at t0: an expression, a distribution or `flat`.")
    history: dict[str, OneOrMore[Text] | None] = Field(
        default={}, description="A lagged state's values in the steps before t0, oldest first."
    )
    step: Equations = Field(default={}, description="Discrete time: each state's next value or its distribution.")
    flows: dict[str, FlowBlock | None] = Field(default={}, description="Continuous time: flows between compartments.")
    ode: Equations = Field(default={}, description="Each state's derivative.")
    accumulate: Equations = Field(default={}, description="Sums over the steps of each reporting window.")
    events: dict[str, EventBlock | None] = Field(default={}, description="Changes of state at stated times.")
    track: Equations = Field(default={}, description="Functions of the states, reported as states are.")
    dt: Positive | None = Field(
        default=None, description="The step. Default: the data's spacing; a twentieth of it for flows."
    )
    t0: Literal["first"] | None = Field(
        default=None, description="`first`: the initial state is that of the first row, unless data.t0 says otherwise."
    )
    simulator: Literal["euler", "gillespie"] | None = Field(default=None, description="How flows are simulated.")
    observe: Equations = Field(default={}, description="Each observable's distribution.")
    derived: Equations = Field(default={}, description="Functions of the parameters to report.")


class TableBlock(Block):
    file: Text | None = Field(default=None, description="A text table or an xlsx workbook; `-` is standard input.")
    time: ColumnList | None = Field(
        default=None,
        description="The time column, a list such as `year, week`, or an expression over columns and `row`.",
    )
    wide: bool | None = Field(default=None, description="The times run across the columns.")
    weeks: Literal["iso", "mmwr"] | None = Field(default=None, description="The calendar of numbered weeks.")
    date_origin: Text | None = Field(
        default=None, description="The date from which the time column counts days, or `spreadsheet`."
    )
    sheet: Text | None = Field(default=None, description="The workbook's sheet, by name or number.")
    encoding: Text | None = Field(default=None, description="The text encoding, such as cp1252.")
    separator: Text | None = Field(default=None, description="The column separator: a character, `tab` or `space`.")
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark.")
    thousands: Text | None = Field(default=None, description="The thousands separator, or `none`.")
    header: bool | None = Field(default=None, description="Whether the first row holds the columns' names.")
    skip: Natural | None = Field(default=None, description="Lines to pass over above the table.")
    missing: OneOrMore[Text] = Field(default=(), description="More spellings of a missing value, such as -999.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        default=None, description="The order of day, month and year."
    )


class TimesBlock(Block):
    start: Number | None = Field(default=None, alias="from", description="The first time. Default: one step after t0.")
    to: Number = Field(description="The last time.")
    by: Positive = Field(default=1.0, description="The spacing.")


class DataBlock(TableBlock):
    time_unit: Literal["day", "week", "month", "year"] | None = Field(
        default=None, description="The unit of t, for dates."
    )
    t0: Text | None = Field(
        default=None, description="When the initial state holds. Default: one spacing before the first row."
    )
    where: Text | None = Field(default=None, description="Keep the rows for which this expression is true.")
    observe: dict[str, Text] = Field(default={}, description="Each observable's column, or an expression over columns.")
    scale: Literal["natural", "log"] = Field(default="natural", description="`log` if the file holds natural logs.")
    series: ColumnList | None = Field(
        default=None, description="A column, or several, that split the file into independent series."
    )
    window: Window | None = Field(
        default=None,
        description="How long a flow's count runs: a length, or since the `previous` row or the last `reported`.",
    )
    cumulative: bool | None = Field(default=None, description="The file holds running totals.")
    line_list: bool | None = Field(default=None, description="Each row is one case, and rows are counted by time.")
    censored: Censoring | None = Field(
        default=None, description="Cells such as <5 are ranges. A mapping also gives other spellings their ranges."
    )
    times: TimesBlock | None = Field(default=None, description="The times to simulate, in place of the file's.")


class CovariatesBlock(TableBlock):
    interpolate: Literal["linear", "constant"] = Field(
        default="linear", description="How values fill the gaps between rows."
    )


class OutputBlock(Block):
    folder: Text | None = Field(
        default=None, description="Results go to FOLDER/<command>. Default: results/<spec name>."
    )
    plots: OneOrMore[Literal["png", "svg", "pdf", "none"]] = Field(default=("png",), description="The plots' formats.")
    tables: OneOrMore[Literal["latex", "markdown"]] = Field(
        default=(), description="More formats of the estimates table."
    )


class ScenarioBlock(Block):
    start: Text | None = Field(
        default=None, alias="from", description="The time or date at which it begins. Default: the last observation."
    )
    until: Text | None = Field(default=None, description="When it ends. Default: never.")
    set: dict[str, OneOrMore[Text]] = Field(
        default={}, description="New parameters, `let` names or covariates: an expression, or a number for each row."
    )


class SpecBlock(Block):
    version: Literal["1"] | None = Field(default=None, description="The version of the spec format.")
    model: Annotated[ModelBlock, shorthand("extends")] | None = Field(
        default=None, description="A built-in name, a model file, or the model in place."
    )
    data: Annotated[DataBlock, shorthand("file")] | None = Field(default=None, description="The observations.")
    covariates: Annotated[CovariatesBlock, shorthand("file")] | None = Field(
        default=None, description="A table whose columns the model can use by name."
    )
    parameters: Parameters | None = Field(default=None, description="Values, starts, bounds and priors.")
    derived: Equations | None = Field(default=None, description="Functions of the parameters to report.")
    scenarios: dict[str, ScenarioBlock | None] | None = Field(
        default=None, description="Changes that `forecast` and `simulate` run beside the baseline."
    )
    method: Annotated[dict[str, Any], shorthand("name")] | None = Field(
        default=None, description="A method's name, or its name and options."
    )
    engine: Literal["auto", "numpy", "compiled"] = Field(default="auto", description="What runs the model.")
    seed: Seed | None = Field(
        default=None, description="Makes the run repeatable. Default: drawn, and recorded in run.json."
    )
    output: Annotated[OutputBlock, shorthand("folder")] | None = Field(
        default=None, description="Where and how to write."
    )
