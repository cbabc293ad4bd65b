"""The `pcs` command. It parses, calls and prints; heavy imports wait until a command runs."""

import gc
import io
import os
import sys
from contextlib import suppress
from typing import Any

from pcs_jax.errors import missing_package

_ALLOCATIONS_BETWEEN_COLLECTIONS = 1_000_000


def main() -> None:
    try:
        from pcs_jax.cli.application import app
    except ModuleNotFoundError as error:
        sys.exit(f"Error: {missing_package(error)}")

    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may be beyond the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="pcs")


def run() -> None:
    """Run `main` as a whole process, with the garbage collector out of the way.

    A run is short enough for Python's own housekeeping to show. Importing makes no garbage, and at
    the end the system frees everything faster.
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
