"""What a run has to tell its user besides the numbers."""

import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice

from pcs_jax.errors import InputError, PCSWarning

# It gets the name of a step, and the fraction of it that is done.
Progress = Callable[[str, float], None]

_LONGEST_EXAMPLE = 60  # characters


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


def examples(items: Collection[object], most: int = 4) -> str:
    shown = [repr(str(item)[:_LONGEST_EXAMPLE]) for item in islice(items, most)]
    if len(items) > most:
        shown.append("...")
    return ", ".join(shown)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def printable(text: object) -> str:
    """A user's text with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
