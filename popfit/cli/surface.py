"""popfit surface"""

from typing import Annotated

import typer

import popfit
from popfit.cli.common import Common, Level, Spec, StoredFit, with_common
from popfit.errors import InputError, Place

EXAMPLE = "popfit surface spec.yaml r K --profile"


def _range(text: str) -> tuple[str, tuple[float, float]]:
    from popfit.model.parser import constant

    (name, _, ends), place = text.rpartition("="), Place(f"--range {text}")
    if not name or ends.count(":") != 1:
        raise InputError("a range needs a name and two ends", "Write it as in --range K=500:1500.", place)
    low, high = (constant(end, place) for end in ends.split(":"))
    return name.strip(), (low, high)


@with_common
def command(
    common: Common,
    spec: Spec,
    first: Annotated[str, typer.Argument(help="The parameter across.", show_default=False)],
    second: Annotated[str, typer.Argument(help="The parameter upwards.", show_default=False)],
    ranges: Annotated[
        list[str] | None,
        typer.Option("--range", metavar="NAME=LOW:HIGH", help="Default: 4 standard errors to each side."),
    ] = None,
    points: Annotated[
        int | None, typer.Option(metavar="N", help="On each axis. Default: 51, or 21 where each is costly.")
    ] = None,
    profile: Annotated[bool, typer.Option("--profile", help="Fit the other parameters at each point.")] = False,
    level: Level = 0.95,
    earlier: StoredFit = None,
) -> None:
    """Map the likelihood or the sum of squares over two parameters."""
    stated = dict(map(_range, ranges or ()))
    common.finish(
        popfit.surface(
            spec,
            first,
            second,
            ranges=stated,
            points=points,
            profile=profile,
            level=level,
            earlier=earlier,
            **common.options(),
        )
    )
