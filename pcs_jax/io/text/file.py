"""A text file: its compression, its encoding, its lines, and the limits on their size."""

import codecs
import gzip
import io
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any, TypeVar

from pcs_jax.errors import InputError
from pcs_jax.io.text.dialect import NumberedRows, split
from pcs_jax.io.text.layout import PREVIEW_LINES, Layout
from pcs_jax.notes import Notes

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


MAX_CELLS = 1_000_000_000
_CHUNK = 1 << 20


def check_size(cells: float, name: str) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"{name} has more than {MAX_CELLS:,} cells, the limit for a table that is read whole. "
            "Save it as .npy, Zarr or HDF5, which are streamed."
        )


def is_gzipped(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_bytes(path: Path, width: int = 0) -> IO[bytes]:
    """`width` is the number of cells in a line, if that is known."""
    if not is_gzipped(path):
        return open(path, "rb")
    return io.BufferedReader(_Unzipped(path, width), _CHUNK)


class _Unzipped(io.RawIOBase):
    """A gzip's size says little about its cells. So once the rate at which lines come out points
    past the limit, this counts them all, before the reader has filled the memory with them."""

    def __init__(self, path: Path, width: int) -> None:
        self._path, self._width, self._size = path, width, path.stat().st_size
        self._packed = open(path, "rb")  # noqa: SIM115
        self._file = gzip.GzipFile(fileobj=self._packed)
        self._lines = 0
        self._watching = width > 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        start = self._packed.tell()
        chunk = self._file.read(min(len(buffer), _CHUNK))
        if self._watching:
            lines, position = _count_lines(chunk), self._packed.tell()
            self._lines += lines
            to_come = lines * (self._size - position) / max(position - start, 1)
            if (self._lines + to_come) * self._width > MAX_CELLS:
                self._count_all()
        buffer[: len(chunk)] = chunk
        return len(chunk)

    def close(self) -> None:
        self._packed.close()
        super().close()

    def _count_all(self) -> None:
        lines = 0
        with gzip.open(self._path) as file:
            while chunk := file.read(_CHUNK):
                lines += _count_lines(chunk)
                check_size(lines * self._width, self._path.name)
        self._watching = False


def _count_lines(chunk: bytes) -> int:
    return chunk.count(b"\n") or chunk.count(b"\r")
