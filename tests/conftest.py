import os
import re
import tempfile
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.optional import missing_package


def pytest_addoption(parser):
    parser.addoption(
        "--require-gpu", action="store_true", help="fail the GPU tests if there is no GPU"
    )


def pytest_configure(config):
    """Set JAX up before any test imports it. The GPU tests keep the settings that users have."""
    os.environ.setdefault("MPLBACKEND", "agg")
    if re.search(r"(?<!not )\bgpu\b", config.option.markexpr):
        return
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    compile_quickly(config)
    if find_spec("beartype"):
        check_annotated_shapes()


def compile_quickly(config):
    """The tests' arrays are tiny, so compiling is most of their time.

    The workers and the tests' own processes inherit these variables, and so share one cache.
    """
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def check_annotated_shapes():
    """Have every trace of a kernel check the shapes in its annotations."""
    from jaxtyping import install_import_hook

    import pcs_jax.core.kernels.states  # not checked, since JAX may put anything in a pytree

    with install_import_hook("pcs_jax.core.kernels", "beartype.beartype"):
        import pcs_jax.core.kernels.api
        import pcs_jax.stages  # noqa: F401


def skipping_if_a_package_is_missing():
    try:
        return (yield)
    except Exception as error:
        package = missing_package(error)
        if package is None or find_spec(package):
            raise
        pytest.skip(f"{package} is not installed")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    return (yield from skipping_if_a_package_is_missing())


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    return (yield from skipping_if_a_package_is_missing())


@pytest.fixture(scope="session")
def data():
    if "PCS_DATA" not in os.environ:
        pytest.skip("PCS_DATA does not point at the real data")
    return Path(os.environ["PCS_DATA"])


# Expression, ill-conditioned spectra, and many responses. `benchmarks.precision` takes every set.
@pytest.fixture(params=["riboflavin", "gasoline_nir", "liver_toxicity"])
def real_set(request, data):
    """X and Y of a real study."""
    import numpy as np

    with np.load(data / "sets" / f"{request.param}.npz") as stored:
        return stored["X"], stored["Y"]


@pytest.fixture
def float32(monkeypatch):
    """Treat small studies as large ones are treated: float32 first."""
    monkeypatch.setattr("pcs_jax.core.engine.precision.SMALL_WORK", 0)


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    if request.param == "float32":
        request.getfixturevalue("float32")


@pytest.fixture(params=["native", "jax"])
def kernels(request, monkeypatch):
    """The kernels that a CPU runs by default, and then those that serve everywhere else."""
    if request.param == "jax":
        monkeypatch.setenv("PCS_KERNELS", "jax")


@pytest.fixture
def a_real_gpu(request):
    import jax

    if jax.default_backend() != "gpu":
        give_up = pytest.fail if request.config.getoption("require_gpu") else pytest.skip
        give_up(f"there is no GPU: JAX has only {jax.devices()}")


@pytest.fixture
def pretend_gpu(monkeypatch):
    """A function that has JAX's CPU device play a GPU with so many bytes of memory.

    The engine then uses a GPU's plan and kernels, unless a call asks for the CPU.
    """
    import jax

    from pcs_jax.core.engine import hardware
    from pcs_jax.core.native import library

    def pretend(device_memory=80 << 30, real=hardware.find_hardware):
        def find_hardware(device=None, memory=None, devices=()):
            if device == "cpu":
                return real(device, memory)
            sizes = device_memory, memory
            return hardware.Hardware(
                tuple(jax.devices()), "gpu", "jax", 2, *sizes, library.tuning()
            )

        monkeypatch.setattr(hardware, "find_hardware", find_hardware)

    return pretend


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The JAX kernels compile anew for each case, so only those marked `quick_on_jax` are quick."""
    for item in items:
        chosen = item.callspec.params if hasattr(item, "callspec") else {}
        if chosen.get("kernels") == "jax" and not item.get_closest_marker("quick_on_jax"):
            item.add_marker(pytest.mark.slow)
