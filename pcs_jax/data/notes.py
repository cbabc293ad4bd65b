"""What a run has to tell its user besides the numbers."""

import warnings
from dataclasses import dataclass, field
from typing import Any

from pcs_jax.errors import PCSWarning


@dataclass
class Notes:
    facts: list[str] = field(default_factory=list)  # what was read and how
    doubts: list[str] = field(default_factory=list)  # these become Python warnings

    def emit(self) -> None:
        """Raise the doubts as warnings, pointing at whoever called the public function."""
        for doubt in self.doubts:
            warnings.warn(doubt, PCSWarning, stacklevel=3)


def examples(items: Any, most: int = 4) -> str:
    shown = ", ".join(repr(str(item)[:60]) for item in items[:most])
    return shown + (", ..." if len(items) > most else "")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def printable(text: Any) -> str:
    """A user's text with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
