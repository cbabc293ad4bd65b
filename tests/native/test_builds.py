"""The kernels as other compilers and processors make them."""

import itertools
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcs_jax.core.native
from pcs_jax.core.native import filter as filtering
from pcs_jax.core.native import interface
from tests.native.test_filter import KINDS, SIZES, check_hard_study
from tests.native.test_native import Case

HERE = Path(__file__).parent
SOURCES = HERE.parents[1] / "pcs_jax" / "core" / "native" / "cpp"
CROSS_COMPILER, EMULATOR = "aarch64-linux-gnu-g++", "qemu-aarch64"
pytestmark = pytest.mark.skipif(not SOURCES.is_dir(), reason="not in a checkout")


def needs(*tools):
    return pytest.mark.skipif(not all(map(shutil.which, tools)), reason=f"needs {tools}")


@pytest.mark.parametrize("compiler", [pytest.param(c, marks=needs(c)) for c in ("g++", "clang++")])
@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_fast_math_is_refused(compiler, flag):
    command = [compiler, "-std=c++17", "-E", "-x", "c++", SOURCES / "interface.h"]
    assert subprocess.run(command, capture_output=True).returncode == 0
    done = subprocess.run([*command, flag], capture_output=True, text=True)
    assert done.returncode and "fast-math loses" in done.stderr


@needs(CROSS_COMPILER, EMULATOR)
@pytest.mark.slow
def test_the_aarch64_build_agrees_with_jax(tmp_path):
    driver, sources = tmp_path / "driver", [HERE / "driver.cc", SOURCES / "passes.cc"]
    flags = ["-std=c++17", "-O3", "-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math"]
    subprocess.run(
        [CROSS_COMPILER, *flags, "-static", f"-I{SOURCES}", *sources, "-o", driver], check=True
    )
    for seed in range(16):  # every stored type, in both precisions
        c = Case(seed)
        (n, p), (sets, q, _) = c.block.x.shape, c.targets.shape
        block = c.block._replace(x=np.asarray(c.block.x, order="CF"[seed // 3 % 2]))
        covariates = None if block.covariates is None else block.covariates.T
        arrays = [np.array([sets, c.delta or 0]), block.x.ravel("K"), covariates, block.gamma]
        parts = [bytes(interface.block(block.x, block.x.dtype, c.conversion, covariates))]
        parts += [b"" if own is None else own.tobytes() for own in (*arrays, c.factor, c.targets)]
        message = b"".join(np.int64(len(part)).tobytes() + part for part in parts)
        answer = subprocess.check_output([EMULATOR, driver], input=message)
        values = np.frombuffer(answer, c.conversion.dtype)
        lower, *scores, products = np.split(values, np.cumsum([n * n, p, p, sets]))

        close = {"atol": c.tolerance, "rtol": 0, "err_msg": f"seed {seed}"}
        assert_allclose(c.in_basis(lower.reshape(n, n)), c.in_basis(c.gram.lower), **close)
        for got, want in zip(scores, c.scores[:3], strict=True):
            assert_allclose(got, want, **close)
        assert_allclose(products.reshape(q, p), c.products, **close)


@needs("clang++")
@pytest.mark.slow
def test_the_avx512_and_vnni_filters_on_a_scalar_model(tmp_path, monkeypatch):
    sources = shutil.copytree(SOURCES, tmp_path / "cpp")
    shutil.copy(HERE / "model.h", sources / "x86.h")
    flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-w", "-D__AVX512F__"]
    command = ["clang++", *flags, sources / "passes.cc", "-o", tmp_path / "_model.so"]
    subprocess.run(command, check=True)
    monkeypatch.setattr(
        pcs_jax.core.native, "__path__", [*pcs_jax.core.native.__path__, str(tmp_path)]
    )
    for with_vnni, kind, size in itertools.product([False, True], KINDS, SIZES):
        monkeypatch.setattr(filtering, "WITH_VNNI", with_vnni)
        check_hard_study("model", kind, *size)
