"""From a delimited text file to a `Table`: its dialect, its layout, and then its body."""

import re

import numpy as np

from pcs_jax.io import headers
from pcs_jax.io.cells import GROUPED
from pcs_jax.io.table import Table
from pcs_jax.io.text import layout
from pcs_jax.io.text.body import from_records
from pcs_jax.io.text.dialect import find_delimiter, find_marks, split
from pcs_jax.io.text.file import TextFile, check_size
from pcs_jax.io.text.layout import Layout
from pcs_jax.notes import Notes
from pcs_jax.phrases import count

_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


def read_delimited(file: TextFile, notes: Notes) -> Table:
    name, delimiter = file.path.name, find_delimiter(file.preview)
    if _is_one_marked_column(file.preview, delimiter):
        delimiter = ";"
    rows = list(split(file.preview, delimiter))
    shape = layout.detect(rows, name, find_marks(rows, delimiter, name))
    if skipped := shape.skipped_lines:
        notes.facts.append(f"Skipped {count(skipped, 'line')} above the table in {name}.")
    note_layout(shape, name, notes)
    return without_totals(read_body(file, delimiter, shape), notes)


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
    """Read a file's lines of data. One whose size shows too many cells is refused at once."""
    sample = file.preview[shape.first :]
    line_bytes = len("".join(sample).encode(file.encoding)) / max(len(sample), 1)
    check_size(file.path.stat().st_size / max(line_bytes, 1) * shape.width, file.path.name)
    return from_records(file.records(delimiter, shape), shape, file.path.name)


def note_layout(shape: Layout, name: str, notes: Notes) -> None:
    if shape.unit_lines:
        lines = "line of units or types" if shape.unit_lines == 1 else "lines of types and roles"
        notes.facts.append(f"Skipped the {lines} below the header of {name}.")
    if shape.header is None:
        notes.facts.append(f"{name} has no header: its columns are numbered from 0.")
    if shape.marks.thousands is not None:
        notes.facts.append(
            f"Read {name} with {shape.marks.decimal!r} for decimals, and thousands marks."
        )


def without_totals(table: Table, notes: Notes) -> Table:
    """Drop a last row that sums the others, as in a spreadsheet. It would be an outlier."""
    last = table.shape[0] - 1
    labels = [] if table.rows is None or last < 0 else [str(table.rows[-1])]
    if table.words is not None and table.columns is not None:  # a BED's rows have no one label
        words = table.words["text"][table.words["row"] == last]
        if any(word.lower() in _TOTALS for word in words) and _has_chromosomes(table):
            labels += list(words)
    if not (label := next((label for label in labels if label.lower() in _TOTALS), None)):
        return table
    notes.warnings.append(f"Left out the last row of {table.name}, {label!r}, as a summary.")
    return table.take(np.arange(last))


def _has_chromosomes(table: Table) -> bool:
    return not headers.CHROMOSOME.isdisjoint(map(headers.key, table.column_names))
