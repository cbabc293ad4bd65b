"""Small questions about the lines and cells of a text table."""

import re
from collections import Counter
from collections.abc import Sequence

from pcs_jax.data.cells import MISSING, MISSING_AMONG_NUMBERS, NUMBER
from pcs_jax.formats.text.marks import PREVIEW_CELLS, is_number

Row = list[str]

PLAIN_NUMBER = re.compile(NUMBER, re.IGNORECASE)
_MISSING_WORDS = frozenset(MISSING + MISSING_AMONG_NUMBERS)


def filled_length(row: Row) -> int:
    """How many cells it has, without trailing empty ones."""
    length = len(row)
    while length and not row[length - 1].strip():
        length -= 1
    return length


def usual_length(rows: list[Row]) -> int:
    """The commonest number of fields. Titles come first, so a tie goes to the later lines."""
    [(length, _)] = Counter(len(row) for row in reversed(rows)).most_common(1)
    return length


def is_comment(row: Row) -> bool:
    return bool(row) and row[0].lstrip().startswith(("#", "!", "//")) and row[0] != "#N/A"


def fitted(row: Row, width: int) -> Row:
    """Stripped, and cut or padded to `width` cells."""
    return [*map(str.strip, row[:width])] + [""] * (width - len(row))


def trimmed(row: Row) -> Row:
    return fitted(row, filled_length(row))


def previewed(row: Row, width: int) -> Row:
    """As many of its `width` cells as are looked at to judge the layout."""
    return fitted(row, min(width, PREVIEW_CELLS))


def are_plain_numbers(cells: Sequence[str]) -> bool:
    """A quick way to clear most of a table. It may be false of rarer spellings, such as inf."""
    if "".join(cells).strip("0123456789.+-eE"):
        return False
    try:
        sum(map(float, cells))
    except ValueError:
        return False
    return True


def is_word(cell: str) -> bool:
    return cell.strip().lower() not in _MISSING_WORDS and not is_number(cell)
