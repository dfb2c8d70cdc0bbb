"""The options that every computing command takes, and how such a command ends."""

from __future__ import annotations

import atexit
import gc
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from rich.console import Console

    from popfit.api.options import Options
    from popfit.results import Result


def _option(name: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(
        name, help=text, metavar=metavar, show_default=False, rich_help_panel="Options of every command"
    )


Spec = Annotated[Path, typer.Argument(help="The YAML spec.", show_default=False)]
Level = Annotated[float, typer.Option(help="The confidence level.")]
StoredFit = Annotated[
    Path | None,
    typer.Option(
        "--from", metavar="DIR", help="The fit to use. Default: a stored fit of this spec and data, else a new one."
    ),
]
StoredValues = Annotated[Path | None, typer.Option("--from", metavar="DIR", help="Take the parameters from this fit.")]
Overrides = Annotated[
    list[str] | None, _option("--set", "Override a key of the spec, as in method.starts=8.", "PATH=VALUE")
]


@dataclass
class Common:
    out: Annotated[
        Path | None, _option("--out", "The output folder. Default: results/<spec name>/<command>.", "DIR")
    ] = None
    overrides: Overrides = None
    seed: Annotated[
        int | None, _option("--seed", "Default: the spec's, else a new one, recorded in run.json.", "N")
    ] = None
    jobs: Annotated[int | None, _option("--jobs", "Worker processes. Default: one for each core.", "N")] = None
    as_json: Annotated[bool, _option("--json", "Print result.json.")] = False
    table: Annotated[list[str] | None, _option("--table", "Also write the table as latex or markdown.", "FORMAT")] = (
        None
    )
    no_plots: Annotated[bool, _option("--no-plots", "Draw no plots.")] = False
    quiet: Annotated[bool, _option("--quiet", "Print only warnings, errors, and the output of --json or simulate.")] = (
        False
    )
    strict: Annotated[bool, _option("--strict", "Exit with status 3 if there is a warning.")] = False
    resume: Annotated[bool, _option("--resume", "Go on from the checkpoint of an interrupted run.")] = False
    scheduler: Annotated[str | None, _option("--scheduler", "Run on this dask.distributed cluster.", "ADDRESS")] = None

    def options(self, usual_folder: bool = True) -> Options:
        from popfit.cli.streams import TerminalReporter
        from popfit.parallel import usable_cores

        tables = [f"output.tables=[{', '.join(self.table)}]"] if self.table else []
        return {
            "set": [*(self.overrides or ()), *tables],
            "seed": self.seed,
            "jobs": usable_cores() if self.jobs is None else self.jobs,
            "out": self.out or usual_folder,
            "plots": not self.no_plots,
            "resume": self.resume,
            "scheduler": self.scheduler,
            "reporter": TerminalReporter(self.quiet),
        }

    def finish(
        self, result: Result, show: Callable[[Console, Result], None] | None = None, data: bytes | None = None
    ) -> None:
        """Print the result, or else the `data` that is the command's whole point."""
        from popfit.cli.streams import console_on, unless_closed
        from popfit.report.files import json_text
        from popfit.report.terminal import print_result

        with unless_closed(sys.stdout):
            if self.as_json:
                sys.stdout.buffer.write(json_text(result.to_json()).encode())
            elif data is not None:
                sys.stdout.buffer.write(data)
            elif not self.quiet:
                (show or print_result)(console_on(sys.stdout), result)
        if self.strict and result.warnings:
            raise typer.Exit(3)


def _load_library() -> None:
    """Imports the library out of sight of the garbage collector, which would take a quarter of a short command.

    Modules make many objects and no garbage. They are exempt from later collections too, and so is all at the exit.
    """
    if "popfit.api" not in sys.modules:
        gc.disable()
        import_module("popfit.api")
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


def with_common(function: Callable[..., None]) -> Callable[..., None]:
    """Typer sees the fields of Common in place of the function's first parameter."""
    own = list(inspect.signature(function, eval_str=True).parameters.values())[1:]
    shared = inspect.signature(Common, eval_str=True).parameters
    hints = inspect.get_annotations(Common, eval_str=True)
    parameters = [*own, *(parameter.replace(annotation=hints[name]) for name, parameter in shared.items())]

    def command(**given: Any) -> None:
        _load_library()
        function(Common(**{name: given.pop(name) for name in shared}), **given)

    command.__doc__ = function.__doc__
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return command
