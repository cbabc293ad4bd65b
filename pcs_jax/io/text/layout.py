"""Where the header, the labels and the numbers are, judged from the first lines of a table."""

import re
from dataclasses import dataclass, replace

from pcs_jax.errors import InputError
from pcs_jax.io import headers
from pcs_jax.io.cells import MISSING, PLAIN, Marks
from pcs_jax.io.text.dialect import (
    PLAIN_NUMBER,
    PREVIEW_CELLS,
    Row,
    are_plain_numbers,
    filled_length,
    fitted,
    is_comment,
    is_number,
    is_word,
    previewed,
    usual_length,
)

PREVIEW_LINES = 300
_BASE = r"[kdcmµμunpf]?(g|m|[lL]|s|M|mol|Hz|V|Pa|J|W|Da|cal|U|IU|Eq)(\^?-?[123]|[²³])?"
_NAMED = (
    r"(?i:years?|yrs?|months?|weeks?|days?|hours?|hrs?|h|min(ute)?s?|sec(ond)?s?|grams?|lbs?|oz"
    r"|percent|pp[mb]|bpm|mmhg|a\.?u\.?|od|counts?|cells|cpm|tpm|fpkm|ratio|score|points|°[cf]?|%)"
)
_UNIT = re.compile(rf"({_BASE}|{_NAMED})( ?[/·*] ?\w+)*|\(.*\)|\[.*\]|-+")
_UNITS_CAPTIONS = ("unit", "units", "q2:types")  # the last is QIIME 2's
_CLASS_TYPES = {"categorical", "discrete", "d", "string", "s", "boolean", "factor", "nominal"}
_OTHER_TYPES = {"numeric", "number", "continuous", "c", "time", "t"}
_ROLES = {"", "class", "meta", "weight", "ignore", "c", "m", "w", "i"}  # Orange's third line


@dataclass(frozen=True)
class Layout:
    first: int  # how many lines come before the data
    width: int  # fields in a line, without trailing empty ones
    header: list[str] | None  # one name for each field
    has_labels: bool  # the first field labels the row, and is no value
    marks: Marks = PLAIN
    verbatim: frozenset[int] = frozenset()  # other fields that could hold ids
    text_fields: frozenset[int] = frozenset()  # fields seen to hold more than numbers
    unit_lines: int = 0  # of units, types or roles, between the header and the data
    categorical: frozenset[int] = frozenset()  # fields that a line of types calls classes

    @property
    def first_value(self) -> int:
        """The field in which the values begin."""
        return 1 if self.has_labels else 0

    @property
    def skipped_lines(self) -> int:
        """The number of lines above the table."""
        if self.header is None:
            return self.first
        return self.first - 1 - self.unit_lines

    @property
    def kept_as_text(self) -> list[int]:
        return sorted({0, *self.verbatim} if self.has_labels else self.verbatim)


def detect(rows: list[Row], name: str, marks: Marks) -> Layout:
    layout = _detect_with_units(rows, name, marks)
    for row in rows[: layout.first] if layout.header is not None else ():
        if _is_types(row) and len(row) >= layout.width and row != layout.header:
            classes = (j for j, cell in enumerate(row) if headers.key(cell) in _CLASS_TYPES)
            return replace(layout, categorical=frozenset(classes))
    return layout


def _detect_with_units(rows: list[Row], name: str, marks: Marks) -> Layout:
    units = _units_line(rows)
    if units is not None:  # a line of units counts only if the header stands right above it
        has_roles = _is_types(rows[units]) and set(map(headers.key, rows[units + 1])) <= _ROLES
        lines = 1 + has_roles
        layout = _detect(rows[:units] + rows[units + lines :], name, marks)
        is_below_header = layout.header is not None and layout.first == units
        numeric = set(range(layout.first_value, layout.width)) - layout.text_fields
        if is_below_header and (numeric or is_comment(rows[units])):
            return replace(layout, first=units + lines, unit_lines=lines)
    return _detect(rows, name, marks)


def _is_types(row: Row) -> bool:
    """Whether a line gives each column's type, as QIIME 2, cBioPortal and Orange write it."""
    keys = {headers.key(cell) for cell in row[:PREVIEW_CELLS]} - {"", *_UNITS_CAPTIONS}
    return bool(keys) and keys <= _CLASS_TYPES | _OTHER_TYPES


def _units_line(rows: list[Row]) -> int | None:
    for i in range(1, min(len(rows) - 1, MOST_TITLES)):
        if _is_units(rows[i][:PREVIEW_CELLS], above=rows[i - 1][:PREVIEW_CELLS]):
            return i
    return None


def _is_units(row: Row, above: Row) -> bool:
    """Whether a line gives the units or types of the columns."""
    cells = [cell.strip() for cell in row]
    filled = [cell for cell in cells if cell]
    if not filled or len(filled) > sum(bool(cell.strip()) for cell in above) + 1:
        return False
    if headers.key(cells[0]) in _UNITS_CAPTIONS:
        return not any(map(is_number, filled))
    if any(map(is_number, filled)):
        return False
    if _is_types(row) and len(filled) == len(cells) > 1:
        return True
    # Any words will do in a line that has no id under the ids' header.
    lacks_id = any(
        headers.names_ids(head) and not cell for head, cell in zip(above, cells, strict=False)
    )
    # Dashes alone may be a first sample's missing values, unless that sample would have no id.
    is_missing = not any(cell.strip("-") for cell in filled) and len(filled) == len(cells)
    return lacks_id or (not is_missing and all(_UNIT.fullmatch(cell) for cell in filled))


def _detect(rows: list[Row], name: str, marks: Marks) -> Layout:
    lines = [i for i, row in enumerate(rows) if filled_length(row) and not is_comment(row)]
    if not lines:
        raise InputError(f"{name} holds no table: it is empty, or has only comments.")
    usual = usual_length([rows[i] for i in lines])
    width = max(filled_length(rows[i]) for i in lines if len(rows[i]) == usual)
    top = find_top(rows, lines, width)
    row, body = rows[top], [previewed(rows[i], width) for i in lines if i > top]

    if top and _is_bed_header(rows[top - 1]) and not _is_bed_header(row):
        raise _misfit(rows[top - 1], width, name)

    # R leaves out the header of the row names.
    is_one_short = filled_length(row) == width - 1 and bool(row[0].strip())
    if (is_one_short and len(row) < usual) or is_header(previewed(row, width), body):
        first, header = top + 1, _header(["", *row] if is_one_short else row, width)
        if is_one_short and names_the_ids_first(row, body):
            raise _misfit(row, width, name)
    else:
        first, header = top, None
        body.insert(0, previewed(row, width))
        if is_under_full_comment(rows, top, width):  # numpy.savetxt writes its header as "# a,b"
            header = _header(rows[top - 1], width)
        elif above := [rows[i] for i in lines if i < top and looks_like_a_header(rows[i], width)]:
            raise _misfit(above[-1], width, name)
    if not body:
        raise InputError(f"{name} has a header and no rows of data.")

    has_labels = width > 1 and starts_with_labels(header, body)
    verbatim = id_fields(header, body)
    if has_labels:
        verbatim.discard(0)
    return Layout(
        first=first,
        width=width,
        header=header,
        has_labels=has_labels,
        marks=marks,
        verbatim=frozenset(verbatim),
        text_fields=frozenset(text_fields(body)),
    )


def _is_bed_header(row: Row) -> bool:
    keys = [headers.key(cell) for cell in row[:2]]
    return len(keys) == 2 and keys[0] in headers.CHROMOSOME and keys[1] in headers.POSITION


def _misfit(header: Row, width: int, name: str) -> InputError:
    return InputError(
        f"The header of {name} has {filled_length(header):,} fields, and its rows have {width:,}. "
        "Give each column one name; a name may be missing, or may hold the separator."
    )


def _header(row: Row, width: int) -> Row:
    header = fitted(row, width)
    if is_comment(header):
        header[0] = header[0].removeprefix("#").strip()
    return header


MOST_TITLES = 20  # lines that are searched for the header
_CAPTIONS = headers.LABEL - {""}
_FEWEST_NAMES, _MOST_WORDS = 4, 3  # in a header, and in each of its names, to tell it from a title
_LEADING_CELLS = 10  # a line with a number among these has begun like data
# A line of data is unlikely to have so many values in order, or so many whole ones, by chance.
_FEWEST_IN_ORDER, _FEWEST_WHOLE = 10, 6


def find_top(rows: list[Row], lines: list[int], width: int) -> int:
    """The index of the first of `lines` that belongs to the table."""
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
    """Whether a line of the wrong length is a header, and not a title."""
    cells = [cell.strip() for cell in row if cell.strip()]
    if len(cells) < 2 or any(len(cell.split()) > _MOST_WORDS for cell in cells[:PREVIEW_CELLS]):
        return False
    is_long = len(cells) >= max(_FEWEST_NAMES, width / 2) and len(set(cells)) > len(cells) / 2
    return is_long or headers.key(row[0]) in _CAPTIONS


def names_the_ids_first(header: Row, body: list[Row]) -> bool:
    """Whether a header that is one cell short names the ids, unlike one that R writes."""
    is_caption = headers.key(header[0]) in _CAPTIONS - headers.ROW_NUMBER
    return is_caption and any(is_number(row[1]) and "." in row[1] for row in body)


def _is_full(row: Row, width: int) -> bool:
    """Whether a line has a cell for each field.

    A header may be one short, as R's is. A first row of data may end in more missing values.
    """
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
    """Whether a first line of numbers is a header, such as wavelengths or 0, 1, 2, ..."""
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
    """Whether a field has a plain word above numbered names, as `gene` is above `g1` and `g2`."""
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


JUDGED_ROWS = 50
_EXACT_DIGITS = 15  # float64 holds this many


def numeric_fields(body: list[Row]) -> list[int]:
    """The fields that have more numbers than words."""
    fields = enumerate(zip(*body[:JUDGED_ROWS], strict=True))
    return [
        j
        for j, cells in fields
        if are_plain_numbers(cells) or sum(map(is_number, cells)) > sum(map(is_word, cells))
    ]


def text_fields(body: list[Row]) -> set[int]:
    """The fields with a cell that is neither a number nor a missing value."""
    odd = (row for row in body if not are_plain_numbers([*filter(None, row[1:])]))
    suspects = {0} | {
        j for row in odd for j, cell in enumerate(row) if cell and not PLAIN_NUMBER.match(cell)
    }
    return {j for j in suspects if any(_is_text(row[j]) for row in body)}


def starts_with_labels(header: Row | None, body: list[Row]) -> bool:
    """Whether the first field holds labels and not values. They may or may not be sample ids."""
    cells = [row[0] for row in body]
    if header is not None and headers.key(header[0]) in headers.LABEL:
        return True
    if header is not None and headers.key(header[0]) in headers.COORDINATE:
        return False
    distinct = len(set(cells))
    if sum(map(is_word, cells)) > len(cells) / 2:
        return distinct > len(cells) / 2
    return distinct == len(cells) and all(map(str.isdigit, cells)) and any(map(_is_padded, cells))


def id_fields(header: Row | None, body: list[Row]) -> set[int]:
    """The fields whose text must be kept.

    They are those headed as names, a first field of distinct numbers, and those with digits that a
    float would lose.
    """
    fields = set(headers.id_columns(header or []))
    heads = enumerate((header or [])[:PREVIEW_CELLS])
    fields.update(j for j, name in heads if headers.names_variables(name))
    if len(body[0]) > 1 and len({row[0] for row in body}) == len(body):
        fields.add(0)
    for row in (row for row in body if any(map(str.isdigit, row))):
        fields.update(j for j, cell in enumerate(row) if _would_lose_digits(cell))
    return fields


def _is_text(cell: str) -> bool:
    return not is_number(cell) and cell.lower() not in MISSING


def _is_padded(digits: str) -> bool:
    return len(digits) > 1 and digits[0] == "0"


def _would_lose_digits(cell: str) -> bool:
    return cell.isdigit() and (_is_padded(cell) or len(cell) > _EXACT_DIGITS)
