"""A text file: its compression, its encoding, its lines, and the limits on their size."""

import gzip
import io
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, cast

from pcs_jax.errors import InputError
from pcs_jax.io.text.dialect import NumberedRecords, records
from pcs_jax.io.text.layout import PREVIEW_LINES, Layout
from pcs_jax.notes import Notes

MAX_CELLS = 1_000_000_000
MAX_LINE = 256_000_000  # characters
MAX_CELLS_IN_A_LINE = 10_000_000
# A preview ends early at this size, once it has enough long lines to be past any titles.
_PREVIEW_CHARACTERS = 2_000_000
_LONG_LINE, _ENOUGH_LONG_LINES = 1000, 4
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_BYTE_ORDER_MARK = "\ufeff"
_CHUNK = 1 << 20  # bytes


@dataclass(frozen=True)
class TextFile:
    path: Path
    encoding: str

    def lines(self) -> Iterator[str]:
        """Yield each line with its ending."""
        with io.TextIOWrapper(open_bytes(self.path), self.encoding, newline="") as file:
            try:
                while line := file.readline(MAX_LINE):
                    if len(line) == MAX_LINE:
                        raise InputError(
                            f"{self.path} has a line of over {MAX_LINE:,} characters, the limit. "
                            "Save it with variables in rows, or as .npy."
                        )
                    if len(line) > MAX_CELLS_IN_A_LINE and _cells(line) > MAX_CELLS_IN_A_LINE:
                        raise InputError(
                            f"{self.path} has a line of over {MAX_CELLS_IN_A_LINE:,} cells, the "
                            "limit. Save it with variables in rows, or as .npy."
                        )
                    yield line.removeprefix(_BYTE_ORDER_MARK)
            except UnicodeError as error:
                raise InputError(f"{self.path} mixes encodings. Save it as UTF-8.") from error

    def records(self, delimiter: str, shape: Layout) -> NumberedRecords:
        """Yield each line below the header as a record, with its number in the file."""
        numbered = enumerate(records(self.lines(), delimiter), 1)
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
            raise _not_text(self.path)
        return lines


def _cells(line: str) -> int:
    return 1 + max(map(line.count, ",;|\t "))


def open_text(path: Path, notes: Notes) -> TextFile:
    """A text file in its own encoding, which may be UTF-8, UTF-16, UTF-32 or Windows-1252."""
    if not (sample := _beyond_ascii(path)):
        return TextFile(path, "utf_8")
    from charset_normalizer import from_bytes

    # A table of numbers looks nothing like prose, so no amount of "chaos" may rule it out.
    best = from_bytes(sample, cp_isolation=_ENCODINGS, threshold=math.inf).best()
    if best is None:
        raise _not_text(path)
    if best.encoding == "cp1252":
        notes.warnings.append(
            f"{path.name} is not UTF-8 and was read as Windows-1252. If names look wrong, save it "
            "as UTF-8."
        )
    return TextFile(path, best.encoding)


def _beyond_ascii(path: Path) -> bytes:
    """The first part of a file that is not plain ASCII, which alone can show its encoding."""
    with open_bytes(path) as file:
        while chunk := file.read(_CHUNK):
            if not chunk.isascii() or 0 in chunk:
                while chunk[-1] > 127 and (more := file.read(4)):  # end on a whole character
                    chunk += more
                return chunk
    return b""


def _not_text(path: Path) -> InputError:
    return InputError(
        f"{path} is not text in a known encoding, and its ending is not that of a known format. "
        "docs/files.md lists them. If it is text, save it as UTF-8."
    )


def check_size(cells: float, name: str) -> None:
    """Refuse a table with too many cells to be read whole."""
    if cells > MAX_CELLS:
        raise InputError(
            f"{name} has more than {MAX_CELLS:,} cells, the limit for a table that is read whole. "
            "Save it as .npy, Zarr or HDF5, which are streamed."
        )


def is_gzipped(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_bytes(path: Path) -> IO[bytes]:
    """Open a file for reading, through gzip if it is compressed."""
    return cast(IO[bytes], gzip.open(path)) if is_gzipped(path) else open(path, "rb")
