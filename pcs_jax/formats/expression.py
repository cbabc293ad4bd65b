"""GEO series matrices and GCT, which keep variables in rows and notes on the samples above."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pcs_jax.data.codes import with_gaps
from pcs_jax.data.table import Table, distinct_names
from pcs_jax.errors import InputError
from pcs_jax.formats import grid, text
from pcs_jax.formats.layout import Layout, filled_length
from pcs_jax.formats.marks import find_marks
from pcs_jax.formats.text import TextFile

_GEO_BEGIN, _GEO_END = "!series_matrix_table_begin", "!series_matrix_table_end"
_GCT_GAP = "-666"  # in its notes; among the values it could be real


def read_geo(file: TextFile) -> Table | None:
    """None if the file is not a series matrix."""
    if not any(
        line.strip().lstrip('"').startswith(("!Series_", _GEO_BEGIN)) for line in file.preview
    ):
        return None
    name = file.path.name
    tabbed = any("\t" in line for line in file.preview)
    delimiter = "\t" if tabbed else text.find_delimiter(file.preview)
    lines = enumerate(text.split(file.lines(), delimiter), 1)
    rows = ((line, row) for line, row in lines if filled_length(row))
    described = []
    for _, row in rows:
        if row[0].strip() == _GEO_BEGIN:
            break
        if row[0].strip().startswith("!Sample_"):
            described.append(row)
    top, header = next(rows, (0, []))
    header = [cell.strip() for cell in header[: filled_length(header)]]
    sample = [row for _, (_, row) in zip(range(100), rows, strict=False)]
    if sample and sample[0][0].strip() == _GEO_END:
        raise InputError(
            f"The table in {name} is empty. GEO keeps the values of sequencing series in their "
            "supplementary files: use one of those as X."
        )
    if len(header) < 2:
        raise _truncated(name)
    shape = Layout(top, len(header), header, True, find_marks(sample, delimiter, name))
    table = grid.from_rows(_until_end(file.rows(delimiter, shape), name), shape, name)
    notes = _geo_notes(described, len(header) - 1)
    return replace(table.T, orientation="fixed", sheet=_sheet(notes, header[1:], name))


def _until_end(rows: grid.NumberedRows, name: str) -> Iterator[tuple[int, list[str]]]:
    for line, row in rows:
        if row and row[0].strip() == _GEO_END:
            return
        yield line, row
    raise _truncated(name)


def _truncated(name: str) -> InputError:
    return InputError(f"{name} ends before its table does: it is truncated. Download it again.")


def _geo_notes(lines: list[list[str]], n: int) -> list[list[str]]:
    """A line for each property. Where names clash, a characteristic of channel 1 keeps its own."""
    properties: dict[tuple[str, str], list[str]] = {}
    for tag, *cells in lines:
        tag = tag.strip().removeprefix("!Sample_")
        for i, cell in enumerate(cells[:n]):
            origin, name, value = "record", tag, cell
            if tag.startswith("characteristics") and ": " in cell:
                origin = tag.rpartition("_")[2]
                name, value = cell.split(": ", 1)
            if value.strip():
                properties.setdefault((origin, name.strip()), [""] * n)[i] = value
    notes: dict[str, list[str]] = {}
    for (origin, name), values in sorted(properties.items(), key=lambda item: item[0][0]):
        notes[f"{name}_{origin}" if name in notes else name] = values
    return [[name, *values] for name, values in notes.items()]


def read_gct(file: TextFile) -> Table | None:
    """None if the file is not GCT."""
    versions = [re.fullmatch(r'"?#1[.,][23]["\s,;]*', line.strip()) for line in file.preview[:5]]
    if not any(versions):
        return None
    top = next(i for i, version in enumerate(versions) if version)
    name, delimiter = file.path.name, text.find_delimiter(file.preview[top + 2 :])
    rows = list(text.split(file.preview, delimiter))
    lines = [i for i in range(top + 1, len(rows)) if filled_length(rows[i])]
    sizes = re.findall(r"\d+", file.preview[lines[0]]) if len(lines) > 2 else []
    if len(sizes) not in (2, 4):
        raise InputError(f"The second line of {name} must give the size of its GCT table.")
    p, n, row_notes, column_notes = [*map(int, sizes), 1, 0][:4]
    header = [cell.strip() for cell in rows[lines[1]][: filled_length(rows[lines[1]])]]
    if len(header) < 2 + row_notes:
        raise InputError(f"The header of {name} names no samples, or its second line is wrong.")
    described = [rows[i] for i in lines[2 : 2 + column_notes]]
    first = lines[1 + len(described)] + 1
    marks = find_marks(rows[first - 1 :], delimiter, name)
    annotation = frozenset(range(1, 1 + row_notes))
    shape = Layout(first, len(header), header, True, marks, text_fields=annotation)
    table = text.read_body(file, delimiter, shape)
    table = table.without(np.arange(min(row_notes, table.shape[1])))
    if table.shape != (p, n):
        raise InputError(
            f"{name} declares {p:,} variables and {n:,} samples but holds {table.shape[0]:,} and "
            f"{table.shape[1]:,}. It is truncated, or its second line needs correcting."
        )
    notes = [[row[0], *row[1 + row_notes :]] for row in described]
    sheet = _sheet(notes, header[1 + row_notes :], name)
    return replace(table.T, orientation="fixed", sheet=sheet and with_gaps(sheet, [_GCT_GAP]))


def _sheet(rows: list[list[str]], samples: list[str], name: str) -> Table | None:
    """A sample sheet from lines that each hold a property's name and then its values."""
    if not rows:
        return None
    shape = Layout(0, len(samples) + 1, ["", *samples], has_labels=True)
    sheet = grid.from_rows(enumerate(rows, 1), shape, f"the sample notes of {name}").T
    return replace(sheet, columns=distinct_names(sheet.column_names))
