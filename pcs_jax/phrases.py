"""Small helpers for putting names and numbers into messages."""

from collections.abc import Collection
from itertools import islice

_LONGEST_EXAMPLE = 60  # characters


def examples(items: Collection[object], most: int = 4) -> str:
    """The first few items in quotes, and how many more there are."""
    shown = [repr(str(item)[:_LONGEST_EXAMPLE]) for item in islice(items, most)]
    return ", ".join(shown) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def count(number: int, noun: str) -> str:
    """A number with its noun in the singular or plural, as in "1,200 samples"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def printable(text: object) -> str:
    """A user's text with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
