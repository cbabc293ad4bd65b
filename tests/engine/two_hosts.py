"""Run by test_parallel.py in a network namespace that has only loopback."""

import subprocess
import sys
from pathlib import Path

folder, scenario, *options = sys.argv[1:]
# Host 1 fails if it touches the first half of X, and in one scenario dies in the second pass.
HOST_1 = f"""
import os, sys
from pcs_jax.cli import main
from pcs_jax.data.formats.arrays import NpyFile
from pcs_jax.engine.core import Engine
read = NpyFile.__getitem__
NpyFile.__getitem__ = lambda f, at: os._exit(99) if at[1].start < 1500 < f.shape[1] else read(f, at)
if {scenario!r} == "death":
    Engine.score = lambda *_: os.kill(os.getpid(), 9)
main()
"""
hosts = [
    subprocess.Popen(
        [sys.executable, *program, "screen", "x.npy", "y.npy", "-o", f"{folder}/out{i}.csv",
         "--coordinator", "127.0.0.1:23456", "--hosts", "2", "--host-id", str(i), *options],
        cwd=Path(folder),
    )
    for i, program in enumerate([["-m", "pcs_jax"], ["-c", HOST_1]])
]  # fmt: skip
try:
    print("exit codes", *(host.wait(120) for host in hosts))
finally:
    for host in hosts:
        host.kill()
