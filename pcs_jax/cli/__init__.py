"""The `pcs` command. It parses, calls and prints; heavy imports wait until a command runs."""

import gc
import io
import os
import sys
from contextlib import suppress
from typing import Any

from pcs_jax.cli import bench, evaluate, leads, screen, two_stage
from pcs_jax.cli.console import MACHINE_FAILED, run_reported
from pcs_jax.cli.parameters import Command
from pcs_jax.cli.plain import read_plain

_ALLOCATIONS_BETWEEN_COLLECTIONS = 1_000_000

COMMANDS: dict[str, Command] = {
    "screen": screen.screen,
    "leads": leads.leads,
    "evaluate": evaluate.evaluate,
    "fit": two_stage.fit,
    "predict": two_stage.predict,
    "plan": two_stage.plan,
    "bench": bench.bench,
}


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may be beyond the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    # On Windows, Typer also does the shell's job of expanding words.
    command = COMMANDS.get(sys.argv[1]) if sys.argv[1:] and os.name != "nt" else None
    if command and (arguments := read_plain(command, sys.argv[2:])) is not None:
        try:
            sys.exit(run_reported(command, arguments))
        except BrokenPipeError:  # as under `head`. What is buffered must not fail again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(MACHINE_FAILED)
    from pcs_jax.cli.application import app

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
        with suppress(OSError):  # a command has reported that already
            sys.stderr.flush()
            sys.stdout.flush()
        os._exit(end.code)


def __getattr__(name: str) -> Any:
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from pcs_jax.cli.application import app

    return app
