"""popfit init"""

from pathlib import Path
from typing import Annotated

import typer

import popfit
from popfit.cli.common import Overrides

EXAMPLE = "popfit init counts.csv --model gompertz"


def command(
    data: Annotated[Path, typer.Argument(help="The data file.", show_default=False)],
    model: Annotated[str, typer.Option(help="A built-in model, or a model file.")] = "gompertz",
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: the data's name with .yaml.")] = None,
    overrides: Overrides = None,
) -> None:
    """Write a commented spec for a data file, and print its name."""
    print(popfit.init(data, model, out=out, set=overrides or ()))
