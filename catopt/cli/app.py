"""The list of commands, and how every one of them reports errors and warnings."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from catopt import __version__
from catopt.cli import console, library
from catopt.cli.certify import certify
from catopt.cli.export import export
from catopt.cli.fit import fit
from catopt.cli.groups import with_groups
from catopt.cli.options import as_flag
from catopt.cli.predict import predict
from catopt.cli.run import run
from catopt.cli.verify import verify
from catopt.errors import CatoptWarning, InputError, SolverError, spelling_options
from catopt.interrupts import sigterm_interrupts

COMMANDS: list[Callable[..., None]] = [
    fit,
    predict,
    export,
    certify,
    verify,
    run,
]

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"catopt {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Fuse the levels of categorical predictors, and prove how far the fit is from optimal."""


def _reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Print each warning as one line, and end bad input with one message and exit code 2."""

    @functools.wraps(command)
    def reported(**arguments: Any) -> None:
        with warnings.catch_warnings(), spelling_options(as_flag):
            warnings.simplefilter("default", CatoptWarning)
            warnings.showwarning = lambda message, *_, **__: console.say("warning", message)
            try:
                command(**arguments)
            except (InputError, SolverError, MemoryError) as error:
                console.say("error", str(error) or "out of memory")
                raise typer.Exit(2) from None

    return reported


for _command in COMMANDS:
    app.command()(_reporting(with_groups(_command)))

_library = typer.Typer(no_args_is_help=True, help="Benchmark instances, and their records.")
app.add_typer(_library, name="library")
for _name, _command in library.COMMANDS.items():
    _library.command(_name)(_reporting(_command))


@sigterm_interrupts()
def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit."""
    console.tolerate_encoding()
    app(arguments, prog_name="catopt")
