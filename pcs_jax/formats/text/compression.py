"""The bytes of a text file, gzipped or not, and the limit on its size."""

import gzip
import io
from pathlib import Path
from typing import IO, Any

from pcs_jax.errors import InputError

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
