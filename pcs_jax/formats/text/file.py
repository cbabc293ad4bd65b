"""A text file: its encoding, and its lines."""

import codecs
import io
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from pcs_jax.data.notes import Notes
from pcs_jax.errors import InputError
from pcs_jax.formats.text.compression import open_bytes
from pcs_jax.formats.text.delimiters import split
from pcs_jax.formats.text.grid import NumberedRows
from pcs_jax.formats.text.layout import PREVIEW_LINES, Layout

T = TypeVar("T")

MAX_LINE = 256_000_000  # characters
# A preview ends early at this size, once it has enough long lines to be past any titles.
_PREVIEW_CHARACTERS = 2_000_000
_LONG_LINE, _ENOUGH_LONG_LINES = 1000, 4
_UTF_8 = "utf-8-sig"
_SNIFFED_BYTES = 256


@dataclass(frozen=True)
class TextFile:
    path: Path
    encoding: str

    def lines(self, width: int = 0) -> Iterator[str]:
        """`width`, the number of cells in a line, lets a gzip that is too large be refused."""
        with io.TextIOWrapper(open_bytes(self.path, width), self.encoding, newline="") as file:
            while line := file.readline(MAX_LINE):
                if len(line) == MAX_LINE:
                    raise InputError(
                        f"{self.path} has a line of over {MAX_LINE:,} characters, the limit. "
                        "Save it with variables in rows, or as .npy."
                    )
                yield line

    def rows(self, delimiter: str, shape: Layout) -> NumberedRows:
        """The lines of data, split."""
        numbered = enumerate(split(self.lines(shape.width), delimiter), 1)
        return itertools.islice(numbered, shape.first, None)

    @cached_property
    def preview(self) -> list[str]:
        lines, size, long_lines = [], 0, 0
        for line in itertools.islice(self.lines(), PREVIEW_LINES):
            lines.append(line)
            size += len(line)
            if len(line) > _LONG_LINE:
                long_lines += 1
            if size > _PREVIEW_CHARACTERS and long_lines >= _ENOUGH_LONG_LINES:
                break
        if any("\0" in line for line in lines):
            raise InputError(
                f"{self.path} is not text, and its ending is not that of a known format. "
                "docs/files.md lists them."
            )
        return lines


def decoded(path: Path, notes: Notes, read: Callable[[TextFile], T]) -> T:
    """Call `read` on the file in the encoding that it marks, else UTF-8, else Windows-1252."""
    with open_bytes(path) as file:
        encoding = _encoding(file.read(_SNIFFED_BYTES))
    try:
        return read(TextFile(path, encoding))
    except UnicodeError:
        try:
            result = read(TextFile(path, "cp1252" if encoding == _UTF_8 else encoding))
        except UnicodeError as error:
            raise InputError(f"The encoding of {path} is unknown. Save it as UTF-8.") from error
    notes.warnings.append(
        f"{path.name} is not UTF-8 and was read as Windows-1252. If names look wrong, save it as "
        "UTF-8."
    )
    return result


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start.count(0) > len(start) / 3:  # in UTF-16, every second byte of ASCII is zero
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return _UTF_8
