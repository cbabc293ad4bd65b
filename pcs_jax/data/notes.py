"""What a run has to tell its user besides the numbers."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from itertools import islice

from pcs_jax.errors import PCSWarning

Progress = Callable[
    [str, float], None
]  # gets the name of a step, and the fraction of it that is done

_LONGEST_EXAMPLE = 60  # characters


@dataclass
class Notes:
    facts: list[str] = field(default_factory=list)  # what was read and how
    warnings: list[str] = field(default_factory=list)  # these become Python warnings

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
