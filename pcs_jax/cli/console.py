"""Messages, exit codes and the progress bar."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from pcs_jax.engine import hosts
from pcs_jax.errors import InputError, PCSWarning
from pcs_jax.notes import Progress, printable

MACHINE_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130  # exit codes
_STREAM = "Stream X from .npy, Zarr or HDF5, or lower --memory."


def say(kind: str, message: object) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr, flush=True)


@contextmanager
def reported() -> Iterator[None]:
    """Turn warnings into plain lines, and expected failures into a message and an exit code."""
    if threading.current_thread() is threading.main_thread():
        # A scheduler's SIGTERM should clear away partial files, as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", PCSWarning)
            warnings.showwarning = lambda message, *_, **__: say("Warning", message)
            yield
        sys.stdout.flush()
        return
    except InputError as error:
        code, message = _BAD_INPUT, str(error)
    except BrokenPipeError:
        raise
    except OSError as error:
        code, message = MACHINE_FAILED, error.strerror or str(error)
    except MemoryError as error:
        has_own_advice = error.__cause__ is not None
        advice = error if has_own_advice else _STREAM
        code, message = MACHINE_FAILED, f"Out of memory. {advice}"
    except KeyboardInterrupt:
        code, message = _INTERRUPTED, "Interrupted. No partial file was left."
    say("Error", message)
    if hosts.are_joined():
        os._exit(code)  # an orderly exit would wait for hosts that are waiting for this one
    raise typer.Exit(code)


@contextmanager
def progress_bar() -> Iterator[Progress | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Reading", total=None)
        yield lambda label, done: bar.update(task, description=label, completed=done, total=1)
