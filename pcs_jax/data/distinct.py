"""Whether millions of names all differ, in a fraction of the time that a hash table takes."""

from __future__ import annotations

import numpy as np

from pcs_jax.lazy import pa, pd

_MANY = 20_000
_AT_ONCE = 8192  # names, so that the temporaries stay in the cache
_WORD = 8  # bytes
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def are_distinct(names: pd.Index) -> bool:
    if len(names) < _MANY or names.inferred_type != "string":
        return names.is_unique
    text = pa.array(names, pa.large_string())
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    prints = np.empty(len(text), np.uint64)
    for start in range(0, len(text), _AT_ONCE):
        prints[start : start + _AT_ONCE] = _fingerprints(text.slice(start, _AT_ONCE))
    ordered = np.sort(prints)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    return names[np.isin(prints, repeated)].is_unique if len(repeated) else True


def _fingerprints(text: pa.Array) -> np.ndarray:
    """From the first and last word of each. Equal names have equal ones."""
    _, offsets, data = text.buffers()
    bounds = np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1]
    padded = bytes(memoryview(data or b"")[bounds[0] : bounds[-1]]) + bytes(_WORD)
    bounds = bounds - bounds[0]
    word_at = np.ndarray(len(padded) - _WORD + 1, "<u8", padded, strides=(1,))
    lengths = np.minimum(np.diff(bounds), _WORD)
    beyond = (8 * (_WORD - lengths)).astype(np.uint64)  # bits of the next name
    return (word_at[bounds[:-1]] << beyond) * _MIXER + (word_at[bounds[1:] - lengths] << beyond)
