"""A result in a Python session: printed, shown in a notebook, plotted, or handed to ArviZ."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, Any

from rich.console import Console

from popfit.errors import InputError, shorten, suggest
from popfit.report.bounds import readable
from popfit.report.terminal import plain, print_result
from popfit.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDTH = 120  # characters


def as_text(result: Result) -> str:
    """What the command prints, and then the warnings."""
    text = io.StringIO()
    console = Console(file=text, width=WIDTH, color_system=None, force_jupyter=False)
    print_result(console, result)
    for warning in readable(result.warnings):
        console.print(plain(f"warning [{warning.code}]: {warning.message}"))
    return text.getvalue().rstrip()


def as_html(result: Result) -> str:
    from popfit.report.page import fragment

    return fragment(result)


def plot(result: Result, name: str | None) -> dict[str, Figure] | Figure:
    from popfit.report.plots import figures

    drawn = figures(result, only=name)
    if name is None:
        return drawn
    if name not in drawn:
        raise InputError(f"this result has no plot '{shorten(name)}'", suggest(name, figures(result)))
    return drawn[name]


def to_arviz(result: Result) -> Any:
    if "draws" not in result.tables:
        raise InputError(f"this result, of {result.method}, has no posterior", "Fit with priors, by mcmc or pmcmc.")
    try:
        import arviz
    except ImportError:
        raise InputError("ArviZ is not installed", "Run `pip install arviz`.") from None
    draws = result.tables["draws"]
    chain, draw = draws.columns[:2]
    posterior = draws.set_index([chain, draw]).to_xarray()
    convert = arviz.convert_to_inference_data if arviz.__version__.startswith("0.") else arviz.convert_to_datatree
    return convert(posterior)
