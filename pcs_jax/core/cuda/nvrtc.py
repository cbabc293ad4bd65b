"""Compiling a kernel with NVRTC, which JAX's CUDA extras install. It needs no GPU."""

import ctypes
from ctypes import byref, c_char_p, c_size_t, c_void_p
from functools import cache
from glob import glob
from importlib.util import find_spec
from typing import NamedTuple

from pcs_jax.core.cuda.kernel import Kernel


class MachineCode(NamedTuple):
    cubin: bytes
    log: str  # which gives the registers that were used and spilled


def compile_kernel(kernel: Kernel) -> MachineCode:
    nvrtc, program, sources = _library(), c_void_p(), kernel.sources()
    main = f"{kernel.name}.cu"
    headers = len(sources), _strings(*sources.values()), _strings(*sources)
    options = f"-arch=sm_{kernel.card.architecture}", "-std=c++17", "--ptxas-options=-v"

    def output(kind: str) -> bytes:
        getattr(nvrtc, f"nvrtcGet{kind}Size")(program, byref(size := c_size_t()))
        buffer = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{kind}")(program, buffer)
        return buffer.raw

    status = nvrtc.nvrtcCreateProgram(
        byref(program), sources[main].encode(), main.encode(), *headers
    )
    status = status or nvrtc.nvrtcCompileProgram(program, len(options), _strings(*options))
    log, cubin = output("ProgramLog").decode().rstrip("\0"), b"" if status else output("CUBIN")
    nvrtc.nvrtcDestroyProgram(byref(program))
    if status:
        raise RuntimeError(f"NVRTC gave error {status}: {log}")
    return MachineCode(cubin, log)


def _strings(*texts: str) -> ctypes.Array[c_char_p]:
    return (c_char_p * len(texts))(*map(str.encode, texts))


@cache
def _library() -> ctypes.CDLL:
    """The newest NVRTC among NVIDIA's Python packages, or else that of the system's CUDA."""
    packages = find_spec("nvidia")
    for root in *((packages and packages.submodule_search_locations) or ()), "/usr/local":
        if found := glob(f"{root}/*/lib*/libnvrtc.so.1[0-9]"):
            newest = max(found, key=lambda path: path[-2:])
            for builtins in glob(newest.replace("libnvrtc", "libnvrtc-builtins") + ".*"):
                ctypes.CDLL(builtins)  # which NVRTC opens by name alone
            return ctypes.CDLL(newest)
    raise OSError("NVRTC was not found; the cuda12 and cuda13 extras install it")
