"""Where a text table begins below any titles, and whether that line is a header."""

import re

from pcs_jax.data import headers
from pcs_jax.formats.text.fields import JUDGED_ROWS, numeric_fields
from pcs_jax.formats.text.lines import (
    PLAIN_NUMBER,
    Row,
    filled_length,
    is_comment,
    is_word,
    previewed,
)
from pcs_jax.formats.text.marks import PREVIEW_CELLS, is_number

MOST_TITLES = 20  # lines that are searched for the header
_CAPTIONS = headers.LABEL - {""}
_FEWEST_NAMES, _MOST_WORDS = 4, 3  # in a header, and in each of its names, to tell it from a title
_LEADING_CELLS = 10  # a line with a number among these has begun like data
# A line of data is unlikely to have so many values in order, or so many whole ones, by chance.
_FEWEST_IN_ORDER, _FEWEST_WHOLE = 10, 6


def find_top(rows: list[Row], lines: list[int], width: int) -> int:
    """The first of `lines` that belongs to the table proper."""
    full = [i for i in lines if _is_full(rows[i], width)]
    for i in full[:MOST_TITLES]:
        if filled_length(rows[i]) == width and _has_a_headers_corner(rows, full, i, width):
            return i
        if _is_data(rows[i], width):
            break
    while len(full) > 2 and _is_title([rows[i] for i in full[: 2 + JUDGED_ROWS]], width):
        full.pop(0)
    top = full[0]
    # "#chr start end" heads a table whose first line of data would otherwise be taken for it.
    commented = is_under_full_comment(rows, top, width)
    if commented and headers.key(rows[top - 1][0]) in _CAPTIONS | headers.CHROMOSOME:
        return top - 1
    return top


def is_under_full_comment(rows: list[Row], line: int, width: int) -> bool:
    """Whether the line above is a comment with a cell for each field, as a header can be."""
    if line == 0 or width == 1:
        return False
    return is_comment(rows[line - 1]) and filled_length(rows[line - 1]) == width


def is_header(top: Row, body: list[Row]) -> bool:
    if not body:
        return any(map(is_word, top))
    numeric = numeric_fields(body)
    if headers.key(top[0]) in _CAPTIONS or any(is_word(top[j]) for j in numeric):
        return True
    if not top[0] and _counts_rows([row[0] for row in body]):
        return True
    if not numeric:  # labels recur, and names do not
        return not any(cell == row[j] for row in body for j, cell in enumerate(top))
    has_labels = 0 not in numeric and len(top) > 1
    if (has_labels and not top[0]) or any(headers.key(cell) in _CAPTIONS for cell in top):
        return True
    return _is_header_of_numbers(top, body, numeric)


def looks_like_a_header(row: Row, width: int) -> bool:
    """Of a line whose length does not fit the table's, and which might be a title instead."""
    cells = [cell.strip() for cell in row if cell.strip()]
    if len(cells) < 2 or any(len(cell.split()) > _MOST_WORDS for cell in cells[:PREVIEW_CELLS]):
        return False
    is_long = len(cells) >= max(_FEWEST_NAMES, width / 2) and len(set(cells)) > len(cells) / 2
    return is_long or headers.key(row[0]) in _CAPTIONS


def names_the_ids_first(header: Row, body: list[Row]) -> bool:
    """Whether a header that is one short lacks a later name, and not R's for the row names."""
    is_caption = headers.key(header[0]) in _CAPTIONS - headers.ROW_NUMBER
    return is_caption and any(is_number(row[1]) and "." in row[1] for row in body)


def _is_full(row: Row, width: int) -> bool:
    """It may be one short, as R's header is. A first row of data may end in more missing values."""
    if width - 1 <= filled_length(row) <= width:
        return True
    return len(row) >= width and any(map(is_number, row[1 : min(width, _LEADING_CELLS)]))


def _has_a_headers_corner(rows: list[Row], full: list[int], line: int, width: int) -> bool:
    """Whether the line's first cell says what the first field is, or is an empty corner."""
    corner = rows[line][0]
    if corner or line != full[0]:
        return headers.key(corner) in _CAPTIONS
    # Saved column numbers may stand above the real header.
    ids_follow = len(full) > 1 and headers.key(rows[full[1]][0]) in headers.SAMPLE
    return not (ids_follow and all(map(str.isdigit, rows[line][1:width])))


def _is_data(row: Row, width: int) -> bool:
    """Whether a line is too like the values to skip as a title. Saved column numbers are not."""
    values = _plain_numbers(row[1:PREVIEW_CELLS])
    mostly_numbers = len(values) > max(2, min(width, PREVIEW_CELLS) / 2)
    numbering = all(value.is_integer() for value in values) and not row[0].strip()
    return mostly_numbers and not numbering and not _is_ordered(values)


def _is_title(rows: list[Row], width: int) -> bool:
    """Whether the first line stands above one that is clearly the header."""
    top = rows[0]
    below, *body = (previewed(row, width) for row in rows[1:])
    names = [below[j] for j in numeric_fields(body)]
    if _is_data(top, width) or not all(map(is_word, names)) or len(set(names)) < len(names):
        return False
    if len(names) > 1 or (names and not below[0]):
        return True
    is_prose = re.search(r"[\s:=]", top[0].strip()) is not None
    return filled_length(top) == 1 and is_prose


def _counts_rows(cells: list[str]) -> bool:
    return any(cells == _numbering(start, len(cells)) for start in (0, 1))


def _numbering(start: int, length: int) -> list[str]:
    return [str(number) for number in range(start, start + length)]


def _is_header_of_numbers(top: Row, body: list[Row], numeric: list[int]) -> bool:
    """Such as wavelengths, numbered samples, or 0, 1, 2, ..."""
    names = [top[j] for j in numeric if top[j] or j > 0]  # the corner may be empty
    if not all(map(is_number, names)) or len(set(names)) < len(names):
        return False
    values, below = _plain_numbers(names), _plain_numbers([body[0][j] for j in numeric])
    if len(values) >= _FEWEST_IN_ORDER and _is_ordered(values) and not _is_ordered(below):
        return True
    values_have_marks = any("." in row[j] or "," in row[j] for row in body for j in numeric)
    if values_have_marks:
        if names and names == _numbering(0, len(names)):
            return True
        if len(names) >= _FEWEST_WHOLE and all(map(str.isdigit, names)):
            return True
    return any(_heads_names(top, body, j) for j in range(len(top)) if j not in numeric)


def _heads_names(top: Row, body: list[Row], j: int) -> bool:
    """Whether the field has a plain word above names that are all numbered, as `gene` is above
    `g1` and `g2`."""
    names = [row[j] for row in body]
    if len(top) < 2 or _has_digit(top[j]) or not all(map(_has_digit, names)):
        return False
    return j == 0 or (is_word(top[j]) and len(set(names)) == len(names))


def _has_digit(cell: str) -> bool:
    return re.search(r"\d", cell) is not None


def _plain_numbers(cells: list[str]) -> list[float]:
    spelled = (cell.strip().replace(",", ".").replace("\u2212", "-") for cell in cells)
    return [float(cell) for cell in spelled if PLAIN_NUMBER.match(cell)]


def _is_ordered(values: list[float]) -> bool:
    return values in (sorted(values), sorted(values, reverse=True))
