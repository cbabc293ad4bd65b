"""GEO series matrices, which keep variables in rows and notes on the samples above."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from pcs_jax.data.table import Table
from pcs_jax.errors import InputError
from pcs_jax.formats.text import grid
from pcs_jax.formats.text.delimiters import find_delimiter, split
from pcs_jax.formats.text.file import TextFile
from pcs_jax.formats.text.layout import Layout
from pcs_jax.formats.text.lines import filled_length, trimmed
from pcs_jax.formats.text.marks import find_marks

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"
_SAMPLED_ROWS = 100  # to tell the decimal mark


class Property(NamedTuple):
    origin: str  # a channel, such as "ch1"; or "record", which sorts after those
    name: str


def read(file: TextFile) -> Table | None:
    """None if the file is not a series matrix."""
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
    table = grid.from_rows(_until_end(file.rows(delimiter, shape), name), shape, name)
    samples = header[1:]
    sheet = grid.sample_sheet(_notes(described, len(samples)), samples, name)
    return replace(table.T, orientation="fixed", sheet=sheet)


def _until_end(rows: grid.NumberedRows, name: str) -> Iterator[tuple[int, list[str]]]:
    for line, row in rows:
        if row and row[0].strip() == _END:
            return
        yield line, row
    raise _truncated(name)


def _truncated(name: str) -> InputError:
    return InputError(f"{name} ends before its table does: it is truncated. Download it again.")


def _notes(lines: list[list[str]], n: int) -> list[list[str]]:
    """A line for each property. Where names clash, a characteristic of channel 1 keeps its own."""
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
    for own in sorted(properties, key=lambda own: own.origin):
        name = f"{own.name}_{own.origin}" if own.name in notes else own.name
        notes[name] = properties[own]
    return [[name, *values] for name, values in notes.items()]
