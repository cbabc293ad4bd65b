"""Files that appear whole or not at all, and tables in the format that their name asks for."""

from __future__ import annotations

import gzip
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO

from pcs_jax.errors import InputError
from pcs_jax.lazy import pa, pd

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}


def check_writable(path: str | os.PathLike) -> None:
    folder = Path(path).parent
    if not folder.is_dir():
        raise InputError(f"Cannot write {path}: the folder {folder} does not exist. Create it.")
    if Path(path).is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")


@contextmanager
def atomic_write(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """A file that replaces `path` only once it is complete and on disk."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
        with open(target, "wb") as file:
            yield file
        return
    partial = target.with_name(f".{os.urandom(6).hex()}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        reason = error.strerror or str(error)
        message = f"Cannot write {path}: {reason}. Any earlier file there is unchanged."
        raise OSError(error.errno, message) from error
    finally:
        partial.unlink(missing_ok=True)


def table_format(path: str | os.PathLike) -> str:
    suffix = Path(str(path).lower().removesuffix(".gz")).suffix
    if suffix not in _DELIMITERS and not str(path).lower().endswith(".parquet"):
        raise InputError(f"Cannot tell the format of {path}. End it in .csv, .tsv or .parquet.")
    return suffix


def write_table(frames: Iterable[pd.DataFrame], path: str | os.PathLike) -> None:
    """Write consecutive pieces of one table as CSV, TSV or Parquet, by the file's ending."""
    from pcs_jax.formats.text.writing import to_bytes

    suffix = table_format(path)
    with atomic_write(path) as file:
        if suffix == ".parquet":
            _write_parquet(frames, file)
            return
        zipped = str(path).lower().endswith(".gz")
        stream = gzip.GzipFile("", "wb", fileobj=file) if zipped else nullcontext(file)
        with stream as out:
            for i, frame in enumerate(frames):
                out.write(to_bytes(frame, _DELIMITERS[suffix], header=i == 0))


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
