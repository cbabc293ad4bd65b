"""Text cells to numbers, keeping every cell that is not one."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np

from pcs_jax.lazy import pa, pc, pd

_CLINICAL = (  # GDC's, and those of cBioPortal and TCGA
    "'--",
    *("[Not Available]", "[Not Applicable]", "[Not Evaluated]", "[Not Reported]"),
    *("[Unknown]", "[Pending]", "[Discrepancy]", "[Completed]"),
)
_USUAL = ("", "na", "n/a", "nan", "-nan", "#n/a", "#na", "<na>", "null", "\\n", ".")
MISSING = (*_USUAL, *map(str.lower, _CLINICAL))
# Every spelling that Arrow may meet.
NULLS = sorted({*_USUAL, *map(str.upper, _USUAL), "NaN", *_CLINICAL})
# Missing among numbers, but possible labels among words: a treatment can be "none", a status "-".
MISSING_AMONG_NUMBERS = (
    "none",
    "missing",
    "not reported",
    "-",
    "--",
    "?",
    "nd",
    "n.d.",
    "n.a.",
    "\u2013",
    "\u2014",
)
NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"

# Numbers with thousands marks. Blanks and apostrophes can be nothing else.
SPACING = "[ \u00a0\u2009\u202f'\u2019]"
GROUPED = (
    r"^[+-]?[1-9]\d{0,2}"
    r"((,\d{3})+(\.\d+)?|(\.\d{3})+(,\d+)?|(" + SPACING + r"\d{3})+([.,]\d+)?)$"
)


class Marks(NamedTuple):
    decimal: str = "."
    thousands: str | None = None  # a regular expression


PLAIN = Marks()
Cells: TypeAlias = "Sequence[str | None] | np.ndarray | pd.Index | pa.Array | pa.ChunkedArray"


class Parsed(NamedTuple):
    values: np.ndarray  # NaN at missing values and words
    word_places: np.ndarray
    words: np.ndarray


class Words(NamedTuple):
    """Cells of a table that are text."""

    row: np.ndarray
    column: np.ndarray | int
    text: np.ndarray


def as_arrow(cells: Cells) -> pa.Array | pa.ChunkedArray:
    return cells if isinstance(cells, pa.Array | pa.ChunkedArray) else pa.array(cells, pa.string())


def parse_cells(cells: Cells, marks: Marks = PLAIN) -> Parsed:
    strings = as_arrow(cells)
    with suppress(pa.ArrowInvalid):
        return Parsed(_plain_numbers(strings, marks), np.empty(0, int), np.empty(0, object))
    text = pc.utf8_trim_whitespace(strings.fill_null(""))
    plain = pc.replace_substring(pc.utf8_lower(text), "\u2212", "-")
    missing = pc.is_in(plain, pa.array(MISSING))
    if marks.thousands is not None:
        grouped = rf"^[+-]?[1-9]\d{{0,2}}({marks.thousands}\d{{3}})+([{marks.decimal}]\d+)?$"
        joined = pc.replace_substring_regex(plain, marks.thousands, "")
        plain = pc.if_else(pc.match_substring_regex(plain, grouped), joined, plain)
    if marks.decimal != ".":  # a point that is left is ambiguous, so it makes the cell a word
        plain = pc.replace_substring(pc.replace_substring(plain, ".", "x"), marks.decimal, ".")
    numeric = pc.match_substring_regex(plain, NUMBER)
    values = to_floats(pc.if_else(numeric, plain, None).cast(pa.float64()))
    at = np.flatnonzero(~pc.or_(numeric, missing).to_numpy(zero_copy_only=False))
    return Parsed(values, at, text.take(at).to_numpy(zero_copy_only=False))


def _plain_numbers(strings: pa.Array | pa.ChunkedArray, marks: Marks) -> np.ndarray:
    """The quick way, for cells that are all plain numbers or missing. It raises otherwise."""
    if isinstance(strings, pa.ChunkedArray):
        strings = strings.combine_chunks()
    is_missing = pc.is_in(strings, pa.array(NULLS)).to_numpy(zero_copy_only=False)
    strings = nulled(strings, is_missing | strings.is_null().to_numpy(zero_copy_only=False))
    if marks.decimal != ".":  # a point is then ambiguous, so it must not pass
        strings = pc.replace_substring(pc.replace_substring(strings, ".", "x"), marks.decimal, ".")
    return to_floats(strings.cast(pa.float64()))


def nulled(strings: pa.Array, is_null: np.ndarray) -> pa.Array:
    """The same strings, not copied, with nulls in just the places that a mask picks out."""
    _, offsets, text = strings.buffers()
    is_valid = np.packbits(np.r_[np.zeros(strings.offset, bool), ~is_null], bitorder="little")
    buffers = [pa.py_buffer(is_valid), offsets, text]
    return pa.Array.from_buffers(strings.type, len(strings), buffers, offset=strings.offset)


def to_floats(numbers: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return numbers.to_numpy(zero_copy_only=False)


def word_list(parts: Sequence[Words]) -> pd.DataFrame | None:
    """List the cells that are text, by row and column, or return None if there are none."""
    pieces = [np.broadcast_arrays(*part) for part in parts if len(part.text)]
    if not pieces:
        return None
    row, column, text = (np.concatenate(field) for field in zip(*pieces, strict=True))
    return pd.DataFrame({"row": row, "column": column, "text": text})
