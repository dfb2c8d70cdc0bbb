"""The command line: one small file a command. Nothing heavy is imported until a command runs."""

from __future__ import annotations

import io
import os
import sys
from typing import Annotated

import typer

from popfit import __version__
from popfit.cli import (
    calibrate,
    check,
    compare,
    decode,
    diagnose,
    fit,
    forecast,
    init,
    loglik,
    models,
    profile,
    schema,
    simulate,
    surface,
)
from popfit.errors import PopfitError, printable

app = typer.Typer(
    name="popfit",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _module in (
    init,
    check,
    fit,
    loglik,
    simulate,
    decode,
    profile,
    surface,
    diagnose,
    forecast,
    compare,
    calibrate,
    models,
    schema,
):
    app.command(_module.__name__.rpartition(".")[2], epilog=f"Example: {_module.EXAMPLE}")(_module.command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"popfit {__version__}")
        raise typer.Exit


@app.callback()
def _popfit(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Fit state-space models to population and epidemic time series, from a short YAML spec."""


def _failure(error: Exception) -> tuple[str, int]:
    if isinstance(error, PopfitError):
        return str(error), error.exit_status
    if isinstance(error, MemoryError):
        return "there is not enough memory\nUse fewer particles, simulations or --jobs.", 1
    if isinstance(error, OSError):
        return f"{error.filename or 'the output'}: {error.strerror or error}", 1
    return (
        f"popfit failed unexpectedly: {error!r}\nPlease report this, with what it prints when POPFIT_DEBUG=1 is set.",
        1,
    )


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="popfit")
    except Exception as error:
        if os.environ.get("POPFIT_DEBUG") and not isinstance(error, PopfitError):
            raise
        message, status = _failure(error)
        print(f"error: {printable(message)}", file=sys.stderr)
        sys.exit(status)
