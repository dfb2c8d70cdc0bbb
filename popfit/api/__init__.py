"""The commands as Python functions. Each returns a Result, whose tables are DataFrames."""

from popfit.api.calibration import calibrate
from popfit.api.commands import (
    compare,
    decode,
    diagnose,
    fit,
    forecast,
    load_result,
    loglik,
    profile,
    simulate,
    surface,
)
from popfit.api.specs import check, init, model_text, models, schema
from popfit.api.state_space import StateSpaceModel, load_spec

__all__ = [
    "StateSpaceModel",
    "calibrate",
    "check",
    "compare",
    "decode",
    "diagnose",
    "fit",
    "forecast",
    "init",
    "load_result",
    "load_spec",
    "loglik",
    "model_text",
    "models",
    "profile",
    "schema",
    "simulate",
    "surface",
]
