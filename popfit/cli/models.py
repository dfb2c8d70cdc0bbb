"""popfit models"""

from typing import Annotated

import typer

import popfit

EXAMPLE = "popfit models sir > my-model.yaml"


def command(name: Annotated[str | None, typer.Argument(help="The model to print.", show_default=False)] = None) -> None:
    """List the built-in models, or print one as a model file."""
    if name is not None:
        print(popfit.model_text(name), end="")
        return
    for known, about in popfit.models().items():
        print(f"{known:<16}{about}")
