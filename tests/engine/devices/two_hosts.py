"""Run by test_parallel.py in a network namespace that has only loopback."""

import os
import subprocess
import sys
from pathlib import Path

from tests.engine.devices.mpirun import under_open_mpi_5

folder, scenario, *options = sys.argv[1:]
HOST = """
import os, signal, sys, time
import jax, numpy as np
import pcs_jax as pcs
from pcs_jax.cli import main
from pcs_jax.io.formats.arrays import NpyFile
from pcs_jax.core.engine.engine import Engine
from pcs_jax.analysis import state
from pcs_jax.screening import result

scenario, host = os.environ["SCENARIO"], int(os.environ["HOST"])
if host == 1:  # it fails if it touches the first half of X
    read = NpyFile.__getitem__
    def own_half(file, at):
        return os._exit(99) if at[1].start < 1500 < file.shape[1] else read(file, at)
    NpyFile.__getitem__ = own_half
if scenario == "death" and host == 1:
    Engine.score = lambda *_: os.kill(os.getpid(), 9)
if scenario == "sigterm" and host == 1:
    Engine.score = lambda *_: (os.kill(os.getpid(), signal.SIGTERM), time.sleep(20))
if scenario == "slow loading" and host == 1:
    load = state.load_study
    state.load_study = lambda *args, **options: time.sleep(35) or load(*args, **options)
if scenario == "whole":  # the run must be over before host 0 writes, however long that takes
    save = result.ScreenResult.save
    joined = jax.distributed.is_initialized
    result.ScreenResult.save = lambda *a, **k: os._exit(98) if joined() else save(*a, **k)
if scenario == "sharded":
    address = "127.0.0.1:23456"
    jax.distributed.initialize(address, 2, host, coordinator_bind_address=address)
    x, y = np.load("x.npy"), np.load("y.npy")
    sharding = jax.NamedSharding(jax.make_mesh((3,), ("v",)), jax.P(None, "v"))
    sharded = jax.make_array_from_callback(x.shape, sharding, lambda index: x[index])
    pcs.screen(sharded, y, top_k=30).save(f"out{host}.csv")
    sys.exit()
main()
"""


def start(host):
    command = "leads" if scenario == "leads" else "screen"
    arguments = [command, "x.npy", "y.npy", "-o", f"{folder}/out{host}.csv", *options]
    if scenario == "bench":
        arguments = ["bench", f"--json=out{host}.json", *options]
    # The hosts have one device and two.
    env = {
        **os.environ,
        "SCENARIO": scenario,
        "HOST": str(host),
        "JAX_NUM_CPU_DEVICES": str(1 + host),
    }
    if scenario == "slow loading":  # as srun would start them
        arguments.append("--distributed")
        env |= {
            "SLURM_JOB_ID": "7",
            "SLURM_STEP_NODELIST": "localhost",
            "SLURM_NTASKS": "2",
            "SLURM_STEP_TASKS_PER_NODE": "2",
            "SLURM_PROCID": str(host),
            "SLURM_LOCALID": str(host),
            "JAX_COORDINATOR_BIND_ADDRESS": "127.0.0.1:23456",
            "JAX_COORDINATOR_PORT": "23456",
        }
    elif scenario == "open mpi 5":  # as its mpirun would
        arguments.append("--distributed")
        env |= under_open_mpi_5(rank=host, size=2)
    else:
        arguments += ["--coordinator", "127.0.0.1:23456", "--hosts", "2", "--host-id", str(host)]
    return subprocess.Popen([sys.executable, "-c", HOST, *arguments], cwd=Path(folder), env=env)


hosts = [start(0), start(1)]
try:
    print("exit codes", *(host.wait(150) for host in hosts))
finally:
    for host in hosts:
        host.kill()
