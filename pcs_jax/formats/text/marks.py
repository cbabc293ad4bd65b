"""The decimal and thousands marks of a table, judged from its first lines."""

import re

from pcs_jax.data.cells import GROUPED, NUMBER, SPACING, Marks
from pcs_jax.errors import InputError

PREVIEW_CELLS = 200  # of each line
_NUMBER = re.compile(NUMBER, re.IGNORECASE)
_GROUPED = re.compile(GROUPED)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a little over 1, or over 1000
_UNUSUAL = re.compile(rf",|{SPACING}\d|\.\d{{3}}\.")  # anything but a lone decimal point
_WHOLE = re.compile(r"[+-]?\d+")
_MOST_AMBIGUOUS = 10  # cells that one with a clear decimal mark can settle
_OTHER = {".": ",", ",": "."}


def is_number(cell: str) -> bool:
    """With any marks."""
    if _NUMBER.match(cell):
        return True
    cell = cell.strip().replace("\u2212", "-")
    return bool(_NUMBER.match(cell.replace(",", ".")) or _GROUPED.match(cell))


def find_marks(rows: list[list[str]], delimiter: str, name: str) -> Marks:
    body = [[cell.strip() for cell in row[:PREVIEW_CELLS]] for row in rows[1:]]
    if delimiter != ";" and not _UNUSUAL.search("\n".join(map("\n".join, body))):
        return Marks()
    marked = [cell for row in body for cell in row if not cell.isalnum() and is_number(cell)]
    ambiguous = [cell for cell in marked if _EITHER.fullmatch(cell)]
    sure = [cell for cell in marked if not _EITHER.fullmatch(cell)]
    grouped = [cell for cell in sure if _GROUPED.match(cell)]
    votes = list(filter(None, map(_decimal_mark, sure)))
    decimal = "," if votes.count(",") > votes.count(".") else "."
    # One mistyped cell must not turn all the others' decimals into thousands.
    against = sum(_OTHER[decimal] in cell for cell in ambiguous)
    is_outvoted = not grouped and against > _MOST_AMBIGUOUS * len(votes)
    if not votes or is_outvoted:
        decimal = _unproven_decimal(body, ambiguous, delimiter, name)
    if any(re.search(SPACING, cell) for cell in grouped):
        return Marks(decimal, SPACING)
    other = _OTHER[decimal]
    if any(other in cell for cell in grouped) or _counts_in_thousands(body, other):
        return Marks(decimal, f"[{other}]")
    return Marks(decimal)


def _decimal_mark(number: str) -> str | None:
    """Which one a number shows, by having it or by grouping with the other."""
    marks = [character for character in number if character in _OTHER]
    if not marks:
        return None
    last = marks[-1]
    return last if marks.count(last) == 1 else _OTHER[last]


def _unproven_decimal(
    body: list[list[str]], ambiguous: list[str], delimiter: str, name: str
) -> str:
    """Where every mark stands before three digits. Semicolons go with decimal commas."""
    commas = [cell for cell in ambiguous if "," in cell]
    points = [cell for cell in ambiguous if "." in cell]
    if commas and (points or delimiter != ";"):
        suspect = commas[0]
    elif delimiter == ";" and _counts_in_thousands(body, ".", beside_small=True):
        suspect = points[0]
    else:
        return "," if commas else "."
    raise InputError(
        f"In {name}, the mark in {suspect!r} could be a decimal or a thousands mark. "
        "Save the file with decimal points and no thousands marks."
    )


def _counts_in_thousands(body: list[list[str]], mark: str, beside_small: bool = False) -> bool:
    """Whether some column has numbers like 1,234, and otherwise only whole ones; with
    `beside_small`, at least one of those."""
    columns = {j for row in body for j, cell in enumerate(row) if mark in cell}
    for j in columns:
        numbers = [row[j] for row in body if j < len(row) and is_number(row[j])]
        large = sum(mark in cell and bool(_EITHER.fullmatch(cell)) for cell in numbers)
        small = sum(bool(_WHOLE.fullmatch(cell)) for cell in numbers)
        if large and large + small == len(numbers) and (small or not beside_small):
            return True
    return False
