"""Run by test_parallel.py in a process that has four CPU devices."""

import os

import jax
import numpy as np
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import pcs_jax as pcs
from pcs_jax.engine import devices
from tests import reference
from tests.reference import study

x, y = study(p=3001, q=3)
used, staged = set(), devices.DevicePasses._staged
devices.DevicePasses._staged = lambda self, values: used.add(self.device) or staged(self, values)
os.environ["PCS_KERNELS"] = "jax"
result = pcs.screen(x, y, memory="1MB")
assert_allclose(result.rho, reference.rho(x, y), atol=1e-9)
assert len(used) == 4
assert "4 x cpu" in str(result)
del os.environ["PCS_KERNELS"]

x = x[:, :1200].astype("f4")
for kind in AxisType.Auto, AxisType.Explicit:
    mesh = jax.make_mesh((3,), ("variables",), axis_types=(kind,))
    sharded = jax.device_put(x, jax.NamedSharding(mesh, P(None, "variables")))
    program = jax.jit(pcs.scores).lower(sharded, y).compile()
    assert "all-reduce" in program.as_text()
    assert "all-gather" not in program.as_text()
    for _ in range(20):  # the devices call the native kernels at the same time
        rho = program(sharded, y).rho
        assert_allclose(rho, reference.rho(x, y), atol=1e-5)
    assert rho.addressable_shards[0].data.shape == (400,)

assert_allclose(pcs.h_matrix(sharded, y), reference.h_matrix(x, y), atol=1e-5)
manual = jax.shard_map(
    lambda x: pcs.scores(x, y, 2, axis_name="variables").rho,
    mesh=mesh,
    in_specs=P(None, "variables"),
    out_specs=P("variables"),
)
assert_allclose(jax.jit(manual)(sharded), reference.rho(x, y, 2), atol=1e-5)
assert np.isfinite(jax.jit(jax.grad(lambda x: pcs.scores(x, y).weight.max()))(sharded)).all()
