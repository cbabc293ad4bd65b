"""What a run has to tell its user besides the numbers."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from pcs_jax.errors import InputError, PCSWarning
from pcs_jax.phrases import printable


@dataclass
class Notes:
    facts: list[str] = field(default_factory=list)  # what was read and how
    warnings: list[str] = field(default_factory=list)  # these become Python warnings
    hints: list[str] = field(default_factory=list)  # what could explain an error in the inputs

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if not self.hints:
                raise
            raise InputError(" ".join([str(error), *dict.fromkeys(self.hints)])) from error

    def emit(self) -> None:
        """Raise the warnings as warnings, pointing at whoever called the public function."""
        for warning in self.warnings:
            warnings.warn(warning, PCSWarning, stacklevel=3)


class Summarised(ABC):
    """A result that prints its answer first, then its table, and last how it was reached."""

    @abstractmethod
    def _answer(self) -> list[str]:
        """The answer in one sentence, and then any that explain it or say what to do next."""

    @abstractmethod
    def _body(self) -> list[str]:
        """The lines of the summary's table."""

    @abstractmethod
    def _account(self) -> list[str]:
        """The lines that say what was paired, tested and allowed for."""

    @abstractmethod
    def _every_note(self) -> Iterable[str]:
        """All the notes, with those on what was read, which only a command and a page show."""

    def _other_notes(self) -> list[str]:
        return [note for note in self._every_note() if note not in self._account()]

    def _summary(self, *, with_what_was_read: bool) -> str:
        notes = [*self._other_notes() * with_what_was_read, *self._account()]
        return laid_out(self._answer(), self._body(), notes)

    def __repr__(self) -> str:
        return self._summary(with_what_was_read=False)


def laid_out(answer: Iterable[str], body: list[str], notes: Iterable[str]) -> str:
    how = ["How this was done:", *(f"  {printable(note)}" for note in notes)]
    return "\n\n".join("\n".join(part) for part in (map(printable, answer), body, how) if part)
