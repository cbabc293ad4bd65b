"""GCT 1.2 and 1.3, which keep variables in rows and notes on the samples above."""

import re
from dataclasses import replace
from typing import NamedTuple

from pcs_jax.data.codes import with_missing
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError
from pcs_jax.formats.text import delimited, grid
from pcs_jax.formats.text.delimiters import find_delimiter, split
from pcs_jax.formats.text.file import TextFile
from pcs_jax.formats.text.layout import Layout
from pcs_jax.formats.text.lines import filled_length, trimmed
from pcs_jax.formats.text.marks import find_marks

_VERSION = re.compile(r'"?#1[.,][23]["\s,;]*')
_LINES_SEARCHED = 5  # for the version
_MISSING_CODE = "-666"  # in its notes; among the values it could be real


class Sizes(NamedTuple):
    """The second line. Version 1.2 gives only the first two."""

    variables: int
    samples: int
    row_notes: int = 1
    column_notes: int = 0


def read(file: TextFile) -> Table | None:
    """None if the file is not GCT."""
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
    table = delimited.read_body(file, delimiter, shape)
    table = table.without(range(min(sizes.row_notes, table.shape[1])))
    if table.shape != (sizes.variables, sizes.samples):
        raise InputError(
            f"{name} declares {sizes.variables:,} variables and {sizes.samples:,} samples but "
            f"holds {table.shape[0]:,} and {table.shape[1]:,}. It is truncated, or its second "
            "line needs correcting."
        )
    notes = [[rows[i][0], *rows[i][first_sample:]] for i in above_values[2:]]
    sheet = grid.sample_sheet(notes, header[first_sample:], name)
    if sheet is not None:
        sheet = with_missing(sheet, [_MISSING_CODE])
    return replace(table.T, orientation="fixed", sheet=sheet)


def _sizes(line: str, name: str) -> Sizes:
    numbers = re.findall(r"\d+", line)
    if len(numbers) not in (2, 4):
        raise InputError(f"The second line of {name} must give the size of its GCT table.")
    return Sizes(*map(int, numbers))
