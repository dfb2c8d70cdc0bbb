"""popfit profile"""

from typing import Annotated

import typer

import popfit
from popfit.cli.common import Common, Level, Spec, StoredFit, with_common

EXAMPLE = "popfit profile spec.yaml r K"


@with_common
def command(
    common: Common,
    spec: Spec,
    names: Annotated[
        list[str] | None, typer.Argument(help="Parameters or derived quantities. Default: all.", show_default=False)
    ] = None,
    level: Level = 0.95,
    points: Annotated[int, typer.Option(metavar="N", help="Searches along a profile by if2.")] = 24,
    earlier: StoredFit = None,
) -> None:
    """Find profile likelihood intervals."""
    common.finish(popfit.profile(spec, *(names or ()), level=level, points=points, earlier=earlier, **common.options()))
