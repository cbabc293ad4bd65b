"""What each field of a text table holds, judged from the first lines of its body."""

from pcs_jax.data import headers
from pcs_jax.data.cells import MISSING
from pcs_jax.formats.text.lines import PLAIN_NUMBER, Row, are_plain_numbers, is_word
from pcs_jax.formats.text.marks import PREVIEW_CELLS, is_number

JUDGED_ROWS = 50
_EXACT_DIGITS = 15  # float64 holds this many


def numeric_fields(body: list[Row]) -> list[int]:
    """Those with more numbers than words."""
    fields = enumerate(zip(*body[:JUDGED_ROWS], strict=True))
    return [
        j
        for j, cells in fields
        if are_plain_numbers(cells) or sum(map(is_number, cells)) > sum(map(is_word, cells))
    ]


def text_fields(body: list[Row]) -> set[int]:
    """Those with a cell that is neither a number nor a missing value."""
    odd = (row for row in body if not are_plain_numbers([*filter(None, row[1:])]))
    suspects = {0} | {
        j for row in odd for j, cell in enumerate(row) if cell and not PLAIN_NUMBER.match(cell)
    }
    return {j for j in suspects if any(_is_text(row[j]) for row in body)}


def starts_with_labels(header: Row | None, body: list[Row]) -> bool:
    """Whether the first field is no value. Whether it holds the ids is not decided here."""
    cells = [row[0] for row in body]
    if header is not None and headers.key(header[0]) in headers.LABEL:
        return True
    if header is not None and headers.key(header[0]) in headers.CHROMOSOME:
        return False
    distinct = len(set(cells))
    if sum(map(is_word, cells)) > len(cells) / 2:
        return distinct > len(cells) / 2
    return distinct == len(cells) and all(map(str.isdigit, cells)) and any(map(_is_padded, cells))


def id_fields(header: Row | None, body: list[Row]) -> set[int]:
    """Those whose text must be kept: the ones headed as names, a first one of distinct numbers,
    and those with digits that a number would lose."""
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
