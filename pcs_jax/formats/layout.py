"""Where the header, the labels and the numbers are, judged from the first lines of a table."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from pcs_jax.data import headers
from pcs_jax.data.cells import MISSING, MISSING_AMONG_NUMBERS, NUMBER, PLAIN, Marks
from pcs_jax.errors import InputError
from pcs_jax.formats.marks import PREVIEW_CELLS, is_number
from pcs_jax.formats.units import is_units

PREVIEW_LINES = 300
_MOST_TITLES = 20  # lines that are searched for a header that names its first column
_EXACT_DIGITS = 15  # float64 holds this many
_NUMBER = re.compile(NUMBER, re.IGNORECASE)
_GAPS = frozenset(MISSING + MISSING_AMONG_NUMBERS)
_CAPTIONS = headers.LABEL - {""}


@dataclass(frozen=True)
class Layout:
    first: int  # how many lines come before the data
    width: int  # fields in a line, without trailing empty ones
    header: list[str] | None  # one name for each field
    has_labels: bool  # the first field labels the row, and is no value
    marks: Marks = PLAIN
    verbatim: frozenset[int] = frozenset()  # other fields that could hold ids
    text_fields: frozenset[int] = frozenset()  # fields seen to hold more than numbers
    has_units: bool = False  # in the line before the data

    @property
    def first_value(self) -> int:
        """The field in which the values begin."""
        return 1 if self.has_labels else 0

    @property
    def kept_as_text(self) -> list[int]:
        return sorted(self.verbatim | ({0} if self.has_labels else set()))


def filled_length(row: list[str]) -> int:
    length = len(row)
    while length and not row[length - 1].strip():
        length -= 1
    return length


def is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].lstrip().startswith(("#", "!", "//")) and row[0] != "#N/A"


def usual_length(rows: list[list[str]]) -> int:
    """The commonest number of fields. Titles come first, so a tie goes to the later lines."""
    return Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]


def detect(rows: list[list[str]], name: str, marks: Marks) -> Layout:
    for i in range(1, min(len(rows) - 1, _MOST_TITLES)):
        if not is_units(rows[i][:PREVIEW_CELLS], rows[i - 1][:PREVIEW_CELLS]):
            continue
        layout = _detect(rows[:i] + rows[i + 1 :], name, marks)
        numeric = set(range(layout.first_value, layout.width)) - layout.text_fields
        if layout.header is not None and layout.first == i and (numeric or is_comment(rows[i])):
            return replace(layout, first=i + 1, has_units=True)
        break
    return _detect(rows, name, marks)


def _detect(rows: list[list[str]], name: str, marks: Marks) -> Layout:
    lines = [i for i, row in enumerate(rows) if filled_length(row) and not is_comment(row)]
    if not lines:
        raise InputError(f"{name} holds no table: it is empty, or has only comments.")
    usual = usual_length([rows[i] for i in lines])
    width = max(filled_length(rows[i]) for i in lines if len(rows[i]) == usual)
    top = _top_line(rows, lines, width)
    body = [_cells(rows[i], width) for i in lines if i > top]
    # R leaves out the header of the row names.
    short = filled_length(rows[top]) == width - 1 and bool(rows[top][0].strip())
    header = None
    if (short and len(rows[top]) < usual) or _is_header(_cells(rows[top], width), body):
        header = _header(["", *rows[top]] if short else rows[top], width)
    else:
        body.insert(0, _cells(rows[top], width))
        # A header can look like a comment: "#chr start end", or numpy.savetxt's "# a,b".
        if top and is_comment(rows[top - 1]) and filled_length(rows[top - 1]) == width > 1:
            top, header = top - 1, _header(rows[top - 1], width)
    if not body:
        raise InputError(f"{name} has a header and no rows of data.")
    has_labels = width > 1 and _starts_with_labels(header, body)
    return Layout(
        first=top if header is None else top + 1,
        width=width,
        header=header,
        has_labels=has_labels,
        marks=marks,
        verbatim=frozenset(_could_hold_ids(header, body) - ({0} if has_labels else set())),
        text_fields=frozenset(_text_fields(body)),
    )


def _header(row: list[str], width: int) -> list[str]:
    header = [cell.strip() for cell in row[:width]] + [""] * (width - len(row))
    if is_comment(header):
        header[0] = header[0].removeprefix("#").strip()
    return header


def _is_word(cell: str) -> bool:
    return cell.strip().lower() not in _GAPS and not is_number(cell)


def _cells(row: list[str], width: int) -> list[str]:
    width = min(width, PREVIEW_CELLS)
    return [cell.strip() for cell in row[:width]] + [""] * (width - len(row))


def _numeric_fields(body: list[list[str]]) -> list[int]:
    fields = enumerate(zip(*body[:50], strict=True))
    return [j for j, cells in fields if sum(map(is_number, cells)) > sum(map(_is_word, cells))]


def _text_fields(body: list[list[str]]) -> set[int]:
    odd = {j for row in body for j, cell in enumerate(row) if cell and not _NUMBER.match(cell)}
    return {
        j
        for j in odd
        if any(not is_number(row[j]) and row[j].lower() not in MISSING for row in body)
    }


def _plain_numbers(cells: list[str]) -> list[float]:
    spelled = (cell.strip().replace(",", ".").replace("\u2212", "-") for cell in cells)
    return [float(cell) for cell in spelled if _NUMBER.match(cell)]


def _is_ordered(values: list[float]) -> bool:
    return values in (sorted(values), sorted(values, reverse=True))


def _is_data(row: list[str], width: int) -> bool:
    """Whether a line is too like the values to skip as a title. Saved column numbers are not."""
    values = _plain_numbers(row[1:PREVIEW_CELLS])
    mostly_numbers = len(values) > max(2, min(width, PREVIEW_CELLS) / 2)
    numbering = all(value.is_integer() for value in values) and not row[0].strip()
    return mostly_numbers and not numbering and not _is_ordered(values)


def _top_line(rows: list[list[str]], lines: list[int], width: int) -> int:
    """The first line of the table proper, below any titles."""

    def is_full(row: list[str]) -> bool:
        # A first row of data that ends in gaps is not a title.
        begins_with_numbers = len(row) >= width and any(map(is_number, row[1:width][:9]))
        return width - 1 <= filled_length(row) <= width or begins_with_numbers

    full = [i for i in lines if is_full(rows[i])]
    for i in full[:_MOST_TITLES]:  # a header that says what its first column is settles the matter
        named = headers.key(rows[i][0]) in _CAPTIONS
        if i == full[0] and not rows[i][0]:  # so does an empty corner, unless ids follow it
            named = not (len(full) > 1 and headers.key(rows[full[1]][0]) in headers.SAMPLE)
            named |= not all(map(str.isdigit, rows[i][1:width]))
        if named and filled_length(rows[i]) == width:
            return i
        if _is_data(rows[i], width):
            break
    while len(full) > 2 and _is_title(rows, full, width):
        full.pop(0)
    # "#chr start end" heads a table whose first line of data would otherwise be taken for it.
    above = rows[full[0] - 1] if full[0] else []
    commented = is_comment(above) and filled_length(above) == width > 1
    if commented and headers.key(above[0]) in _CAPTIONS | headers.CHROMOSOME:
        return full[0] - 1
    return full[0]


def _is_title(rows: list[list[str]], full: list[int], width: int) -> bool:
    """Whether the first of the `full` lines stands above one that is clearly the header."""
    top, below = rows[full[0]], _cells(rows[full[1]], width)
    names = [below[j] for j in _numeric_fields([_cells(rows[i], width) for i in full[2:52]])]
    if _is_data(top, width) or not all(map(_is_word, names)) or len(set(names)) < len(names):
        return False
    prose = filled_length(top) == 1 and re.search(r"[\s:=]", top[0].strip())
    return bool(len(names) > 1 or prose or (names and not below[0]))


def _is_header(top: list[str], body: list[list[str]]) -> bool:
    if not body:
        return any(map(_is_word, top))
    numeric = _numeric_fields(body)
    if headers.key(top[0]) in _CAPTIONS or any(_is_word(top[j]) for j in numeric):
        return True
    numbers = [row[0] for row in body]
    if not top[0] and numbers in ([str(i + start) for i in range(len(body))] for start in (0, 1)):
        return True
    if not numeric:  # labels recur, and names do not
        return not any(cell == row[j] for row in body for j, cell in enumerate(top))
    labelled = 0 not in numeric and len(top) > 1
    if (labelled and not top[0]) or any(headers.key(cell) in _CAPTIONS for cell in top):
        return True
    # Otherwise a header would be numbers: wavelengths, numbered samples, or 0, 1, 2, ...
    names = [top[j] for j in numeric if top[j] or j]
    if not all(map(is_number, names)) or len(set(names)) < len(names):
        return False
    values, below = _plain_numbers(names), _plain_numbers([body[0][j] for j in numeric])
    fractional = any("." in row[j] or "," in row[j] for row in body for j in numeric)
    return (
        (len(values) > 9 and _is_ordered(values) and not _is_ordered(below))
        or (fractional and bool(names) and names == [str(j) for j in range(len(names))])
        or (fractional and len(names) > 5 and all(map(str.isdigit, names)))
        or any(_heads_names(top, body, j) for j in range(len(top)) if j not in numeric)
    )


def _heads_names(top: list[str], body: list[list[str]], j: int) -> bool:
    """Whether the field has a plain word above names that are all numbered, as `gene` is above
    `g1` and `g2`."""
    if len(top) < 2 or re.search(r"\d", top[j]) or (j and not _is_word(top[j])):
        return False
    names = [row[j] for row in body]
    return all(re.search(r"\d", name) for name in names) and (
        j == 0 or len(set(names)) == len(names)
    )


def _starts_with_labels(header: list[str] | None, body: list[list[str]]) -> bool:
    """Whether the first field is no value. Whether it holds the ids is not decided here."""
    cells = [row[0] for row in body]
    if header is not None and headers.key(header[0]) in headers.LABEL:
        return True
    if header is not None and headers.key(header[0]) in headers.CHROMOSOME:
        return False
    distinct = len(set(cells))
    if sum(map(_is_word, cells)) > len(cells) / 2:
        return distinct > len(cells) / 2
    return distinct == len(cells) and all(map(str.isdigit, cells)) and any(map(_is_padded, cells))


def _is_padded(cell: str) -> bool:
    return len(cell) > 1 and cell.isdigit() and cell[0] == "0"


def _could_hold_ids(header: list[str] | None, body: list[list[str]]) -> set[int]:
    """Fields whose text must be kept: those headed as names, a first one of distinct numbers, and
    those with digits that a number would lose."""
    fields = set(headers.id_columns(header or []))
    heads = enumerate((header or [])[:PREVIEW_CELLS])
    fields.update(j for j, name in heads if headers.names_variables(name))
    if len(body[0]) > 1 and len({row[0] for row in body}) == len(body):
        fields.add(0)
    for row in body:
        fields.update(
            j
            for j, cell in enumerate(row)
            if cell.isdigit() and (_is_padded(cell) or len(cell) > _EXACT_DIGITS)
        )
    return fields
