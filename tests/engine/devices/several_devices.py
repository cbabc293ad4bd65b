"""Run by test_parallel.py in a process that has four CPU devices."""

import os
import re
import sys
import tempfile
import warnings
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

import jax
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import pcs_jax as pcs
from benchmarks import hlo
from benchmarks.host_share import counted
from pcs_jax import stages
from pcs_jax.core.engine import hardware
from pcs_jax.core.engine.devices import passes, transfers
from pcs_jax.core.engine.devices.passes import DevicePasses
from tests import reference
from tests.reference import study


def assert_only_g_crosses(program, n=30):
    """`scores` may sum G in two types. One device's part of X is larger than both."""
    assert 4 * n * n <= hlo.Module(program.as_text()).exchanged_bytes() < 20 * n * n


def embedded_kernels():
    x, y = study(p=1200, q=3)
    x = x.astype("f4")
    for kind in AxisType.Auto, AxisType.Explicit:
        mesh = jax.make_mesh((3,), ("variables",), axis_types=(kind,))
        sharded = jax.device_put(x, jax.NamedSharding(mesh, P(None, "variables")))
        program = jax.jit(pcs.scores).lower(sharded, y).compile()
        assert_only_g_crosses(program)
        for _ in range(20):  # the devices call the native kernels at the same time
            rho = program(sharded, y).rho
            assert_allclose(rho, reference.rho(x, y), atol=1e-5)
        assert rho.addressable_shards[0].data.shape == (400,)
        assert_allclose(pcs.screen(sharded, y).rho, reference.rho(x, y), atol=1e-9)

    assert_allclose(pcs.h_matrix(sharded, y), reference.h_matrix(x, y), atol=1e-5)
    manual = jax.shard_map(
        lambda x: pcs.scores(x, y, 2, axis_name="variables").rho,
        mesh=mesh,
        in_specs=P(None, "variables"),
        out_specs=P("variables"),
    )
    assert_allclose(jax.jit(manual)(sharded), reference.rho(x, y, 2), atol=1e-5)
    assert np.isfinite(jax.jit(jax.grad(lambda x: pcs.scores(x, y).weight.max()))(sharded)).all()


def sharded_stages():
    x, y = study(p=1200, q=3)
    x, keep, c = x.astype("f4"), np.arange(30) > 3, y[:, 2]
    y, gamma = y[:, :2].astype("f4"), np.ones(1200, "f4")
    want = reference.rho(x[keep], y[keep], covariates=c[keep])

    def staged(x, combine=lambda gram: gram, gamma=None):
        design = stages.design(30, keep, c)
        return stages.score(stages.whiten(design, combine(stages.gram(design, x, gamma))), x, y)

    for kind in AxisType.Auto, AxisType.Explicit:
        mesh = jax.make_mesh((3,), ("variables",), axis_types=(kind,))
        sharded = jax.device_put(x, jax.NamedSharding(mesh, P(None, "variables")))
        program = jax.jit(partial(staged, gamma=gamma)).lower(sharded).compile()
        assert_only_g_crosses(program)
        assert_allclose(program(sharded), want, atol=1e-5)
        assert_allclose(staged(sharded), want, atol=1e-5)
        assert_allclose(pcs.scores(sharded, y, weights=keep, covariates=c).rho, want, atol=1e-5)
        assert_allclose(pcs.u_scores(sharded), reference.u_scores(x), atol=1e-5)
        refined = jax.jit(lambda x: stages.refine(stages.design(30), x, y))(sharded)
        assert_allclose(refined, reference.refine(x, y), rtol=1e-3, atol=1e-4)

    manual = partial(
        jax.shard_map, mesh=mesh, in_specs=P(None, "variables"), out_specs=P("variables")
    )
    summed = manual(partial(staged, combine=partial(jax.lax.psum, axis_name="variables")))
    assert_allclose(jax.jit(summed)(sharded), want, atol=1e-5)
    slopes = jax.jit(jax.grad(lambda x: summed(x).sum()))(sharded)
    assert_allclose(slopes, jax.jit(jax.grad(lambda x: staged(x).sum()))(x), atol=1e-4)

    def own_best(x):  # of each device's variables as a study of their own
        return stages.scan(
            stages.design(30), lambda i: x.reshape(30, 2, -1)[:, i], 2, y, 1, axis_name=()
        ).rho

    want = [reference.rho(part, y).max() for part in np.hsplit(x, 3)]
    assert_allclose(jax.jit(manual(own_best))(sharded), want, atol=1e-5)


def streams_inside_shard_map():
    x, y = (array.astype("f4") for array in study(p=1200, q=2))
    x[:, 1199] -= 2 * y[:, 1]
    mesh, design = jax.make_mesh((4,), ("v",), axis_types=(AxisType.Auto,)), stages.design(30)
    h = reference.h_matrix(x, y)
    best = np.argsort(-np.abs(h).max(1))[:10]

    def mapped(function, *out):
        return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=P(None, "v"), out_specs=P(*out)))

    def scan(mine, **options):
        def block(i):
            return jax.lax.dynamic_slice_in_dim(mine, 128 * i, 128, axis=1)

        return stages.scan(design, block, 3, y, 10, size=300, **options)

    top = mapped(partial(scan, axis_name="v"))(x)
    assert (top.index.tolist(), top.count) == (best.tolist(), 1200)
    assert_allclose(top.h, h[best, top.response], atol=1e-5)
    refined = mapped(lambda x: stages.refine(design, x, y, axis_name="v"), "v")(x)
    assert_allclose(refined, reference.refine(x, y), rtol=1e-3, atol=1e-4)

    for unnamed in (
        scan,
        lambda x: stages.refine(design, x, y),
        lambda x: stages.forward(design, x, y, 2),
        lambda x: pcs.scores(x, y),
        lambda x: pcs.h_matrix(x, y),
    ):
        with pytest.raises(pcs.InputError, match="x varies over the mesh axis 'v'"):
            mapped(unnamed, "v")(x)
    own = mapped(lambda x: pcs.scores(x, x[:, 0] + x[:, 1]).rho, "v")(x)  # a study on each device
    assert_allclose(own[:300], reference.rho(x[:, :300], x[:, :1] + x[:, 1:2]), atol=1e-5)


def explicit_sharding():
    x, y = (array.astype("f4") for array in study(p=1200, q=2))
    mesh, design, rho = jax.make_mesh((2, 2), ("a", "b")), stages.design(30), reference.rho(x, y)
    gamma, best = np.linspace(0.5, 2, 1200), np.argsort(-rho)[:10].tolist()

    def put(values, *axes):
        return jax.device_put(values, jax.NamedSharding(mesh, P(None, *axes)))

    blocks = put(x.reshape(30, 3, 5, 80), None, None, ("a", "b"))
    top = stages.scan(design, lambda i: blocks[:, i], 3, y, 10)
    assert top.index.tolist() == best
    assert_allclose(stages.h(top.whitener, blocks, y), reference.h_matrix(x, y), atol=1e-5)

    leaves = [x[:, :99], put(x[:, 99:399], "a"), put(x[:, 399:1199].reshape(30, 10, 80), "a", "b")]
    leaves.append(put(x[:, 1199:]))

    def staged(x, gamma=None):
        return stages.score(stages.whiten(design, stages.gram(design, x, gamma)), x, y)

    assert_allclose(jax.jit(staged)(leaves), rho, atol=1e-5)
    assert_allclose(staged(blocks, gamma), staged(x, gamma), atol=1e-5)
    assert_only_g_crosses(jax.jit(partial(stages.gram, design)).lower(blocks).compile())
    with jax.set_mesh(mesh):
        top = jax.jit(lambda leaves: stages.scan(design, lambda _: leaves, 1, y, 10))(leaves)
    assert top.index.tolist() == best
    picks = (stages.forward(design, given, y, 3).index.tolist() for given in (blocks, x))
    assert next(picks) == next(picks)
    assert_allclose(
        stages.refine(design, leaves[1:3], y), reference.refine(x[:, 99:1199], y), 1e-3, 1e-4
    )

    sharded = put(x, "a")
    pcs.scores(sharded, y)
    with counted() as seen:
        assert_allclose(pcs.scores(sharded, y).rho, rho, atol=1e-5)
        staged(blocks, gamma)
        stages.scan(design, lambda i: blocks[:, i], 3, y, 10)
    assert not seen.compilations


def devices_without_float64():
    """Device 1 plays a TPU, and no program for it may hold a 64-bit type."""
    tpu, runs = jax.devices()[1], []

    def has_float64(device):
        return device != tpu

    def checked(*arguments, real=passes.program):
        if arguments[2].x.device == tpu:
            runs.append(arguments[0])
            assert not re.search("[fi]64>", real.lower(*arguments).as_text())
        return real(*arguments)

    def find(device=None, memory=None, devices=(), real=hardware.find_hardware):
        if device == "cpu":
            return real(device, memory, jax.devices()[:1])
        return hardware.Hardware((tpu,), "tpu", "jax", 2, None, memory)

    x, y = study(n=120, p=16_384, planted=1)
    x, c = x.astype("f4"), x[:, 9001]
    close, explained = x.copy(), x.copy()
    close[1] = x[0] + 1e-3 * x[1]
    explained[:, 9001] += 1e-3 * x[:, 5]
    cases = [
        (x, None, "tpu"),
        (explained, c, "tpu"),  # but for one block
        (x[:, :300], None, "cpu"),
        (close, None, "cpu"),
        (x.astype("f8"), None, "cpu"),
    ]
    warnings.simplefilter("ignore", pcs.PCSWarning)
    wanted = [pcs.screen(given, y, covariates=covariates).rho for given, covariates, _ in cases]
    with ExitStack() as patches:
        for module in hardware, passes, transfers:
            patches.enter_context(mock.patch.object(module, "has_float64", has_float64))
        patches.enter_context(mock.patch.object(hardware, "find_hardware", find))
        patches.enter_context(mock.patch.object(passes, "program", checked))
        for kernels, is_resident in ("", True), ("jax", False):
            os.environ["PCS_KERNELS"] = kernels
            for (given, covariates, where), want in zip(cases, wanted, strict=True):
                if is_resident and given.dtype == "f4":
                    given = jax.device_put(given, tpu)
                result = pcs.screen(given, y, covariates=covariates)
                assert_allclose(result.rho, want, atol=1e-5)
                assert result.device.startswith(where), (result.device, where)
    assert runs


def a_sharded_batch():
    """On two cores, four devices hold all of XLA's threads."""
    studies = [study(p=1200, seed=seed) for seed in range(4)]
    x, y = np.stack([own for own, _ in studies]).astype("f4"), studies[0][1]
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Auto,))
    sharded = jax.device_put(x, jax.NamedSharding(mesh, P("batch")))
    rho = jax.jit(jax.vmap(lambda x: pcs.scores(x, y).rho))(sharded)
    assert_allclose(rho, [reference.rho(own, y) for own in x], atol=1e-5)
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: pcs.scores(x, y).rho.sum())))
    assert_allclose(slopes(sharded), slopes(x), atol=1e-4)


@contextmanager
def traffic():
    """Counts the bytes that go `up` to the devices and come `down`, and each device's kernels."""
    events = []

    def tallied(name, function, crosses):
        def call(values, *args, **options):
            leaves = [leaf for leaf in jax.tree.leaves(values) if crosses(leaf)]
            events.append((name, sum(getattr(leaf, "nbytes", 0) for leaf in leaves)))
            return function(values, *args, **options)

        return call

    def on_device(value):
        return isinstance(value, jax.Array)

    def run(self, *args, real=DevicePasses._call, **static):
        events.append((self.device, 1))
        return real(self, *args, **static)

    counts = Counter()
    # Any transfer that is not a call of device_put is an error.
    jax.config.update("jax_transfer_guard_host_to_device", "disallow")
    with (
        mock.patch("jax.device_put", tallied("up", jax.device_put, lambda v: not on_device(v))),
        mock.patch("jax.device_get", tallied("down", jax.device_get, on_device)),
        mock.patch("numpy.asanyarray", tallied("down", np.asanyarray, on_device)),
        mock.patch.object(DevicePasses, "_call", run),
    ):
        yield counts
    jax.config.update("jax_transfer_guard_host_to_device", "allow")
    for name, size in events:
        counts[name] += size


def screening_on_devices():
    os.environ["PCS_KERNELS"] = "jax"
    x, y = study(n=120, p=16_384, planted=1)
    x, everywhere = x.astype("f4"), set(jax.devices())
    want = reference.rho(x, y)
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    for spec in P(None, ("a", "b")), P(None, "a"), P("a", "b"), P(("a", "b")), P():
        sharded = jax.device_put(x, jax.NamedSharding(mesh, spec))
        with traffic() as counts:
            result = pcs.screen(sharded, y)
        assert_allclose(result.rho, want, atol=1e-5)
        assert counts["up"] + counts["down"] < 0.25 * x.nbytes, (spec, counts)
        assert everywhere <= set(counts)
        assert "4 x cpu" in str(result)

    alone = jax.device_put(x.T, jax.devices()[2])
    with traffic() as counts:
        result = pcs.screen(alone, y, samples_in="columns")
    assert_allclose(result.rho, want, atol=1e-5)
    assert counts["down"] < 0.1 * x.nbytes
    assert everywhere & set(counts) == {jax.devices()[2]}

    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/x.npy", x)
        for source in x, path:
            with traffic() as counts:
                result = pcs.screen(source, y, permutations=19)
            assert_allclose(result.rho, want, atol=1e-5)
            assert x.nbytes <= counts["up"] < 1.2 * x.nbytes, counts
            assert everywhere <= set(counts)
        with traffic() as counts:  # too large to stay, so once for each pass
            result = pcs.screen(path, y, memory="12MB")
        assert_allclose(result.rho, want, atol=1e-5)
        assert 2 * x.nbytes <= counts["up"] < 3 * x.nbytes, counts
        assert everywhere <= set(counts)

    # Each of refinement's 80 passes sends its small matrices and weights, and never X.
    x, y = study(n=40, p=65_536, planted=1)
    with traffic() as counts:
        result = pcs.screen(x, y, top_k=1, rank_by="refined")
    assert list(result.selected) == [0]
    assert counts["up"] < 3 * x.nbytes, counts

    with traffic() as counts:
        pcs.screen(*study(p=300))
    assert everywhere <= set(counts)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
