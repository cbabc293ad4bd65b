"""Which kernels run on a CPU, and the shared library that holds them."""

import ctypes
import os
import warnings
from functools import cache
from importlib.util import find_spec

from pcs_jax.core.native import interface
from pcs_jax.core.records import Tuning
from pcs_jax.errors import InputError, PCSWarning, check_choice

JAX = "jax"
VARIABLE = "PCS_KERNELS"
TENSOR_CORES, TILE = "tf32x3", "tile="  # the words of PCS_KERNELS that tune the JAX kernels
CUDA, WIDTH = "cuda", "width="  # and those that choose and tune the fused kernels, on a GPU
_WIDTH_WORDS = {f"{WIDTH}{width}": width for width in (16, 32, 64, 128)}
_LEAST_TILE = 16
_VECTOR_BITS = {"avx512": 512, "avx2": 256, "portable": 128}  # fastest first


def chosen() -> str:
    """The fastest kernels that can run here, unless the environment names others."""
    tuning()  # a fault in it is an error even where it would not apply
    settings = TENSOR_CORES, CUDA, *_WIDTH_WORDS
    name = ",".join(word for word in _words() if word not in settings and TILE not in word)
    if not name:
        return available()[0]
    check_choice(VARIABLE, name, (*_VECTOR_BITS, JAX, *settings, f"{TILE}N"))
    if name != JAX and name not in available():
        cause = "This processor cannot run" if len(available()) > 1 else "This install lacks"
        raise InputError(
            f"{cause} the {name} kernels that {VARIABLE} asks for. Unset it, or choose from "
            f"{', '.join(available())}. Installing with GCC or Clang present builds them all."
        )
    return name


def tuning() -> Tuning:
    tiles = [word.removeprefix(TILE) for word in _words() if word.startswith(TILE)]
    if len(tiles) > 1 or any(not tile.isdecimal() or int(tile) < _LEAST_TILE for tile in tiles):
        raise InputError(f"{VARIABLE} takes one tile of {_LEAST_TILE} or more, as in {TILE}65536.")
    widths = [_WIDTH_WORDS[word] for word in _words() if word in _WIDTH_WORDS]
    if len(widths) > (CUDA in _words()):
        raise InputError(
            f"{VARIABLE} takes one width, and only with {CUDA}, as in {CUDA},{WIDTH}32."
        )
    tile, width = int(tiles[0]) if tiles else None, widths[0] if widths else None
    return Tuning(tile, TENSOR_CORES in _words(), CUDA in _words(), width)


def _words() -> list[str]:
    return os.environ.get(VARIABLE, "").lower().replace(",", " ").split()


@cache
def available() -> tuple[str, ...]:
    """The names of the kernels that can run on this machine, fastest first."""
    try:
        portable = load("portable")
    except FileNotFoundError:
        return (JAX,)
    except OSError as error:
        message = f"The native kernels cannot be used ({error}). Install pcs_jax again."
        message += " Until then, the slower JAX kernels run."
        warnings.warn(message, PCSWarning, stacklevel=2)
        return (JAX,)
    widest = portable.pcs_vector_bits()
    return (*(name for name, bits in _VECTOR_BITS.items() if bits <= widest), JAX)


@cache
def load(name: str) -> ctypes.CDLL:
    # An editable install keeps the library away from the source, where only the importer looks.
    spec = find_spec(f"{__package__}._{name}")
    if spec is None:
        raise FileNotFoundError(f"The {name} kernels were not built.")
    library = ctypes.CDLL(spec.origin)
    if library.pcs_interface_version() != interface.VERSION:
        raise OSError("they were built from other source")
    for function in (
        library.pcs_gram,
        library.pcs_score,
        library.pcs_score_incomplete,
        library.pcs_project,
        library.pcs_multiply_calls,
    ):
        function.restype = ctypes.c_bool
    library.pcs_coarsen.restype = ctypes.c_void_p
    return library
