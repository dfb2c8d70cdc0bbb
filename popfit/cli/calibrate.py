"""popfit calibrate"""

from typing import Annotated

import typer

import popfit
from popfit.cli.common import Common, Spec, StoredValues, with_common

EXAMPLE = "popfit calibrate spec.yaml --simulations 100"


@with_common
def command(
    common: Common,
    spec: Spec,
    simulations: Annotated[
        int, typer.Option("--simulations", "-n", metavar="N", help="Data sets to simulate and fit, at each length.")
    ] = 200,
    rows: Annotated[
        list[str] | None,
        typer.Option(metavar="N,N,...", help="Lengths of series to try. Default: that of the data or data.times."),
    ] = None,
    against: Annotated[
        list[str] | None, typer.Option(metavar="NAME=X", help="Find the power to tell a quantity from X, as in r=0.")
    ] = None,
    at_values: Annotated[
        bool, typer.Option("--at-values", help="For a Bayesian method: simulate at the spec's values, not the prior.")
    ] = False,
    process_noise: Annotated[
        bool | None,
        typer.Option(
            "--process-noise/--no-process-noise",
            help="Whether the simulations have the model's process noise. Default: if the method allows for it.",
            show_default=False,
        ),
    ] = None,
    earlier: StoredValues = None,
) -> None:
    """Simulate and fit again, for bias, coverage and power."""
    common.finish(
        popfit.calibrate(
            spec,
            simulations=simulations,
            rows=rows or (),
            against=against or (),
            at_values=at_values,
            process_noise=process_noise,
            earlier=earlier,
            **common.options(),
        )
    )
