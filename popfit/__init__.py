"""Fit state-space models to population and epidemic time series.

The functions of `popfit.api` are here too. They load on first use, so that `popfit --help` stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from popfit.errors import ComputationError, InputError, PopfitError, PopfitWarning

if TYPE_CHECKING:
    from popfit.api import (
        StateSpaceModel,
        calibrate,
        check,
        compare,
        decode,
        diagnose,
        fit,
        forecast,
        init,
        load_result,
        load_spec,
        loglik,
        model_text,
        models,
        profile,
        schema,
        simulate,
        surface,
    )
    from popfit.results import Result

__version__ = "1.1.0"
__all__ = [
    "ComputationError",
    "InputError",
    "PopfitError",
    "PopfitWarning",
    "Result",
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


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'popfit' has no attribute '{name}'")
    return getattr(import_module("popfit.results" if name == "Result" else "popfit.api"), name)


def __dir__() -> list[str]:
    return __all__
