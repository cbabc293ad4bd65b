"""Files that appear whole or not at all, and tables in the format that their name asks for."""

from __future__ import annotations

import gzip
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO

from pcs_jax.errors import InputError
from pcs_jax.io.cells import NUMBER
from pcs_jax.lazy import pa, pc, pd
from pcs_jax.threads import usable_cores

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}


def check_writable(path: str | os.PathLike) -> None:
    """Check that a path can be written, by trying: permissions do not show a read-only disk."""
    try:
        _check_place(path)
        if partial := _partial_file(path):
            partial.touch(exist_ok=False)
            partial.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


def _partial_file(path: str | os.PathLike) -> Path | None:
    """The temporary file in which an output is written, or None for a pipe or a device."""
    if os.path.exists(path) and not os.path.isfile(path):
        return None
    return Path(os.path.realpath(path)).with_name(f".{os.urandom(6).hex()}.partial")


def _check_place(path: str | os.PathLike) -> None:
    folder = Path(path).parent
    if not folder.is_dir():
        raise InputError(f"Cannot write {path}: the folder {folder} does not exist. Create it.")
    if Path(path).is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")


def can_be_replaced(path: str | os.PathLike) -> bool:
    """Whether a second write replaces the first. On a pipe or a terminal it would follow it."""
    return _partial_file(path) is not None


@contextmanager
def atomic_write(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """A file that replaces `path` only once it is complete and on disk, with its permissions."""
    _check_place(path)
    if (partial := _partial_file(path)) is None:
        with open(path, "wb") as file:
            yield file
        return
    try:
        with open(partial, "xb") as file:
            if os.path.exists(path):
                _copy_permissions(path, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(os.path.realpath(path))
    except OSError as error:
        reason = error.strerror or str(error)
        message = f"Cannot write {path}: {reason}. Any earlier file there is unchanged."
        raise OSError(error.errno, message) from error
    finally:
        partial.unlink(missing_ok=True)


def _copy_permissions(source: str | os.PathLike, target: Path) -> None:
    """Give a file the group, the mode and the access list of another, as far as is allowed."""
    with suppress(PermissionError):
        if (group := os.stat(source).st_gid) != target.stat().st_gid:
            shutil.chown(target, group=group)
    with suppress(PermissionError):  # as on a disk that has no modes
        shutil.copystat(source, target)


def table_format(path: str | os.PathLike) -> str:
    suffix = Path(str(path).lower().removesuffix(".gz")).suffix
    if suffix not in _DELIMITERS and not str(path).lower().endswith(".parquet"):
        raise InputError(f"Cannot tell the format of {path}. End it in .csv, .tsv or .parquet.")
    return suffix


def write_table(frames: Iterable[pd.DataFrame], path: str | os.PathLike, missing: str = "") -> int:
    """Write consecutive pieces of one table as CSV, TSV or Parquet, and count its rows."""
    suffix, lengths = table_format(path), []

    def counted() -> Iterator[pd.DataFrame]:
        for frame in frames:
            lengths.append(len(frame))
            yield frame

    with atomic_write(path) as file:
        if suffix == ".parquet":
            _write_parquet(counted(), file)
            return sum(lengths)
        zipped = str(path).lower().endswith(".gz")
        stream = gzip.GzipFile("", "wb", fileobj=file) if zipped else nullcontext(file)
        with stream as out:
            delimiter = _DELIMITERS[suffix]
            _meanwhile(
                lambda i, frame: out.write(
                    to_bytes(frame, delimiter, header=not i, missing=missing)
                ),
                counted(),
            )
    return sum(lengths)


def _meanwhile(
    write: Callable[[int, pd.DataFrame], object], frames: Iterable[pd.DataFrame]
) -> None:
    """Write each part on another thread, while this thread makes the next."""
    with ThreadPoolExecutor(1) as pool:
        writing = None
        for i, frame in enumerate(frames):
            if writing:
                writing.result()
            writing = pool.submit(write, i, frame)
        if writing:
            writing.result()


def _write_parquet(frames: Iterable[pd.DataFrame], file: IO[bytes]) -> None:
    import pyarrow.parquet as pq

    def as_arrow(frame: pd.DataFrame) -> pa.Table:
        texts = frame.columns[frame.dtypes == "object"]  # so that every piece has the same types
        typed = frame.astype(dict.fromkeys(texts, "string"))
        return pa.Table.from_pandas(typed, preserve_index=False)

    pieces = map(as_arrow, frames)
    first = next(pieces)
    with pq.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for piece in pieces:
            writer.write_table(piece)


# A spreadsheet runs a cell that starts like this. An apostrophe in front makes it text, and
# doubling an apostrophe that was already there keeps the change reversible.
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
# Few cells match this, and Arrow finds them quickly; only they get a closer look.
_SUSPECT = r"""^[^0-9A-Za-z]|[",\t\r\n]"""
_SAMPLED = 4000  # cells of a column, to see whether its values recur


def to_bytes(
    frame: pd.DataFrame, delimiter: str, *, header: bool = True, missing: str = ""
) -> bytes:
    """Format a table as UTF-8 lines that end in CRLF. A missing value is spelled `missing`."""
    names = delimiter.join(_cell(str(name), delimiter) for name in frame.columns)
    top = f"{names}\r\n".encode() if header else b""
    if frame.empty:
        return top
    columns = [column for _, column in frame.items()]
    with ThreadPoolExecutor(usable_cores()) as pool:
        cells = list(pool.map(lambda column: _cells(column, delimiter).fill_null(missing), columns))
    if len(cells) == 1:  # an empty line would be skipped when it is read
        cells = [pc.if_else(pc.equal(cells[0], ""), '""', cells[0])]
    lines = pc.binary_join_element_wise(*cells, delimiter)
    text = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\r\n")[0]
    return b"".join([top, text.as_buffer(), b"\r\n"])


def unescape(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _cells(column: pd.Series, delimiter: str) -> pa.Array:
    if column.dtype.kind == "b":
        return pc.if_else(pa.array(column), "True", "False")
    values = pa.array(column) if column.dtype.kind in "iuf" else _strings(column)
    if len(values[:_SAMPLED].unique()) > _SAMPLED / 2:
        return _spelled(values, delimiter)
    encoded = values.dictionary_encode()  # so that each of few values is spelled once
    return _spelled(encoded.dictionary, delimiter).take(encoded.indices)


def _spelled(values: pa.Array, delimiter: str) -> pa.Array:
    """Format a column. A float gets the shortest text that reads back exactly, with a point."""
    text = values.cast(pa.string())
    if pa.types.is_integer(values.type):
        return text
    if pa.types.is_floating(values.type):
        if not pc.any(pc.equal(values, pc.trunc(values))).as_py():
            return text
        whole = pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))
        return pc.if_else(whole, pc.binary_join_element_wise(text, ".0", ""), text)
    suspect = pc.match_substring_regex(text, _SUSPECT).fill_null(False)
    mended = [_cell(cell, delimiter) for cell in text.filter(suspect).to_pylist()]
    return pc.replace_with_mask(text, suspect, pa.array(mended, pa.string()))


def _strings(column: pd.Series) -> pa.Array:
    cells = column.to_numpy(object)
    if pd.api.types.infer_dtype(cells) not in ("string", "empty"):
        is_missing = pd.isna(cells)
        cells = [
            None if absent else str(cell) for cell, absent in zip(cells, is_missing, strict=True)
        ]
    return pa.array(cells, pa.string(), from_pandas=True)


def _cell(text: str, delimiter: str) -> str:
    is_deletion = not text.strip("-")  # an allele, and no formula
    if _FORMULA.match(text) and not re.match(NUMBER, text) and not is_deletion:
        text = f"'{text}"
    if any(special in text for special in (delimiter, '"', "\r", "\n")):
        return '"' + text.replace('"', '""') + '"'
    return text
