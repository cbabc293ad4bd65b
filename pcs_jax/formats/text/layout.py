"""Where the header, the labels and the numbers are, judged from the first lines of a table."""

import re
from dataclasses import dataclass, replace

from pcs_jax.data import headers
from pcs_jax.data.cells import PLAIN, Marks
from pcs_jax.errors import InputError
from pcs_jax.formats.text import fields
from pcs_jax.formats.text.header import (
    MOST_TITLES,
    find_top,
    is_header,
    is_under_full_comment,
    looks_like_a_header,
    names_the_ids_first,
)
from pcs_jax.formats.text.lines import (
    Row,
    filled_length,
    fitted,
    is_comment,
    previewed,
    usual_length,
)
from pcs_jax.formats.text.marks import PREVIEW_CELLS, is_number

PREVIEW_LINES = 300
_BASE = r"[kdcmµμunpf]?(g|m|[lL]|s|M|mol|Hz|V|Pa|J|W|Da|cal|U|IU|Eq)(\^?-?[123]|[²³])?"
_NAMED = (
    r"(?i:years?|yrs?|months?|weeks?|days?|hours?|hrs?|h|min(ute)?s?|sec(ond)?s?|grams?|lbs?|oz"
    r"|percent|pp[mb]|bpm|mmhg|a\.?u\.?|od|counts?|cells|cpm|tpm|fpkm|ratio|score|points|°[cf]?|%)"
)
_UNIT = re.compile(rf"({_BASE}|{_NAMED})( ?[/·*] ?\w+)*|\(.*\)|\[.*\]|-+")
_UNITS_CAPTIONS = ("unit", "units", "q2:types")  # the last is QIIME 2's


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
    def skipped_lines(self) -> int:
        """How many stand above the table."""
        if self.header is None:
            return self.first
        return self.first - (2 if self.has_units else 1)

    @property
    def kept_as_text(self) -> list[int]:
        return sorted({0, *self.verbatim} if self.has_labels else self.verbatim)


def detect(rows: list[Row], name: str, marks: Marks) -> Layout:
    units = _units_line(rows)
    if units is not None:  # it counts only if the header stands right above it
        layout = _detect(rows[:units] + rows[units + 1 :], name, marks)
        is_below_header = layout.header is not None and layout.first == units
        numeric = set(range(layout.first_value, layout.width)) - layout.text_fields
        if is_below_header and (numeric or is_comment(rows[units])):
            return replace(layout, first=units + 1, has_units=True)
    return _detect(rows, name, marks)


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

    # R leaves out the header of the row names.
    is_one_short = filled_length(row) == width - 1 and bool(row[0].strip())
    if (is_one_short and len(row) < usual) or is_header(previewed(row, width), body):
        first, header = top + 1, _header(["", *row] if is_one_short else row, width)
        if is_one_short and names_the_ids_first(row, body):
            raise _misfit(row, width, name)
    else:
        first, header = top, None
        body.insert(0, previewed(row, width))
        if is_under_full_comment(rows, top, width):  # as numpy.savetxt writes "# a,b"
            header = _header(rows[top - 1], width)
        elif above := [rows[i] for i in lines if i < top and looks_like_a_header(rows[i], width)]:
            raise _misfit(above[-1], width, name)
    if not body:
        raise InputError(f"{name} has a header and no rows of data.")

    has_labels = width > 1 and fields.starts_with_labels(header, body)
    verbatim = fields.id_fields(header, body)
    if has_labels:
        verbatim.discard(0)
    return Layout(
        first=first,
        width=width,
        header=header,
        has_labels=has_labels,
        marks=marks,
        verbatim=frozenset(verbatim),
        text_fields=frozenset(fields.text_fields(body)),
    )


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
