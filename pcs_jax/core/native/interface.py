"""The structs of cpp/interface.h, which describes their fields."""

from ctypes import Structure, c_double, c_int64, c_void_p

import numpy as np

from pcs_jax.core.records import Conversion, rounding

VERSION = 7
# What the kernels read in place, in the order of `enum Type`.
TYPES = tuple(np.dtype(name) for name in ("f4", "f8", "i1", "u1", "i2", "u2", "i4", "i8"))


class BlockStruct(Structure):
    _fields_ = (
        ("x", c_void_p),
        ("stored", c_int64),
        ("working", c_int64),
        ("n", c_int64),
        ("p", c_int64),
        ("row_stride", c_int64),
        ("column_stride", c_int64),
        ("fill", c_int64),
        ("has_missing_code", c_int64),
        ("missing_code", c_int64),
        ("min_count", c_int64),
        ("trials", c_int64),
        ("rounding", c_double),
        ("covariates", c_void_p),
        ("covariate_count", c_int64),
        ("root", c_void_p),
    )


class GramJob(Structure):
    _fields_ = (("gamma", c_void_p), ("matrix", c_void_p))


class ScoreJob(Structure):
    _fields_ = (
        ("factor", c_void_p),
        ("factor_rows", c_int64),
        ("targets", c_void_p),
        ("sets", c_int64),
        ("q", c_int64),
        ("delta", c_int64),
        ("rho", c_void_p),
        ("kept_sets", c_int64),
        ("rho_stride", c_int64),
        ("norm", c_void_p),
        ("peaks", c_void_p),
        ("coarse", c_void_p),
    )


class CallsJob(Structure):
    _fields_ = (
        ("lines", c_void_p),
        ("p", c_int64),
        ("line_bytes", c_int64),
        ("runs", c_int64),
        ("wanted", c_void_p),
        ("matrix", c_void_p),
        ("rows", c_int64),
        ("out", c_void_p),
        ("tallies", c_void_p),
    )


class ProjectJob(Structure):
    _fields_ = (("matrix", c_void_p), ("rows", c_int64), ("out", c_void_p))


class IncompleteJob(Structure):
    _fields_ = (
        ("matrix", c_void_p),
        ("seen", c_void_p),
        ("removed", c_void_p),
        ("removed_from", c_void_p),
        ("targets", c_void_p),
        ("pattern_of", c_void_p),
        ("members", c_void_p),
        ("units", c_int64),
        ("patterns", c_int64),
        ("removed_rows", c_int64),
        ("q", c_int64),
        ("parts", c_int64),
        ("longest", c_int64),
        ("top_count", c_int64),
        ("out", c_void_p),
        ("least", c_void_p),
    )


def address(array: np.ndarray | None) -> int | None:
    return None if array is None else array.ctypes.data


def block(
    x: np.ndarray, original: np.dtype, conversion: Conversion, covariates: np.ndarray | None
) -> BlockStruct:
    """Describe `x` to the C++. `original` is the type in which its values were stored."""
    return BlockStruct(
        x=address(x),
        stored=TYPES.index(x.dtype),
        working=TYPES.index(np.dtype(conversion.dtype)),
        n=x.shape[0],
        p=x.shape[1],
        row_stride=x.strides[0] // x.itemsize,
        column_stride=x.strides[1] // x.itemsize if x.shape[1] > 1 else 1,
        fill=conversion.fill,
        has_missing_code=conversion.missing_code is not None,
        missing_code=conversion.missing_code or 0,
        min_count=conversion.min_count,
        trials=conversion.trials,
        rounding=rounding(original),
        covariates=address(covariates),
        covariate_count=0 if covariates is None else len(covariates),
    )
