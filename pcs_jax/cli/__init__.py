"""The `pcs` command. It parses, calls and prints; heavy imports wait until a command runs."""

import gc
import io
import os
import sys
from typing import Annotated

import typer

from pcs_jax._version import __version__
from pcs_jax.cli import bench, evaluate, leads, screen, two_stage
from pcs_jax.cli.console import reported
from pcs_jax.cli.help import GroupedCommand

_ALLOCATIONS_BETWEEN_COLLECTIONS = 1_000_000

app = typer.Typer(
    help="Predictive Correlation Screening: find the variables that predict your responses.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    screen.screen,
    leads.leads,
    evaluate.evaluate,
    two_stage.fit,
    two_stage.predict,
    two_stage.plan,
    bench.bench,
):
    app.command(cls=GroupedCommand)(reported(command))


def _version(asked: bool) -> None:
    if asked:
        print(f"pcs_jax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may be beyond the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="pcs")


def run() -> None:
    """`main` as a whole process, which is short enough for Python's own housekeeping to show.

    Importing makes no garbage, and at the end the system frees everything faster.
    """
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    try:
        main()
    except SystemExit as end:
        if "jax" in sys.modules or not isinstance(end.code, int):
            raise
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(end.code)
