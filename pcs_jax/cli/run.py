"""What the commands that screen have in common: their files, their hosts and their printing."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from pcs_jax.cli.console import progress_bar
from pcs_jax.cli.flags import flag
from pcs_jax.engine.hosts import joined
from pcs_jax.io.output import write_table
from pcs_jax.io.paths import ending
from pcs_jax.notes import printable
from pcs_jax.settings import OUTPUT, Settings

X = Annotated[Path, typer.Argument(help="The variables: a file, or several, as in 'chr*.pgen'.")]
Y = Annotated[Path | None, typer.Argument(help="The responses, or a sample sheet.")]
More = Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="more")]
Report = Annotated[Path | None, flag(OUTPUT, "Write a self-contained HTML page.")]

_GENOTYPES = (".pgen", ".vcf", ".bcf")


def settings_for(
    job: Callable[..., object],
    x: Path,
    y: Path | None,
    more: list[Path] | None,
    options: Mapping[str, Any],
) -> Settings:
    """A shell spells a pattern out. The last file is then Y, unless it is more genotypes."""
    *files, last = x, *filter(None, [y]), *(more or [])
    # A .bed file without a .bim holds phenotypes.
    is_genotypes = ending(last) in _GENOTYPES or (last.parent / f"{last.stem}.bim").exists()
    picks_response = options["response"] or options.get("time")
    if picks_response and is_genotypes and last.suffix == x.suffix and last != x:
        return Settings.of(job, {"X": [*files, last], **options})
    return Settings.of(job, {"X": files if more else x, "Y": last if more else y, **options})


class Run:
    """It prints its summary last, whatever happens. A closed pipe then cannot cost the files, nor
    a full disk the summary."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._work = ExitStack()
        self._writes = True  # of several hosts, the first alone does

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *error: Any) -> None:
        try:
            self._work.__exit__(*error)
        finally:
            if self._writes and self._lines:
                print(*self._lines, sep="\n")

    def join(self, coordinator: str | None, hosts: int | None, host_id: int | None) -> None:
        self._writes = self._work.enter_context(joined(coordinator, hosts, host_id))

    def watched(self, settings: Settings) -> Settings:
        return replace(settings, progress=self._work.enter_context(progress_bar()))

    def enter(self, work: Any) -> Any:
        """It lasts until `end_work`."""
        return self._work.enter_context(work)

    def end_work(self) -> None:
        self._work.close()

    def summarise(self, result: Any) -> None:
        self._lines += [*map(printable, result._other_notes()), str(result)]

    def say(self, line: str) -> None:
        self._lines.append(line)

    def save(self, path: Path | None, write: Callable[[Path], object], what: str = "") -> None:
        if path is not None and self._writes:
            write(path)
            self.say(f"Wrote {what}{path}.")

    def save_table(self, path: Path | None, table: Any, what: str = "") -> None:
        self.save(path, partial(write_table, [table]), what)

    def save_report(self, path: Path | None, result: Any) -> None:
        if path is not None:
            from pcs_jax.report.page import write_report

            self.save(path, partial(write_report, result))
