"""Puts the emulator in the place of NVRTC and the driver, so that a CPU device runs the kernels."""

import ctypes
import os
import subprocess
from pathlib import Path

import jax

from pcs_jax.core.cuda import driver, guard, kernel, nvrtc, passes

HERE = Path(__file__).parent / "emulator"
_STRICT = "-Wall", "-Wextra", "-Werror", "-Wno-unknown-pragmas"
# A process that has the sanitisers' runtime builds the kernels for it.
_SANITISERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
_IS_SANITISED = "libasan" in os.environ.get("LD_PRELOAD", "")


def build(library, source, *flags):
    command = ["g++", "-std=c++17", "-shared", "-fPIC", "-march=native", *_STRICT, *flags]
    environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    subprocess.run([*command, "-x", "c++", source, "-o", library], check=True, env=environment)


class Emulator:
    def __init__(self, folder):
        self.folder = folder
        flags = "-O3", "-fno-trapping-math", "-fno-semantic-interposition", "-fcf-protection=none"
        sources = Path(kernel.__file__).parent / "source"
        build(folder / "gpu.so", HERE / "gpu.cc", *flags, "-I", sources)
        self.library = ctypes.CDLL(folder / "gpu.so", ctypes.RTLD_GLOBAL)
        handler = jax.ffi.pycapsule(driver.launcher().pcs_xla_launch_from_cpu)
        jax.ffi.register_ffi_target(driver.TARGET, handler, platform="cpu")

    def variable(self, name):
        return ctypes.c_int.in_dll(self.library, name)

    def compile_kernel(self, kernel):
        folder = self.folder / kernel.key
        if not folder.exists():
            folder.mkdir()
            name = kernel.name
            entry = f'extern "C" void emulated_{name}(void** all) {{ call({name}, all); }}'
            replaced = {
                "instructions.cuh": (HERE / "instructions.cuh").read_text(),
                "main.cc": f'#include "{name}.cu"\n{entry}\n',
            }
            for file, text in (kernel.sources() | replaced).items():
                (folder / file).write_text(text)
            flags = "-O1", "-fno-strict-aliasing", *(_SANITISERS * _IS_SANITISED)
            build(folder / "kernel.so", folder / "main.cc", *flags)
        return nvrtc.MachineCode(bytes(folder / "kernel.so"), "")

    def stand_in(self, monkeypatch):
        monkeypatch.setattr(driver, "PLATFORM", "cpu")
        monkeypatch.setattr(driver, "libcuda", lambda: self.library)
        monkeypatch.setattr(nvrtc, "compile_kernel", self.compile_kernel)


def forget_the_kernels():
    """Make the next use of each kernel a first one."""
    for cached in guard._is_sound, driver.card, passes._card:
        cached.cache_clear()
    jax.clear_caches()
