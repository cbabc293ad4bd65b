"""The package and its tests, on a node that lacks packages and on each platform."""

import gzip
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

from tests.optional import PACKAGES
from tests.reference import study

ROOT = Path(__file__).parents[1]
WITHOUT = """
import runpy
from importlib.machinery import PathFinder

find = PathFinder.find_spec
PathFinder.find_spec = classmethod(
    lambda _, name, *where: None if name in {packages} else find(name, *where)
)
runpy.run_module({module!r}, run_name="__main__")
"""


def run_without(packages, module, *arguments):
    """Run a module as a program, in a Python that can find none of these packages."""
    script = WITHOUT.format(packages=sorted(packages), module=module)
    command = [sys.executable, "-c", script, *map(str, arguments)]
    no_plugins = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_ADDOPTS": ""}
    environment = os.environ | {"JAX_PLATFORMS": "cpu"} | no_plugins
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


def test_the_first_example_runs_on_a_bare_node():
    readme = (ROOT / "README.md").read_text()
    arguments = re.search(r"venv/bin/pcs (screen .*)", readme)[1].split()
    done = run_without(PACKAGES | {"matplotlib", "sklearn"}, "pcs_jax", *arguments)
    assert done.stdout.startswith("Found 9 independent signals"), done.stderr


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, (x, y) = tmp_path_factory.mktemp("study"), study()
    np.save(folder / "x.npy", x), np.save(folder / "y.npy", y)
    top = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
    lines = [["##fileformat=VCFv4.2"], [*top, *(f"s{i}" for i in range(30))]]
    for j, calls in enumerate(np.where(x.T[:40] > 0, "0/1", "0/0")):
        lines.append(["1", str(j + 1), f"rs{j}", "A", "C", ".", ".", ".", "GT", *calls])
    text = "".join("\t".join(line) + "\n" for line in lines).encode()
    (folder / "x.vcf").write_bytes(text)
    (folder / "x.vcf.gz").write_bytes(gzip.compress(text))
    (folder / "x.h5").touch()
    return folder


@pytest.mark.parametrize("line", ["x.vcf y.npy", "x.npy y.npy --search faiss"])
def test_a_job_imports_only_what_it_uses(files, line):
    x, y, *flags = line.split()
    done = run_without(PACKAGES, "pcs_jax", "screen", files / x, files / y, *flags)
    assert done.returncode == 0 and "Screened" in done.stdout, done.stderr


@pytest.mark.parametrize(
    ("missing", "line", "package"),
    [
        ("zlib_ng", "screen {0}/x.vcf.gz {0}/y.npy", "zlib-ng"),
        ("h5py", "screen {0}/x.h5 {0}/y.npy", "h5py"),
        ("faiss", "screen {0}/x.npy {0}/y.npy --search faiss --faiss-index Flat", "faiss-cpu"),
        ("matplotlib", "screen {0}/x.npy {0}/y.npy --report {0}/r.html", "matplotlib"),
        ("typer", "--help", "typer"),
    ],
)
def test_a_missing_package_gives_one_line_that_names_it(files, missing, line, package):
    done = run_without([missing], "pcs_jax", *line.format(files).split())
    assert done.returncode
    assert re.fullmatch(
        rf"Error: .* not installed\. Run: pip install '?{package}\S*\n", done.stderr
    )


def test_the_tests_run_on_a_bare_node():
    """Every file is collected, and then the GPU tests find that there is no GPU."""
    quietly = "-q", "-p", "no:cacheprovider"
    done = run_without(PACKAGES, "pytest", *quietly, "-m", "gpu")
    assert re.search(r"(?m)^\d+ skipped, \d+ deselected", done.stdout), done.stdout
    assert done.returncode == 0
    gpu_tests = "tests/engine/devices/test_gpu.py"
    done = run_without(PACKAGES, "pytest", *quietly, "-m", "gpu", "--require-gpu", gpu_tests)
    assert done.returncode == 1 and "there is no GPU" in done.stdout
    done = run_without(PACKAGES, "pytest", *quietly, "-rs", "tests/stats/test_beta.py")
    assert done.returncode == 0 and "mpmath is not installed" in done.stdout


@pytest.mark.parametrize(
    ("version", "has_wheel"),
    [
        ("Darwin Kernel Version 21.6.0: Mon Aug 22 20:20:05 PDT 2022; root:xnu-8020", False),
        ("Darwin Kernel Version 23.6.0: Mon Jul 29 21:14:30 PDT 2024; root:xnu-10063", False),
        ("Darwin Kernel Version 24.0.0: Tue Sep 24 23:39:07 PDT 2024; root:xnu-11215", True),
        ("#23~22.04.1-Ubuntu SMP PREEMPT_DYNAMIC Mon Jul 22 2024", True),
        ("10.0.22631", True),
    ],
)
def test_faiss_is_required_wherever_it_has_a_wheel(version, has_wheel):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    [faiss] = (Requirement(line) for line in declared if line.startswith("faiss"))
    assert faiss.marker.evaluate({"platform_version": version}) == has_wheel
