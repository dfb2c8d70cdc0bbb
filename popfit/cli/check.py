"""popfit check"""

from typing import Annotated

import typer

import popfit
from popfit.cli.common import Common, Spec, StoredValues, with_common

EXAMPLE = "popfit check spec.yaml --halve-dt"


@with_common
def command(
    common: Common,
    spec: Spec,
    halve_dt: Annotated[
        bool, typer.Option("--halve-dt", help="Report whether the answer moves when the step is halved.")
    ] = False,
    earlier: StoredValues = None,
) -> None:
    """Validate a spec and show how it was understood. Writes a folder only with --out."""
    from popfit.report.terminal import print_understood

    common.finish(
        popfit.check(spec, halve_dt=halve_dt, earlier=earlier, **common.options(usual_folder=False)), print_understood
    )
