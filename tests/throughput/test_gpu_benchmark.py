"""`python -m benchmarks.gpu measure --write`, rehearsed in a copy of the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
REHEARSAL = """
[measure]
minutes = 9
tests = ["tests/engine/devices/test_gpu.py", "-k", "rehearsal and {test}"]
workers = 1
bench = "--device {device} -n 20 -p 2000,4000 --repeats 1 --peers --seconds 0.2 --tolerance 1000"
"""


def measure(folder, device, test):
    for name in "benchmarks", "docs", "tests":
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", folder)
    (folder / "c.toml").write_text(REHEARSAL.format(device=device, test=test))
    command = [sys.executable, "-m", "benchmarks.gpu", "measure", "--write", "--config", "c.toml"]
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"
    environment = os.environ | {"XLA_FLAGS": flags, "PYTEST_ADDOPTS": ""}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    return done, (folder / "docs" / "nodes.md").read_text()


@pytest.mark.slow
def test_it_fills_the_manual(tmp_path):
    done, page = measure(tmp_path, "cpu", "edges")
    assert done.returncode == 0, done.stdout + done.stderr
    tables = dict(re.findall(r"(?s)<!-- (\w+) -->\n(.*?)<!-- end -->", page))
    assert "| passed | passed |" in tables["measure"] and "| cpu |" in tables["measure"]
    assert tables["gpu_kernels"].count("float32") == 2 and "jax.numpy" in tables["gpu_peers"]
    assert "images/gpu.png" in tables["gpu_chart"] and (tmp_path / "docs/images/gpu.png").exists()
    assert not any("Nothing has been measured" in table for table in tables.values())


@pytest.mark.slow
def test_without_a_gpu_it_writes_nothing(tmp_path):
    done, page = measure(tmp_path, "gpu", "no_test")
    assert done.returncode and "could not start the GPU" in done.stderr
    assert page == (ROOT / "docs" / "nodes.md").read_text()
