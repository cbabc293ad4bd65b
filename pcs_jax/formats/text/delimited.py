"""A table of delimited text: through Arrow if it is tidy, and otherwise line by line."""

import re
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pcs_jax.data.cells import GROUPED, NULLS
from pcs_jax.data.notes import Notes
from pcs_jax.data.table import Table
from pcs_jax.formats.text import grid, layout, wide
from pcs_jax.formats.text.compression import check_size, is_gzipped, open_bytes
from pcs_jax.formats.text.delimiters import BLANKS, find_delimiter, split
from pcs_jax.formats.text.file import TextFile
from pcs_jax.formats.text.layout import Layout
from pcs_jax.formats.text.marks import find_marks
from pcs_jax.threads import usable_cores

_WIDEST_FOR_ARROW = 2000  # Arrow pays for every column in every block, which is quadratic
_LEAST_BLOCK, _BLOCK_FOR_A_FIELD = 4 << 20, 20_000  # bytes, so that a block holds many lines


def read(file: TextFile, notes: Notes) -> Table:
    name, delimiter = file.path.name, find_delimiter(file.preview)
    if _is_one_marked_column(file.preview, delimiter):
        delimiter = ";"
    rows = list(split(file.preview, delimiter))
    shape = layout.detect(rows, name, find_marks(rows, delimiter, name))
    if skipped := shape.skipped_lines:
        notes.facts.append(
            f"Skipped {skipped} title, comment or empty line(s) at the top of {name}."
        )
    grid.note_layout(shape, name, notes)
    return grid.without_totals(read_body(file, delimiter, shape), notes)


def _is_one_marked_column(lines: list[str], delimiter: str) -> bool:
    """Whether the commas below a one-word header are inside numbers, and do not follow ids."""
    body = [line.strip() for line in lines[1:] if line.strip()]
    if not body or len(next(split(lines, delimiter))) != 1:
        return False
    if not all(re.fullmatch(r"-?\d+(,\d+)?|NA", line) or re.match(GROUPED, line) for line in body):
        return False
    ids = [line.split(",")[0] for line in body]
    all_have_ids = all("," in line and not line.startswith("-") for line in body)
    return not all_have_ids or len(set(ids)) < len(ids)


def read_body(file: TextFile, delimiter: str, shape: Layout) -> Table:
    sample = file.preview[shape.first :]
    line_bytes = len("".join(sample).encode(file.encoding)) / max(len(sample), 1)
    check_size(file.path.stat().st_size / max(line_bytes, 1) * shape.width, file.path.name)
    # Arrow is fast, but only on a tidy file; it gives up on anything that needs a message.
    if sample and delimiter != BLANKS and shape.width > 2:
        with suppress(pa.ArrowInvalid):
            if shape.width > _WIDEST_FOR_ARROW:
                return wide.read(file, delimiter, shape)
            fields = len(next(split(sample, delimiter)))  # with any trailing empty ones
            columns = _read_with_arrow(file, delimiter, shape, fields)
            return grid.from_columns(columns, shape, file.path.name)
    return grid.from_rows(file.rows(delimiter, shape), shape, file.path.name)


def _read_with_arrow(file: TextFile, delimiter: str, shape: Layout, fields: int) -> pa.Table:
    as_text = shape.text_fields.union(shape.kept_as_text)
    types = {str(j): pa.null() for j in range(fields)}
    types |= {str(j): pa.string() if j in as_text else pa.float64() for j in range(shape.width)}
    reading = pyarrow.csv.ReadOptions(
        use_threads=usable_cores() > 1,
        skip_rows=shape.first,
        column_names=list(types),
        encoding=file.encoding.removesuffix("-sig"),
        block_size=max(_LEAST_BLOCK, _BLOCK_FOR_A_FIELD * fields),
    )
    converting = pyarrow.csv.ConvertOptions(
        column_types=types, null_values=NULLS, decimal_point=shape.marks.decimal
    )
    with open_bytes(file.path, shape.width) as stream:
        source = stream if is_gzipped(file.path) else pa.input_stream(file.path, compression=None)
        parsing = pyarrow.csv.ParseOptions(delimiter=delimiter)
        columns = pyarrow.csv.read_csv(source, reading, parsing, converting)
    check_size(len(columns) * shape.width, file.path.name)
    has_odd_quotes = any(' "' in line or line.count('"') % 2 == 1 for line in file.preview)
    if has_odd_quotes or not len(columns) or _may_have_empty_rows(columns):
        raise pa.ArrowInvalid
    return columns


def _may_have_empty_rows(columns: pa.Table) -> bool:
    """Arrow cannot tell one from a row of NA."""
    first, second = (
        pc.equal(column, "") if column.type == pa.string() else column.is_null()
        for column in columns.columns[:2]
    )
    return bool(pc.any(pc.and_(first, second)).as_py())
