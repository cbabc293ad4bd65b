"""A line below the header that gives the columns' units or types."""

import re

from pcs_jax.data import headers
from pcs_jax.formats.text.marks import is_number

_BASE = r"[kdcmµμunpf]?(g|m|[lL]|s|M|mol|Hz|V|Pa|J|W|Da|cal|U|IU|Eq)(\^?-?[123]|[²³])?"
_NAMED = (
    r"(?i:years?|yrs?|months?|weeks?|days?|hours?|hrs?|h|min(ute)?s?|sec(ond)?s?|grams?|lbs?|oz"
    r"|percent|pp[mb]|bpm|mmhg|a\.?u\.?|od|counts?|cells|cpm|tpm|fpkm|ratio|score|points|°[cf]?|%)"
)
_UNIT = re.compile(rf"({_BASE}|{_NAMED})( ?[/·*] ?\w+)*|\(.*\)|\[.*\]|-+")
_CAPTIONS = ("unit", "units", "q2:types")  # the last is QIIME 2's


def is_units(row: list[str], above: list[str]) -> bool:
    cells = [cell.strip() for cell in row]
    filled = [cell for cell in cells if cell]
    if not filled or len(filled) > sum(bool(cell.strip()) for cell in above) + 1:
        return False
    if headers.key(cells[0]) in _CAPTIONS:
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
