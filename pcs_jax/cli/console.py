"""Messages, exit codes and the progress bar."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pcs_jax.cli.parameters import Command
from pcs_jax.errors import InputError, PCSWarning
from pcs_jax.io.paths import as_files, file_and_member
from pcs_jax.notes import printable

MACHINE_FAILED, BAD_INPUT, _INTERRUPTED = 1, 2, 130  # exit codes
_STREAM = "Stream X from .npy, Zarr or HDF5, or lower --memory."


def say(kind: str, message: object) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr, flush=True)


def run_reported(command: Command, arguments: dict[str, object]) -> int:
    """Turn warnings into plain lines, and expected failures into a message and an exit code."""
    if threading.current_thread() is threading.main_thread():
        # A scheduler's SIGTERM should clear away partial files, as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", PCSWarning)
            warnings.showwarning = lambda message, *_, **__: say("Warning", message)
            code = command(**arguments) or 0
        sys.stdout.flush()
        return code
    except InputError as error:
        code, message = BAD_INPUT, str(error)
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
    if "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized():
        os._exit(code)  # an orderly exit would wait for hosts that are waiting for this one
    return code


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Reading", total=None)
        yield lambda label, done: bar.update(task, description=label, completed=done, total=1)


@contextmanager
def as_one_of(
    hosts: int | None, coordinator: str | None, host_id: int | None, distributed: bool
) -> Iterator[bool]:
    """Join any other hosts for the block, and say whether this is the one that writes."""
    from pcs_jax.engine.hosts import is_first

    if in_cluster := distributed or coordinator or hosts:
        from pcs_jax.engine.devices import cluster

        cluster.join(coordinator, hosts, host_id)
    yield is_first()
    if in_cluster:  # after an error the others may be waiting for something else
        cluster.leave()


@contextmanager
def summary_after_files(notes: list[str], result: object) -> Iterator[list[str]]:
    """Print these, and any lines that are added, once the files are written. A closed pipe then
    cannot cost the files, nor a full disk the summary."""
    lines = [*map(printable, notes), str(result)]
    try:
        yield lines
    finally:
        print(*lines, sep="\n")


def check_outputs(outputs: list[Path | None], inputs: list[object]) -> None:
    """Before any work: each output can be written, and is not an input or another output."""
    from pcs_jax.io.output import check_writable

    x, *others = inputs  # only the first may be several files
    files = [*as_files(x), *map(str, filter(None, others))]
    taken = {file_and_member(file)[0].resolve() for file in files}
    for path in filter(None, outputs):
        check_writable(path)
        if path.resolve() in taken:
            raise InputError(f"{path} is already an input or output of this run. Use another name.")
        taken.add(path.resolve())
