import threading
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pcs_jax as pcs
from pcs_jax.core.engine import hardware, plan
from pcs_jax.core.kernels import passes
from pcs_jax.core.source import Source
from tests import reference
from tests.cases import some_slow
from tests.compiling import compilations
from tests.kernels.test_api import assert_full_precision, assert_static_loops
from tests.memory import traced
from tests.optional import h5py, zarr
from tests.reference import study

BUDGET = "1MB"  # many blocks


def stored(kind, x, folder):
    path = folder / "x.npy"
    np.save(path, np.asfortranarray(x) if "fortran" in kind else x)
    if kind == "zarr":
        zarr.create_array(path := folder / "x.zarr", data=x, chunks=(7, 333))
    if kind == "hdf5":
        with h5py.File(path := folder / "x.h5", "w") as file:
            file.create_dataset("a/b", data=x, chunks=(30, 100), compression="gzip")
    if kind == "npz":
        sparse.save_npz(path := folder / "x.npz", sparse.csr_matrix(x))
    if "memmap" in kind:
        return np.load(path, mmap_mode="r")
    return sparse.coo_array(x) if kind == "sparse" else path


@pytest.mark.parametrize(
    "kind", ["npy", "fortran", "memmap", "fortran memmap", "zarr", "hdf5", "sparse", "npz"]
)
def test_every_store_gives_the_in_memory_answer(kind, tmp_path):
    x, y = study(n=31, p=3001, q=3, planted=2)
    x, y[4] = (x * 3).astype("i1"), np.nan
    options = {"covariates": np.arange(31) % 2, "permutations": 19, "top_k": 40, "delta": 2}
    store = stored(kind, x, tmp_path)
    with pytest.warns(pcs.PCSWarning, match="Dropped"):
        got, want = (
            pcs.screen(source, y, memory=memory, **options)
            for source, memory in ((store, BUDGET), (x, None))
        )
    assert_allclose(got.rho, want.rho, atol=1e-9)
    assert_allclose(got.to_frame().astype(float), want.to_frame().astype(float), atol=1e-9)


def test_refinement_edges_and_a_late_missing_value_on_disk(tmp_path):
    x, y = study(p=3001, planted=1)
    x[2, 2990] = np.nan
    np.save(path := tmp_path / "turned.npy", x.T)
    disk = {"samples_in": "columns", "memory": BUDGET}
    with pytest.warns(pcs.PCSWarning, match="Filled 1 missing"):
        got, want = (pcs.screen(a, y, rank_by="refined", **o) for a, o in ((path, disk), (x, {})))
        graphs = [pcs.edges(a, y, threshold=0.4, **o) for a, o in ((path, disk), (x, {}))]
    assert_allclose(got.refined_weight, want.refined_weight, atol=1e-6)
    assert_allclose(*graphs)
    with pytest.raises(pcs.InputError, match="variable 2990 in sample 2 is missing"):
        pcs.screen(path, y, missing="error", **disk)


def test_the_budget_bounds_what_is_read(tmp_path):
    x, y = study(p=40_000)
    np.save(tmp_path / "x.npy", x)
    pcs.screen(tmp_path / "x.npy", y, memory=BUDGET)
    result, peak = traced(pcs.screen, tmp_path / "x.npy", y, memory=BUDGET)
    assert peak < 1e6 + 3 * result.rho.nbytes < x.nbytes / 4


def test_naming_a_few_variables_does_not_number_them_all():
    x, y = study(n=20, p=400_000, q=4, planted=4)
    graph = partial(pcs.edges, x, y, threshold=0.85, memory=BUDGET)
    assert len(graph()) > 2
    _, peak = traced(graph)
    assert peak < 14 * x.shape[1]  # 8 bytes for each norm, and not 8 more for each number


def test_truncated_files(tmp_path):
    x, y = study(p=3001)
    np.save(path := tmp_path / "x.npy", x)

    def cut(*_):
        path.write_bytes(path.read_bytes()[:200_000])

    for progress in cut, None:  # while it is being read, and before
        with pytest.raises(pcs.InputError, match="truncated"):
            pcs.screen(path, y, memory=BUDGET, progress=progress)


def test_an_interrupt_leaves_no_thread_behind():
    def interrupt(*_):
        raise KeyboardInterrupt

    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        pcs.screen(*study(p=3001), memory=BUDGET, progress=interrupt)
    assert threading.active_count() == before


@pytest.mark.slow
def test_a_new_p_is_seldom_compiled_again(monkeypatch):
    def compilations_for(p):
        x, y = study(n=29, p=p)
        with compilations() as programs:
            rho = pcs.screen(x, y, shrinkage=0.5).rho
        assert_allclose(rho, reference.rho(x, y, shrinkage=0.5), atol=1e-5)
        return len(programs)

    monkeypatch.setenv("PCS_KERNELS", "jax")
    assert all(map(compilations_for, [40, 1000, 5000]))
    assert not any(map(compilations_for, [31, 257, 4097, 16_000]))


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    ("device_memory", "q", "delta"), some_slow([(80 << 30, 1, 1), (2 << 20, 5000, 3)], quick=1)
)
def test_the_gpu_plan_on_the_cpu(pretend_gpu, device_memory, q, delta):
    pretend_gpu(device_memory)
    x, y = study(p=1001, q=q)
    assert_allclose(pcs.screen(x, y, delta).rho, reference.rho(x, y, delta), atol=1e-5)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("is_resident", [False, True])
@pytest.mark.slow
def test_the_gpu_plan_with_options(pretend_gpu, is_resident):
    pretend_gpu(4 << 20)
    (x, y), covariates = study(p=1001, q=2), study(p=2, seed=1)[0]
    x = (x + 5 * covariates[:, :1] + 1e3).astype("f4")
    result = pcs.screen(jax.device_put(x) if is_resident else x, y, covariates=covariates)
    assert_allclose(result.rho, reference.rho(x, y, covariates=covariates), atol=1e-5)


@pytest.mark.parametrize("p", [1000, 70_001, 500_000, 1_000_000, 12_345_678])
@pytest.mark.parametrize("devices", [1, 4])
def test_a_gpu_pads_less_than_a_block_and_has_few_widths(p, devices):
    gpu = hardware.Hardware(tuple(range(devices)), "gpu", "jax", 2, 80 << 30, None)
    own = plan.make_plan(gpu, Source(np.broadcast_to(np.float32(0), (100, p))), 1, np.float32)
    assert p <= -(-p // own.block) * own.width < min(2 * p, p + own.width)
    assert own.width.bit_count() == 1


def test_gpu_sizes_follow_its_memory():
    source = Source(np.broadcast_to(np.int8(0), (100, 3 * 10**9)))
    gpus = [
        hardware.Hardware((0,), "gpu", "jax", 2, memory, None) for memory in (1 << 30, 80 << 30)
    ]
    small, large = (plan.make_plan(gpu, source, 50_000, np.float32) for gpu in gpus)
    assert small.tiling.tile < large.tiling.tile
    assert small.block < large.block
    assert small.tiling.tile * small.tiling.chunk * 4 + small.block * 100 < (1 << 30) / 4


@pytest.mark.parametrize(
    "kernel",
    [
        lambda kernels, b, a: kernels.gram(b),
        lambda kernels, b, a: kernels.project(b, a),
        lambda kernels, b, a: kernels.score(b, a, a[None], 3),
        lambda kernels, b, a: kernels.score(b, a, a[None], None),
    ],
)
def test_the_engine_passes_lower_for_cuda(kernel):
    kernels = passes.Passes(passes.Conversion(np.float32, True, -127), passes.Tiling(64, 32))
    block = passes.Block(np.zeros((60, 128), "i1"), np.zeros((60, 2)), np.ones(128))
    program = jax.jit(lambda block, a: kernel(kernels, block, a))
    exported = jax.export.export(program, platforms=["cuda"])(block, np.eye(59, 60))
    assert_full_precision(exported)
    assert_static_loops(exported)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_an_absent_gpu_names_the_extra():
    with pytest.raises(pcs.InputError, match="cuda13"):
        pcs.screen(*study(), device="gpu")


class Columns:
    """It can only be cut into runs of columns, which all arrive in one buffer."""

    def __init__(self, values, shape=None):
        self.shape, self.dtype, self.widest = shape or values.shape, values.dtype, 0
        self._values, self._buffer = values, values.copy()

    def __getitem__(self, index):
        rows, columns = index
        assert rows == slice(None) and isinstance(columns, slice)
        part = self._values[:, columns]
        self.widest = max(self.widest, part.shape[1])
        self._buffer[:, : part.shape[1]] = part
        return self._buffer[:, : part.shape[1]]


@pytest.mark.parametrize("options", [{}, {"rank_by": "refined", "top_k": 5, "permutations": 19}])
def test_any_object_that_can_be_sliced(options):
    x, y = reference.study(p=20_000, planted=1)
    want, store = pcs.screen(x, y, **options), Columns(x)
    got = pcs.screen(store, y, memory="4MB", **options)
    np.testing.assert_allclose(got.rho, reference.rho(x, y), atol=1e-9)
    assert got.selected.tolist() == want.selected.tolist() and store.widest < 5000


def test_an_object_whose_slices_are_masked_or_misshapen():
    x, y = reference.study()
    with pytest.warns(pcs.PCSWarning, match="missing"):
        got = pcs.screen(Columns(np.ma.masked_greater(x, 3)), y)
        want = pcs.screen(np.where(x > 3, np.nan, x), y)
    np.testing.assert_allclose(got.rho, want.rho)
    with pytest.raises(pcs.InputError, match="came back as"):
        pcs.screen(Columns(x, shape=(30, 500)), y)
