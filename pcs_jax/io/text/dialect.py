"""How a text table is written: its separator, its decimal mark, and what its cells hold."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pcs_jax.errors import InputError
from pcs_jax.io.cells import GROUPED, MISSING, MISSING_AMONG_NUMBERS, NUMBER, SPACING, Marks

Row = list[str]
# A line's cells without their quotes, joined by SEPARATOR; or None for a line with no cells.
Record = str | None
NumberedRecords = Iterable[tuple[int, Record]]
SEPARATOR = "\x1f"  # ASCII's own, which no cell holds and `str.strip` takes for a blank

PLAIN_NUMBER = re.compile(NUMBER, re.IGNORECASE)
_MISSING_WORDS = frozenset(MISSING + MISSING_AMONG_NUMBERS)


def filled_length(row: Row) -> int:
    """The number of cells in a line, without trailing empty ones."""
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
    """Strip a line's cells, and cut or pad the line to `width` cells."""
    return [*map(str.strip, row[:width])] + [""] * (width - len(row))


def trimmed(row: Row) -> Row:
    return fitted(row, filled_length(row))


def previewed(row: Row, width: int) -> Row:
    """The part of a line of `width` cells from which the layout is judged."""
    return fitted(row, min(width, PREVIEW_CELLS))


def are_plain_numbers(cells: Sequence[str]) -> bool:
    """A quick test that cells are all numbers. It may be false for rare spellings, such as inf."""
    if "".join(cells).strip("0123456789.+-eE"):
        return False
    try:
        sum(map(float, cells))
    except ValueError:
        return False
    return True


def is_word(cell: str) -> bool:
    return cell.strip().lower() not in _MISSING_WORDS and not is_number(cell)


PREVIEW_CELLS = 200  # the cells of each line from which the layout is judged
_NUMBER = re.compile(NUMBER, re.IGNORECASE)
_GROUPED = re.compile(GROUPED)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a little over 1, or over 1000
_UNUSUAL = re.compile(rf",|{SPACING}\d|\.\d{{3}}\.")  # anything but a lone decimal point
_WHOLE = re.compile(r"[+-]?\d+")
_MOST_AMBIGUOUS = 10  # cells that one with a clear decimal mark can settle
_OTHER = {".": ",", ",": "."}


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with any decimal and thousands marks."""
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
    """The decimal mark that a number shows, by having it or by grouping digits with the other."""
    marks = [character for character in number if character in _OTHER]
    if not marks:
        return None
    last = marks[-1]
    return last if marks.count(last) == 1 else _OTHER[last]


def _unproven_decimal(
    body: list[list[str]], ambiguous: list[str], delimiter: str, name: str
) -> str:
    """Choose the decimal mark where every mark stands before three digits.

    Semicolons go with decimal commas.
    """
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
    """Whether some column has numbers like 1,234, and otherwise only whole numbers.

    With `beside_small`, the column must have at least one of those whole numbers.
    """
    columns = {j for row in body for j, cell in enumerate(row) if mark in cell}
    for j in columns:
        numbers = [row[j] for row in body if j < len(row) and is_number(row[j])]
        large = sum(mark in cell and bool(_EITHER.fullmatch(cell)) for cell in numbers)
        small = sum(bool(_WHOLE.fullmatch(cell)) for cell in numbers)
        if large and large + small == len(numbers) and (small or not beside_small):
            return True
    return False


BLANKS = " "  # stands for any run of spaces and tabs
_DELIMITERS = ("\t", ";", ",", "|", BLANKS)  # in order of preference
_BLANKS_WEIGHT = 0.6  # blanks also occur inside cells, so they must do clearly better
_JUDGED_LINES, _JUDGED_CHARACTERS, _JUDGED_CELLS = 40, 4000, 20


class Merit(NamedTuple):
    numbers: float  # the fraction of cells that are numbers, in tenths, so that a near tie is a tie
    even_lines: int  # how many have the usual number of fields


_USELESS = Merit(-1, 0)


def records(lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    """Yield a record for each line. It is None for a blank line, or one that continues a quote."""
    lines = iter(lines)
    for line in lines:
        line = line.strip().replace("\t", " ") if delimiter == BLANKS else line
        if '"' not in line:
            yield None if not line or line.isspace() else _unquoted(line, delimiter)
            continue
        # The csv module is slow, so it gets only the part of a line that has quotes.
        end = line.find(delimiter, line.rindex('"')) if line.count('"') % 2 == 0 else -1
        from_here = itertools.chain([line], lines) if end < 0 else [line[:end]]
        reader = csv.reader(from_here, delimiter=delimiter, skipinitialspace=True)
        try:
            cells = next(reader)
        except csv.Error as error:
            raise InputError(f"A quote is never closed, from the line {line[:60]!r}.") from error
        yield SEPARATOR.join(cells if end < 0 else [*cells, _unquoted(line[end + 1 :], delimiter)])
        yield from [None] * (reader.line_num - 1)


def _unquoted(text: str, delimiter: str) -> str:
    if delimiter == BLANKS:
        return SEPARATOR.join(text.split())
    return text.rstrip("\r\n").replace(delimiter, SEPARATOR)


def split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Yield a list of cells for each line. It is empty where `records` gives None."""
    for record in records(lines, delimiter):
        yield [] if record is None else record.split(SEPARATOR)


def as_records(rows: Iterable[Row], first_line: int = 1) -> NumberedRecords:
    """Rows that are already split into cells, as numbered records."""
    return enumerate((SEPARATOR.join(row) if row else None for row in rows), first_line)


def find_delimiter(lines: list[str]) -> str:
    """The separator that cuts the lines into the most numbers, and then the most evenly."""
    lines = [line for line in lines if line.strip() and not is_comment([line])]
    lines = lines[-_JUDGED_LINES:]  # titles come first
    if not lines:
        return "\t"
    # A tab in every line is never an accident, and a semicolon seldom is.
    has_tabs = all("\t" in line for line in lines[len(lines) // 2 :])
    if has_tabs and _merit(lines, "\t") >= _merit(lines, BLANKS):
        return "\t"
    has_semicolons = all(";" in line for line in lines[1:] or lines)
    if has_semicolons and _merit(lines, ";").numbers > 0:
        return ";"
    return max(_DELIMITERS, key=lambda delimiter: _merit(lines, delimiter))


def _merit(lines: list[str], delimiter: str) -> Merit:
    rows = [next(split([line[:_JUDGED_CHARACTERS]], delimiter)) for line in lines]
    usual = usual_length(rows)
    if usual < 2:
        return _USELESS
    were_cut = any(len(line) > _JUDGED_CHARACTERS for line in lines)  # so their lengths say nothing
    even = [row for row in rows if were_cut or len(row) == usual]
    cells = [cell for row in even for cell in row[:_JUDGED_CELLS] if cell.strip()]
    numbers = sum(map(is_number, cells)) / max(len(cells), 1)
    if delimiter == BLANKS:
        if not numbers and len(even) < len(rows):
            return _USELESS
        numbers *= _BLANKS_WEIGHT
    return Merit(round(numbers * len(even) / len(rows), 1), len(even))
