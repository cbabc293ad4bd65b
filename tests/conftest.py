import os
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "agg")
# The tests' arrays are tiny, so compiling is most of their time.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import numpy as np
import pytest
from jaxtyping import install_import_hook

import pcs_jax.kernels.states  # not checked, since JAX may put anything in a pytree
from tests.cases import some_slow

# Under test, the shapes in the kernels' annotations are checked on every trace.
with install_import_hook("pcs_jax.kernels", "beartype.beartype"):
    import pcs_jax.kernels.api
    import pcs_jax.stages  # noqa: F401

SETS = (
    "riboflavin gasoline_nir liver_toxicity "  # expression, spectra, and many responses
    "rat_eye nutrimouse glucose_ftir golub colon flu_h3n2 brain_age pac mash_nir prostate gravier "
    "su west pomeroy shipp tcga_protein tcga_subtype wheat mice_hdl"
)


@pytest.fixture(scope="session")
def data():
    if "PCS_DATA" not in os.environ:
        pytest.skip("PCS_DATA does not point at the real data")
    return Path(os.environ["PCS_DATA"])


@pytest.fixture(params=some_slow(SETS.split(), quick=3))
def real_set(request, data):
    """X and Y of each real study, with two-class labels as 0 and 1."""
    with np.load(data / "sets" / f"{request.param}.npz") as stored:
        x, y = stored["X"], stored["Y"]
    return x, y if y.dtype.kind == "f" else (y == y.flat[0]).astype(float)


@pytest.fixture
def float32(monkeypatch):
    """Treat small studies as large ones are treated: float32 first."""
    monkeypatch.setattr("pcs_jax.engine.precision.SMALL_WORK", 0)


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    if request.param == "float32":
        request.getfixturevalue("float32")


@pytest.fixture(params=["native", "jax"])
def kernels(request, monkeypatch):
    """The kernels that a CPU runs by default, and then those that serve everywhere else."""
    if request.param == "jax":
        monkeypatch.setenv("PCS_KERNELS", "jax")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The JAX kernels compile anew for each case, so the quick run takes only their main test."""
    for item in items:
        chosen = item.callspec.params if hasattr(item, "callspec") else {}
        is_their_main = item.name.startswith("test_scores_match_the_reference")
        if chosen.get("kernels") == "jax" and not is_their_main:
            item.add_marker(pytest.mark.slow)
