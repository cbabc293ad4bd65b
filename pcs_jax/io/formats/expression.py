"""GCT files and GEO series matrices: variables in rows, and notes on the samples above."""

import re
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from pcs_jax.errors import InputError
from pcs_jax.io.table import Table
from pcs_jax.io.text.body import from_records, sample_sheet
from pcs_jax.io.text.delimited import read_body
from pcs_jax.io.text.dialect import (
    NumberedRecords,
    filled_length,
    find_delimiter,
    find_marks,
    split,
    trimmed,
)
from pcs_jax.io.text.file import TextFile
from pcs_jax.io.text.layout import Layout
from pcs_jax.io.views import with_missing

_VERSION = re.compile(r'"?#1[.,][23]["\s,;]*')
_LINES_SEARCHED = 5  # for the version
_MISSING_CODE = "-666"  # in its notes; among the values it could be real


class Sizes(NamedTuple):
    """The sizes on the second line of a GCT file. Version 1.2 gives only the first two."""

    variables: int
    samples: int
    row_notes: int = 1
    column_notes: int = 0


def read_gct(file: TextFile) -> Table | None:
    """Read a GCT file, or return None if the file is not GCT."""
    heads = enumerate(file.preview[:_LINES_SEARCHED])
    top = next((i for i, line in heads if _VERSION.fullmatch(line.strip())), None)
    if top is None:
        return None
    name, delimiter = file.path.name, find_delimiter(file.preview[top + 2 :])
    rows = list(split(file.preview, delimiter))
    # The sizes, the header, the notes on the samples, and then the values.
    lines = [i for i in range(top + 1, len(rows)) if filled_length(rows[i])]
    sizes = _sizes(file.preview[lines[0]] if len(lines) > 2 else "", name)
    header = trimmed(rows[lines[1]])
    first_sample = 1 + sizes.row_notes
    if len(header) <= first_sample:
        raise InputError(f"The header of {name} names no samples, or its second line is wrong.")
    above_values = lines[: 2 + sizes.column_notes]
    shape = Layout(
        first=above_values[-1] + 1,
        width=len(header),
        header=header,
        has_labels=True,
        marks=find_marks(rows[above_values[-1] :], delimiter, name),
        text_fields=frozenset(range(1, first_sample)),
    )
    table = read_body(file, delimiter, shape)
    table = table.without(range(min(sizes.row_notes, table.shape[1])))
    if table.shape != (sizes.variables, sizes.samples):
        raise InputError(
            f"{name} declares {sizes.variables:,} variables and {sizes.samples:,} samples but "
            f"holds {table.shape[0]:,} and {table.shape[1]:,}. It is truncated, or its second "
            "line needs correcting."
        )
    notes = [[rows[i][0], *rows[i][first_sample:]] for i in above_values[2:]]
    sheet = sample_sheet(notes, header[first_sample:], name)
    if sheet is not None:
        sheet = with_missing(sheet, [_MISSING_CODE])
    return replace(table.T, orientation="fixed", sheet=sheet)


def _sizes(line: str, name: str) -> Sizes:
    numbers = re.findall(r"\d+", line)
    if len(numbers) not in (2, 4):
        raise InputError(f"The second line of {name} must give the size of its GCT table.")
    return Sizes(*map(int, numbers))


_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"
_SAMPLED_ROWS = 100  # to tell the decimal mark


class Property(NamedTuple):
    origin: str  # a channel, such as "ch1"; or "record", which sorts after those
    name: str


def read_geo(file: TextFile) -> Table | None:
    """Read a GEO series matrix, or return None if the file is not one."""
    starts = (line.strip().lstrip('"') for line in file.preview)
    if not any(start.startswith(("!Series_", _BEGIN)) for start in starts):
        return None
    name = file.path.name
    tabbed = any("\t" in line for line in file.preview)
    delimiter = "\t" if tabbed else find_delimiter(file.preview)
    lines = enumerate(split(file.lines(), delimiter), 1)
    rows = ((line, row) for line, row in lines if filled_length(row))
    described = []
    for _, row in rows:
        if row[0].strip() == _BEGIN:
            break
        if row[0].strip().startswith("!Sample_"):
            described.append(row)
    top, header = next(rows, (0, []))
    header = trimmed(header)
    sample = [row for _, row in islice(rows, _SAMPLED_ROWS)]
    if sample and sample[0][0].strip() == _END:
        raise InputError(
            f"The table in {name} is empty. GEO keeps the values of sequencing series in their "
            "supplementary files: use one of those as X."
        )
    if len(header) < 2:
        raise _truncated(name)
    marks = find_marks(sample, delimiter, name)
    shape = Layout(top, len(header), header, has_labels=True, marks=marks)
    table = from_records(_until_end(file.records(delimiter, shape), name), shape, name)
    samples = header[1:]
    sheet = sample_sheet(_notes(described, len(samples)), samples, name)
    return replace(table.T, orientation="fixed", sheet=sheet)


def _until_end(records: NumberedRecords, name: str) -> NumberedRecords:
    """Yield the records up to the line that ends the table, which must be there."""
    for line, record in records:
        if record and record.lstrip().startswith(_END):
            return
        yield line, record
    raise _truncated(name)


def _truncated(name: str) -> InputError:
    return InputError(f"{name} ends before its table does: it is truncated. Download it again.")


def _notes(lines: list[list[str]], n: int) -> list[list[str]]:
    """Collect the samples' properties from a series matrix, a line for each.

    Where names clash, a characteristic of channel 1 keeps the plain name.
    """
    properties: dict[Property, list[str]] = {}
    for tag, *cells in lines:
        tag = tag.strip().removeprefix("!Sample_")
        for i, cell in enumerate(cells[:n]):
            origin, name, value = "record", tag, cell
            if tag.startswith("characteristics") and ": " in cell:
                origin = tag.rpartition("_")[2]
                name, value = cell.split(": ", 1)
            if value.strip():
                values = properties.setdefault(Property(origin, name.strip()), [""] * n)
                values[i] = value
    notes: dict[str, list[str]] = {}
    for prop in sorted(properties, key=lambda each: each.origin):
        name = f"{prop.name}_{prop.origin}" if prop.name in notes else prop.name
        notes[name] = properties[prop]
    return [[name, *values] for name, values in notes.items()]
