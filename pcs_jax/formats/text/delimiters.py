"""Which separator a text table has, and cutting its lines at it."""

import csv
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pcs_jax.errors import InputError
from pcs_jax.formats.text.lines import Row, is_comment, usual_length
from pcs_jax.formats.text.marks import is_number

BLANKS = " "  # stands for any run of spaces and tabs
_DELIMITERS = ("\t", ";", ",", "|", BLANKS)  # in order of preference
_BLANKS_WEIGHT = 0.6  # blanks also occur inside cells, so they must do clearly better
_JUDGED_LINES, _JUDGED_CHARACTERS, _JUDGED_CELLS = 40, 4000, 20


class Merit(NamedTuple):
    numbers: float  # the fraction of cells that are numbers, in tenths, so that a near tie is a tie
    even_lines: int  # how many have the usual number of fields


_USELESS = Merit(-1, 0)


def split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """One list of cells for each line. Lines that continue a quoted cell give empty lists."""
    lines = iter(lines)
    separator = None if delimiter == BLANKS else delimiter
    for line in lines:
        if delimiter == BLANKS:
            line = line.strip().replace("\t", " ")
        if '"' not in line:
            yield line.rstrip("\r\n").split(separator) if line.strip() else []
            continue
        from_here = itertools.chain([line], lines)
        reader = csv.reader(from_here, delimiter=delimiter, skipinitialspace=True)
        try:
            yield next(reader)
        except csv.Error as error:
            raise InputError(f"A quote is never closed, from the line {line[:60]!r}.") from error
        for _ in range(reader.line_num - 1):
            yield []


def find_delimiter(lines: list[str]) -> str:
    """The separator that cuts the lines into the most numbers, and then the most evenly."""
    lines = [line for line in lines if line.strip() and not is_comment([line])]
    lines = lines[-_JUDGED_LINES:]  # titles come first
    if not lines:
        return "\t"
    # A tab in every line is never an accident, and a semicolon seldom is.
    has_tabs = all("\t" in line for line in lines[len(lines) // 2 :])
    if has_tabs and _merit(lines, "\t") >= _merit(lines, BLANKS):
        return "\t"
    has_semicolons = all(";" in line for line in lines[1:] or lines)
    if has_semicolons and _merit(lines, ";").numbers > 0:
        return ";"
    return max(_DELIMITERS, key=lambda delimiter: _merit(lines, delimiter))


def _merit(lines: list[str], delimiter: str) -> Merit:
    rows = [next(split([line[:_JUDGED_CHARACTERS]], delimiter)) for line in lines]
    usual = usual_length(rows)
    if usual < 2:
        return _USELESS
    were_cut = any(len(line) > _JUDGED_CHARACTERS for line in lines)  # so their lengths say nothing
    even = [row for row in rows if were_cut or len(row) == usual]
    cells = [cell for row in even for cell in row[:_JUDGED_CELLS] if cell.strip()]
    numbers = sum(map(is_number, cells)) / max(len(cells), 1)
    if delimiter == BLANKS:
        if not numbers and len(even) < len(rows):
            return _USELESS
        numbers *= _BLANKS_WEIGHT
    return Merit(round(numbers * len(even) / len(rows), 1), len(even))
