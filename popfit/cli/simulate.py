"""popfit simulate"""

from typing import Annotated

import typer

import popfit
from popfit.cli.common import Common, Spec, StoredValues, with_common

EXAMPLE = "popfit simulate spec.yaml --simulations 10 > simulated.csv"


@with_common
def command(
    common: Common,
    spec: Spec,
    simulations: Annotated[
        int, typer.Option("--simulations", "-n", metavar="N", help="How many. Several are told apart by a column.")
    ] = 1,
    states: Annotated[bool, typer.Option("--states", help="Add the hidden states.")] = False,
    skeleton: Annotated[bool, typer.Option("--skeleton", help="Switch all noise off, and add the states.")] = False,
    steady: Annotated[
        bool, typer.Option("--no-process-noise", help="Observe the skeleton, with observation error.")
    ] = False,
    earlier: StoredValues = None,
) -> None:
    """Simulate data, as CSV on standard output that `fit` can read back."""
    from popfit.report.spreadsheet import csv_bytes

    result = popfit.simulate(
        spec,
        simulations=simulations,
        states=states,
        skeleton=skeleton,
        process_noise=not steady,
        earlier=earlier,
        **common.options(),
    )
    common.finish(result, data=csv_bytes(result.tables["simulations"]))
