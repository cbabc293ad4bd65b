"""A command fails before its work where it can, says why, and keeps what it had finished."""

import os
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pcs_jax as pcs
from tests.cli.test_commands import ROOT, run
from tests.reference import study

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc, /dev and ulimit")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, y = study(q=2, planted=1)
    np.save("x.npy", x), np.save("y.npy", y)


def process(line, before="", **streams):
    command = f"{before} exec {shlex.quote(sys.executable)} -m pcs_jax {line}"
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run(
        command, shell=True, stderr=subprocess.PIPE, text=True, env=env, **streams
    )


@linux_only
def test_a_config_from_a_pipe_is_checked_and_used():
    done = process("screen x.npy y.npy --config /dev/stdin", input="topk = 3")
    assert done.returncode == 2 and "Did you mean 'top_k'" in done.stderr
    config = "top_k = 3\ny = 'y.npy'\noutput = 't.csv'\nequal_var = 'False'"
    done = process("screen x.npy --config /dev/stdin", input=config, stdout=subprocess.PIPE)
    assert "Weighted each sample" in done.stdout and len(pd.read_csv("t.csv")) == 3


def test_a_config_may_list_files_and_values():
    np.save("more.npy", np.load("x.npy")[:, :9] ** 2)
    Path("c.toml").write_text("x = ['x.npy', 'more.npy']\ny = 'y.npy'\nmissing_code = [-9, 'NA']")
    assert "Screened 409 variables" in run("screen --config c.toml --top-k 3.0")


@pytest.mark.parametrize("command", ["screen", "leads"])
def test_too_many_edges_cost_nothing_else(command):
    line = f"{command} x.npy y.npy -o t.csv --report r.html --edges e.csv --edge-threshold 0"
    shown = run(f"{line} --max-edges 9", 2)
    assert "more than 9 edges" in shown and "Screened 400 variables" in shown
    assert pd.read_csv("t.csv")["variable"][0] == 0
    assert Path("r.html").exists() and not Path("e.csv").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("screen absent.npy --edges e.csv --edge-threshold 1.5", "--edge-threshold must be"),
        ("leads absent.npy --edges e.csv --edge-threshold nan", "--edge-threshold must be"),
        ("screen absent.npy --edges e.csv --max-edges 0", "max_edges must be"),
        ("screen absent.npy --edges e.doc", "format of e.doc"),
        ("evaluate absent.npy --stability s.doc", "format of s.doc"),
        ("predict absent.json absent.npy -o p.doc", "format of p.doc"),
        (f"screen absent.npy -o {'t' * 300}.csv", "Cannot write"),
        ("bench --config c.toml --json c.toml", "already an input"),
        ("fit p.csv absent.npy y.npy --groups x.npy -o x.npy", "already an input"),
        *(
            pytest.param(line, "Cannot write /proc/", marks=linux_only)
            for line in (
                "screen absent.npy -o /proc/t.csv",
                "leads absent.npy --report /proc/r.html",
                "evaluate absent.npy --panel /proc/p.csv",
                "fit absent.csv absent.npy -o /proc/m.json",
            )
        ),
    ],
)
def test_what_can_be_checked_is_checked_before_any_input_is_read(line, message):
    Path("c.toml").write_text("seed = 1")
    assert message in run(line, 2)
    assert sorted(os.listdir()) == ["c.toml", "x.npy", "y.npy"]


@linux_only
def test_output_that_cannot_be_written_is_a_plain_failure():
    plan = "plan -p 1e4 -k 10 -t 500 --budget 2e6"
    with open("/dev/full", "w") as full:
        done = process(plan, stdout=full)
    assert (done.returncode, done.stderr) == (1, "Error: No space left on device\n")
    with subprocess.Popen(["true"], stdin=subprocess.PIPE) as reader:
        reader.wait()
        done = process(plan, stdout=reader.stdin)
    assert (done.returncode, done.stderr) == (1, "")


@linux_only
@pytest.mark.slow
def test_a_npy_file_larger_than_the_address_space():
    if pcs.screen("x.npy", "y.npy").kernels == "jax":
        pytest.skip("JAX reserves more than that")
    x, y = study(n=400, planted=1)
    wide = np.lib.format.open_memmap("wide.npy", "w+", "f8", (400, 1_000_000), fortran_order=True)
    wide[:, :400] = x  # the rest is a hole in the file
    np.save("y.npy", y), wide.flush()
    limit = "ulimit -v 2000000; OMP_NUM_THREADS=2"
    done = process("screen wide.npy y.npy --shrinkage 1 --device cpu -o t.csv", f"{limit} ")
    assert done.returncode == 0, done.stderr
    assert list(pd.read_csv("t.csv")["variable"]) == [0]


@pytest.mark.parametrize("suffix", ["npy", "npz"])
def test_any_damage_to_a_header_is_an_input_error(suffix):
    whole, rng = Path("x.npy").read_bytes(), np.random.default_rng(0)
    spoilt = [whole[:cut] for cut in (0, 5, 9, 60, 500)]
    for old, new in [(b"}", b" "), (b"(30", b"((3"), (b"(30", b"(-3"), (b"'<f8'", b"[[8]]")]:
        spoilt.append(whole.replace(old, new, 1))
    spoilt += [whole[:i] + b"\xff" + whole[i + 1 :] for i in rng.integers(70, size=20)]
    for content in spoilt:
        if suffix == "npy":
            Path("bad.npy").write_bytes(content)
        else:
            with zipfile.ZipFile("bad.npz", "w") as archive:
                archive.writestr("x.npy", content)
        with pytest.raises(pcs.InputError, match=f"bad.{suffix}"):
            pcs.screen(f"bad.{suffix}", "y.npy")
