"""popfit compare"""

from pathlib import Path
from typing import Annotated

import typer

import popfit
from popfit.cli.common import Common, with_common

EXAMPLE = "popfit compare gompertz.yaml ricker.yaml"


@with_common
def command(
    common: Common,
    specs: Annotated[list[Path], typer.Argument(help="Specs of the same data.", show_default=False)],
    earlier: Annotated[
        list[Path] | None, typer.Option("--from", metavar="DIR", help="The fits to use, once for each spec.")
    ] = None,
) -> None:
    """Rank models by AIC, AICc and BIC, beside simple baselines."""
    common.finish(popfit.compare(*specs, earlier=earlier or (), **common.options()))
