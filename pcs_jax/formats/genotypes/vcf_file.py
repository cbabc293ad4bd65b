"""The text of a VCF or BCF file, in pieces that threads can unpack by themselves."""

import struct
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

from zlib_ng import gzip_ng, zlib_ng

from pcs_jax.errors import InputError, import_extra
from pcs_jax.formats.text.compression import is_gzipped, open_bytes

_BGZF_START = b"\x1f\x8b\x08\x04"
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_BGZF_HEADER = struct.Struct("<4s8x2s2xH")  # the start, the extra field's name, and the size less 1
_LARGEST_BLOCK = 1 << 16  # bytes of text
_GZIP_WINDOW = 31  # as zlib's `wbits`
_READ_BYTES = 1 << 20


class Piece(NamedTuple):
    texts: Callable[[], list[bytes]]  # each may begin and end within a line
    done: float  # the fraction of the file that has been read, if that is known


def pieces(path: Path, size: int) -> Iterator[Piece]:
    """Each has about `size` bytes of text."""
    with open_bytes(path) as file:
        is_bcf = file.read(3) == b"BCF"
    total = path.stat().st_size
    with open(path, "rb", _READ_BYTES) as file:
        start = file.read(_BGZF_HEADER.size)
        is_bgzipped = start.startswith(_BGZF_START) and start[12:14] == b"BC"
        file.seek(max(0, total - len(_BGZF_END)))
        if is_bgzipped and file.read() != _BGZF_END:
            raise InputError(f"{path} lacks bgzip's end mark: it is truncated. Copy it again.")
        file.seek(0)
        if is_bcf:
            yield from _bcf_pieces(path, size)
        elif is_bgzipped:
            while blocks := _bgzf_blocks(file, size):
                yield Piece(partial(_inflate, blocks), file.tell() / total)
        else:
            stream = gzip_ng.GzipFile(fileobj=file) if is_gzipped(path) else file
            while text := stream.read(size):
                yield _unpacked(text, file.tell() / total)


def _bgzf_blocks(file: IO[bytes], size: int) -> list[bytes]:
    blocks = []
    while size > 0 and (header := file.read(_BGZF_HEADER.size)):
        start, name, last = _BGZF_HEADER.unpack(header.ljust(_BGZF_HEADER.size))
        if (start, name) != (_BGZF_START, b"BC"):
            raise OSError("a block is not bgzip's")
        blocks.append(header + file.read(last + 1 - len(header)))
        size -= int.from_bytes(blocks[-1][-4:], "little")
    return blocks


def _inflate(blocks: list[bytes]) -> list[bytes]:
    return [zlib_ng.decompress(block, _GZIP_WINDOW, _LARGEST_BLOCK) for block in blocks]


def _unpacked(text: bytes, done: float) -> Piece:
    return Piece(lambda: [text], done)


def _bcf_pieces(path: Path, size: int) -> Iterator[Piece]:
    """htslib spells the records out, so that they mean what they would in a VCF."""
    cyvcf2 = import_extra("cyvcf2", "BCF")
    try:
        file = cyvcf2.VCF(str(path.absolute()))
        lines, held = [file.raw_header], 0
        for record in file:
            lines.append(str(record))
            if (held := held + len(lines[-1])) > size:
                yield _unpacked("".join(lines).encode(), 0)
                lines, held = [], 0
    except MemoryError:
        raise
    except Exception as error:  # cyvcf2 raises nothing narrower
        raise InputError(f"{path} is not valid BCF ({error}). Try bcftools view.") from error
    yield _unpacked("".join(lines).encode(), 1)
