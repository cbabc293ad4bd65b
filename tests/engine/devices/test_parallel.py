import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from tests.cases import some_slow
from tests.reference import study

ROOT = Path(__file__).parents[3]
ENV = {**os.environ, "PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"}
# Gloo picks its own address, so the hosts get a network in which loopback is the only one.
ISOLATED = ["unshare", "-r", "-n", "-u", "sh", "-c"]
ISOLATED += ['hostname localhost && ip link set lo up && exec "$@"', "sh"]


@pytest.mark.parametrize(
    "check",
    some_slow(
        [
            "screening_on_devices",
            "sharded_stages",
            "embedded_kernels",
            "streams_inside_shard_map",
            "explicit_sharding",
            "devices_without_float64",
            "a_sharded_batch",
        ],
        quick=2,
    ),
)
def test_several_devices(check):
    command = [sys.executable, "-m", "tests.engine.devices.several_devices", check]
    done = subprocess.run(
        command, env={**ENV, "JAX_NUM_CPU_DEVICES": "4"}, capture_output=True, timeout=600
    )
    assert done.returncode == 0, done.stderr.decode()


@pytest.fixture
def two_hosts(tmp_path):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("needs a private network namespace, and the ip command")

    def run(x, y, *arguments):
        np.save(tmp_path / "x.npy", x)
        np.save(tmp_path / "y.npy", y)
        command = [
            *ISOLATED,
            sys.executable,
            "-m",
            "tests.engine.devices.two_hosts",
            tmp_path,
            *arguments,
        ]
        return subprocess.run(command, env=ENV, capture_output=True, text=True)

    return run


@pytest.mark.slow
def test_two_hosts_give_the_answer_of_one(two_hosts, tmp_path):
    x, y = study(p=3001, q=3, planted=2)
    x[3, 2000] = np.nan
    done = two_hosts(x, y, "whole", "--top-k=30", "--rank-by=refined", "--permutations=19")
    assert "exit codes 0 0" in done.stdout, done.stderr
    assert "on each of 2 hosts" in done.stdout
    with pytest.warns(pcs.PCSWarning):
        want = pcs.screen(x, y, top_k=30, rank_by="refined", permutations=19).to_frame()
    got = pd.read_csv(tmp_path / "out0.csv")
    assert_allclose(
        *(table.drop(columns="pvalue_of").astype(float) for table in (got, want)), atol=1e-5
    )
    assert not (tmp_path / "out1.csv").exists()


@pytest.mark.slow
def test_two_hosts_find_the_leads_of_one(two_hosts, tmp_path):
    """One window lies on each host, and one on both."""
    x, y = study(p=3001, q=3, planted=1)
    places = {"response": [100, 1500, 2900], "variable": range(1, 3002)}
    files = {f"{kind}_positions": tmp_path / f"{kind}.csv" for kind in places}
    for positions, file in zip(places.values(), files.values(), strict=True):
        pd.DataFrame({"chr": 1, "pos": positions}).rename_axis("id").to_csv(file)
    flags = [f"--{kind}-positions={kind}.csv" for kind in places]
    done = two_hosts(x, y, "leads", "--window=300", "--permutations=100", *flags)
    assert "exit codes 0 0" in done.stdout, done.stderr
    want = pcs.leads(x, y, 300, 100, **files)
    assert_allclose(pd.read_csv(tmp_path / "out0.csv"), want.astype(float), rtol=1e-4)


@pytest.mark.slow
def test_a_dead_host_fails_the_other(two_hosts, tmp_path):
    done = two_hosts(*study(p=3001), "death")
    assert "exit codes 1 -9" in done.stdout, done.stderr
    assert "another host was lost" in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["x.npy", "y.npy"]


@pytest.mark.slow
def test_sigterm_stops_a_host_cleanly(two_hosts):
    done = two_hosts(*study(p=3001), "sigterm")
    assert "exit codes 1 130" in done.stdout, done.stderr
    assert "Interrupted" in done.stderr


@pytest.mark.slow
def test_slurm_tasks_wait_for_one_that_loads_slowly(two_hosts, tmp_path):
    done = two_hosts(*study(p=3001, planted=1), "slow loading")
    assert "exit codes 0 0" in done.stdout, done.stderr
    assert list(pd.read_csv(tmp_path / "out0.csv")["variable"]) == [0]


@pytest.mark.slow
def test_the_tasks_of_open_mpi_5_find_each_other(two_hosts, tmp_path):
    done = two_hosts(*study(p=3001, planted=1), "open mpi 5")
    assert "exit codes 0 0" in done.stdout and "on each of 2 hosts" in done.stdout, done.stderr
    assert list(pd.read_csv(tmp_path / "out0.csv")["variable"]) == [0]


@pytest.mark.slow
def test_an_array_that_is_sharded_over_hosts(two_hosts, tmp_path):
    x, y = study(p=3000)
    done = two_hosts(x.astype("f4"), y, "sharded")
    assert "exit codes 0 0" in done.stdout, done.stderr
    want = pcs.screen(x.astype("f4"), y, top_k=30).to_frame().astype(float)
    for host in 0, 1:
        assert_allclose(pd.read_csv(tmp_path / f"out{host}.csv"), want, atol=1e-9)


@pytest.mark.slow
def test_bench_streams_over_all_the_hosts(two_hosts, tmp_path):
    done = two_hosts(
        *study(), "bench", "--n=30", "--p=600000", "--q=2", "--repeats=1", "--tolerance=99"
    )
    assert "exit codes 0 0" in done.stdout, done.stderr
    figures = json.loads((tmp_path / "out0.json").read_text())
    assert figures["streamed"] and figures["correct"] and figures["planted_selected"] == 2
    assert len(figures["devices"]) > 1 and "of host 1" in figures["devices"][-1]["name"]
    assert done.stdout.count("PASSED") == 1 and not (tmp_path / "out1.json").exists()


@pytest.mark.parametrize(
    ("platforms", "cause"), [("cuda", "JAX_PLATFORMS=cuda: "), ("abacus", "backend 'abacus'")]
)
@pytest.mark.slow
def test_devices_that_do_not_start(platforms, cause):
    command = [sys.executable, "-m", "pcs_jax", "screen", "spectra.csv", "glucose.csv"]
    env = {**ENV, "JAX_PLATFORMS": platforms, "CUDA_VISIBLE_DEVICES": ""}
    folder = ROOT / "examples/glucose_ftir"
    done = subprocess.run(command, env=env, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr
