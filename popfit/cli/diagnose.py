"""popfit diagnose"""

from typing import Annotated

import typer

import popfit
from popfit.cli.common import Common, Spec, StoredFit, with_common

EXAMPLE = "popfit diagnose spec.yaml"


@with_common
def command(
    common: Common,
    spec: Spec,
    simulations: Annotated[int, typer.Option(metavar="N", help="To set beside the data.")] = 200,
    earlier: StoredFit = None,
) -> None:
    """Check a fit by its residuals, outliers and simulations."""
    common.finish(popfit.diagnose(spec, simulations=simulations, earlier=earlier, **common.options()))
