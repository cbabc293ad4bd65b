"""Running a command: its files, its hosts, its progress bar, and what it says at the end."""

import os
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from pcs_jax.cli.flags import count_flag, flag
from pcs_jax.core.engine.hosts import are_joined, joined
from pcs_jax.core.records import Progress
from pcs_jax.errors import InputError, PCSWarning, missing_package
from pcs_jax.io.output import write_table
from pcs_jax.io.paths import ending
from pcs_jax.notes import Summarised
from pcs_jax.phrases import printable
from pcs_jax.settings import HARDWARE, OUTPUT, Settings

X = Annotated[Path, typer.Argument(help="The variables: a file, or several, as in 'chr*.pgen'.")]
Y = Annotated[Path | None, typer.Argument(help="The responses, or a sample sheet.")]
More = Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="more")]
Report = Annotated[Path | None, flag(OUTPUT, "Write a self-contained HTML page.")]
Distributed = Annotated[
    bool, flag(HARDWARE, "Run as a scheduler's task, as under srun.", "--distributed")
]
Coordinator = Annotated[
    str | None, flag(HARDWARE, "Or by hand: that of host 0.", metavar="ADDRESS:PORT")
]
Hosts = Annotated[int | None, count_flag(HARDWARE, "With --coordinator: how many hosts.")]
HostId = Annotated[int | None, count_flag(HARDWARE, "With --coordinator: this host, from 0.")]

_GENOTYPES = (".pgen", ".vcf", ".bcf")


def settings_for(
    job: Callable[..., object],
    x: Path,
    y: Path | None,
    more: list[Path] | None,
    options: Mapping[str, Any],
) -> Settings:
    """Turn a command's files and flags into `Settings`.

    A shell expands a pattern into several files. The last of them is then Y, unless it holds more
    genotypes.
    """
    *files, last = x, *filter(None, [y]), *(more or [])
    # A .bed file without a .bim holds phenotypes.
    is_genotypes = ending(last) in _GENOTYPES or (last.parent / f"{last.stem}.bim").exists()
    picks_response = options["response"] or options.get("time")
    if picks_response and is_genotypes and last.suffix == x.suffix and last != x:
        return Settings.of(job, {"X": [*files, last], **options})
    return Settings.of(job, {"X": files if more else x, "Y": last if more else y, **options})


class Run:
    """One run of a command, which prints its summary last, whatever happens.

    A closed pipe then cannot cost the files, nor a full disk the summary.
    """

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._work = ExitStack()
        self.is_first_host = True  # which alone prints and writes

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *error: Any) -> None:
        try:
            self._work.__exit__(*error)
        finally:
            if self.is_first_host and self._lines:
                print(*self._lines, sep="\n")

    def join(
        self, distributed: bool, coordinator: str | None, hosts: int | None, host_id: int | None
    ) -> None:
        """Join the other hosts, if the flags name any."""
        if distributed or coordinator or hosts:
            self.is_first_host = self._work.enter_context(joined(coordinator, hosts, host_id))

    def watched(self, settings: Settings) -> Settings:
        return replace(settings, progress=self._work.enter_context(progress_bar()))

    def enter(self, work: Any) -> Any:
        """Enter a context manager, and keep it open until `end_work`."""
        return self._work.enter_context(work)

    def end_work(self) -> None:
        self._work.close()

    def summarise(self, result: Summarised) -> None:
        self._lines.append(result._summary(with_what_was_read=True))

    def say(self, line: str) -> None:
        self._lines.append(line)

    def save(self, path: Path | None, write: Callable[[Path], object]) -> None:
        if path is not None and self.is_first_host:
            write(path)
            self.say(f"Wrote {path}.")

    def save_table(self, path: Path | None, table: Any) -> None:
        self.save(path, partial(write_table, [table]))

    def save_runs(
        self,
        path: Path | None,
        tables: Iterable[Any],
        what: Callable[[int], str] = lambda _: "",
        missing: str = "",
    ) -> None:
        """Save a table that comes in parts, which all the hosts make together.

        `what` describes the table, given its length. `missing` is the text of a missing value.
        """
        if path is not None and self.is_first_host:
            self.say(f"Wrote {what(write_table(tables, path, missing))}{path}.")
        else:
            deque(tables, maxlen=0)

    def save_report(self, path: Path | None, result: Any) -> None:
        if path is not None:
            from pcs_jax.report.page import write_report

            self.save(path, partial(write_report, result))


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
    except ModuleNotFoundError as error:
        code, message = MACHINE_FAILED, missing_package(error)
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
    if are_joined():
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
