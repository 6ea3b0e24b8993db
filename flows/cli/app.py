"""The `pcsindy` command: finds the commands, and turns failures into one line and a status."""

import importlib
import io
import os
import pkgutil
import signal
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from flows.cli import commands
from flows.common.errors import describe_error
from flows.common.terminal import print_line, print_note
from flows.runtime.environment import (
    collect_garbage_less_often,
    configure_logging,
    set_default_environment,
)
from pcsindy_core.errors import PcsindyError

_VERBOSE_FLAGS = ("--verbose", "-v")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print_line(f"pcsindy {version('pcsindy')}")
        raise typer.Exit


def _global_options(
    verbose: Annotated[
        bool, typer.Option(*_VERBOSE_FLAGS, help="Show the libraries' logs, and tracebacks.")
    ] = False,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Identify microgrid converter settings from archived PMU data, and notice when they change."""
    configure_logging(verbose)


def build_app() -> typer.Typer:
    app = typer.Typer(
        name="pcsindy",
        callback=_global_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def _verbose_first(arguments: Sequence[str]) -> list[str]:
    """Accept --verbose after the command's name too, which is where people type it."""
    rest = [argument for argument in arguments if argument not in _VERBOSE_FLAGS]
    return rest if len(rest) == len(arguments) else ["--verbose", *rest]


def main() -> None:
    set_default_environment()
    collect_garbage_less_often()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name need not fit the locale's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    # Unwind on SIGTERM as on Ctrl-C, so that servers stop and the warehouse closes.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        build_app()(args=_verbose_first(sys.argv[1:]), prog_name="pcsindy")
    except BrokenPipeError:
        # The reader, such as `head`, has all it wants. Keep the final flush from failing too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        print_note(f"error: {describe_error(error)}", style="red")
        sys.exit(error.exit_status if isinstance(error, PcsindyError) else 1)
