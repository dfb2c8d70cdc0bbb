"""popfit forecast"""

from typing import Annotated

import typer

import popfit
from popfit.cli.common import Common, Spec, StoredFit, with_common

EXAMPLE = "popfit forecast spec.yaml --ahead 12 --below 50"


@with_common
def command(
    common: Common,
    spec: Spec,
    ahead: Annotated[int, typer.Option(metavar="N", help="Rows after the last observation.")] = 10,
    below: Annotated[
        list[str] | None, typer.Option(metavar="X", help="The chance of falling below X. NAME=X names the quantity.")
    ] = None,
    above: Annotated[
        list[str] | None, typer.Option(metavar="X", help="The chance of rising above X, as in total_cases=500.")
    ] = None,
    simulations: Annotated[int, typer.Option(metavar="N", help="How many futures.")] = 10_000,
    at_estimates: Annotated[
        bool, typer.Option("--at-estimates", help="Leave the parameters' uncertainty out.")
    ] = False,
    earlier: StoredFit = None,
) -> None:
    """Forecast states and observations, and the chance of crossing a threshold."""
    common.finish(
        popfit.forecast(
            spec,
            ahead,
            below=below or (),
            above=above or (),
            simulations=simulations,
            at_estimates=at_estimates,
            earlier=earlier,
            **common.options(),
        )
    )
