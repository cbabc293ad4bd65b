import shutil

import pytest


@pytest.fixture(scope="session")
def built_emulator(tmp_path_factory):
    from pcs_jax.core.native import library
    from tests.cuda.emulation import Emulator

    if not shutil.which("g++") or "portable" not in library.available():
        pytest.skip("the emulator needs GCC and the native library")
    return Emulator(tmp_path_factory.mktemp("emulator"))


@pytest.fixture
def emulator(built_emulator, monkeypatch, pretend_gpu, float32):
    """The CPU device as a GPU with a T4's shared memory, under PCS_KERNELS=cuda."""
    from tests.cuda.emulation import forget_the_kernels

    monkeypatch.setenv("PCS_KERNELS", "cuda")
    pretend_gpu()
    built_emulator.stand_in(monkeypatch)
    for name in "launches", "runs_backwards":
        built_emulator.variable(name).value = 0
    yield built_emulator
    forget_the_kernels()
