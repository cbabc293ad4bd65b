"""A frame as delimited text that is safe to open in a spreadsheet, formatted by Arrow."""

import re
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pcs_jax.data.cells import NUMBER
from pcs_jax.threads import usable_cores

# A spreadsheet runs a cell that starts like this. An apostrophe in front makes it text, and
# doubling an apostrophe that was already there keeps the change reversible.
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
# Few cells match this, and Arrow finds them quickly; only they get a closer look.
_SUSPECT = r"""^[^0-9A-Za-z]|[",\t\r\n]"""


def to_bytes(frame: pd.DataFrame, delimiter: str, *, header: bool = True) -> bytes:
    """UTF-8 lines that end in CRLF. A missing value is an empty cell."""
    names = delimiter.join(_cell(str(name), delimiter) for name in frame.columns)
    top = f"{names}\r\n".encode() if header else b""
    if frame.empty:
        return top
    columns = [column for _, column in frame.items()]
    with ThreadPoolExecutor(usable_cores()) as pool:
        cells = list(pool.map(lambda column: _cells(column, delimiter).fill_null(""), columns))
    if len(cells) == 1:  # an empty line would be skipped when it is read
        cells = [pc.if_else(pc.equal(cells[0], ""), '""', cells[0])]
    lines = pc.binary_join_element_wise(*cells, delimiter)
    text = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\r\n")[0]
    return b"".join([top, text.as_buffer(), b"\r\n"])


def unescape(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _cells(column: pd.Series, delimiter: str) -> pa.Array:
    if column.dtype.kind == "b":
        return pc.if_else(pa.array(column), "True", "False")
    if column.dtype.kind in "iu":
        return pa.array(column).cast(pa.string())
    if column.dtype.kind == "f":
        return _floats(pa.array(column))
    text = _strings(column)
    suspect = pc.match_substring_regex(text, _SUSPECT).fill_null(False)
    mended = [_cell(cell, delimiter) for cell in text.filter(suspect).to_pylist()]
    return pc.replace_with_mask(text, suspect, pa.array(mended, pa.string()))


def _floats(numbers: pa.Array) -> pa.Array:
    """The shortest text that reads back exactly, with a point, so that it reads back as a float."""
    text = numbers.cast(pa.string())
    whole = pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))
    return pc.if_else(whole, pc.binary_join_element_wise(text, ".0", ""), text)


def _strings(column: pd.Series) -> pa.Array:
    cells = column.to_numpy(object)
    if pd.api.types.infer_dtype(cells) not in ("string", "empty"):
        is_missing = pd.isna(cells)
        cells = [
            None if absent else str(cell) for cell, absent in zip(cells, is_missing, strict=True)
        ]
    return pa.array(cells, pa.string(), from_pandas=True)


def _cell(text: str, delimiter: str) -> str:
    if _FORMULA.match(text) and not re.match(NUMBER, text):
        text = f"'{text}"
    if any(special in text for special in (delimiter, '"', "\r", "\n")):
        return '"' + text.replace('"', '""') + '"'
    return text
