"""popfit fit"""

from pathlib import Path
from typing import Annotated

import typer

import popfit
from popfit.cli.common import Common, Spec, with_common

EXAMPLE = "popfit fit spec.yaml --out results/first"


@with_common
def command(
    common: Common,
    spec: Spec,
    bootstrap: Annotated[
        int, typer.Option(metavar="N", help="Intervals from N parametric bootstrap replicates.", show_default=False)
    ] = 0,
    each: Annotated[bool, typer.Option("--each", help="Fit each series on its own.")] = False,
    earlier: Annotated[Path | None, typer.Option("--from", metavar="DIR", help="Go on from this fit.")] = None,
) -> None:
    """Estimate the parameters, with their uncertainty, AIC and BIC, decoded states and plots."""
    common.finish(popfit.fit(spec, bootstrap=bootstrap, each=each, earlier=earlier, **common.options()))
