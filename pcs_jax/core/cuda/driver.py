"""Loading a kernel onto this host's GPUs, where XLA can launch it. They must be of one kind."""

import ctypes
from ctypes import byref, c_char_p, c_int, c_void_p
from functools import cache

import jax

from pcs_jax.core.cuda import nvrtc
from pcs_jax.core.cuda.kernel import Card, Kernel
from pcs_jax.core.native import library

PLATFORM = "gpu"
TARGET = "pcs_launch"  # the custom call of native/cpp/launch.cc
# For a program that is compiled with no GPU present. Every card has this much shared memory.
_DESCRIBED = Card(architecture=80, cores=108, shared_bytes=64 << 10)

# From cuda.h: CUdevice_attribute, and then CUfunction_attribute.
_CORES, _MAJOR, _MINOR, _MOST_SHARED_BYTES = 16, 75, 76, 97
_DYNAMIC_SHARED_BYTES = 8


def local_gpus() -> list[jax.Device]:
    return [device for device in jax.local_devices() if device.platform == PLATFORM]


@cache
def card() -> Card:
    if not (gpus := local_gpus()):
        return _DESCRIBED

    def attribute(number: int) -> int:
        _call("cuDeviceGetAttribute", byref(value := c_int()), number, _handle(gpus[0]))
        return value.value

    architecture = 10 * attribute(_MAJOR) + attribute(_MINOR)
    return Card(architecture, attribute(_CORES), attribute(_MOST_SHARED_BYTES))


def load(kernel: Kernel) -> None:
    """Compile a kernel, and let programs launch it by its key."""
    module, function, cubin = c_void_p(), c_void_p(), nvrtc.compile_kernel(kernel).cubin
    _call("cuLibraryLoadData", byref(module), cubin, None, None, 0, None, None, 0)
    _call("cuLibraryGetKernel", byref(function), module, kernel.name.encode())
    for gpu in local_gpus():  # over 48 kB must be asked for
        size = _DYNAMIC_SHARED_BYTES, kernel.shared_bytes
        _call("cuKernelSetAttribute", *size, function, _handle(gpu))
    launcher().pcs_remember_kernel(kernel.key.encode(), libcuda().cuLaunchKernel, function)


@cache
def launcher() -> ctypes.CDLL:
    """The library whose custom call launches the kernels, registered with XLA."""
    native = library.load("portable")
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(native.pcs_xla_launch), platform="CUDA")
    return native


@cache
def libcuda() -> ctypes.CDLL:
    return ctypes.CDLL("libcuda.so.1")


def _handle(gpu: jax.Device) -> c_int:
    _call("cuDeviceGet", byref(handle := c_int()), gpu.local_hardware_id)
    return handle


def _call(name: str, *arguments: object) -> None:
    if status := getattr(libcuda(), name)(*arguments):
        libcuda().cuGetErrorName(status, byref(error := c_char_p()))
        raise RuntimeError(f"{name} gave {(error.value or b'an unknown error').decode()}")
