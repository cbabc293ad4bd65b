"""`pcs bench`, on a healthy node and with faults injected."""

import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import pcs_jax as pcs
from pcs_jax.cli import app
from pcs_jax.throughput import calls, kernels, machine, measure, peers, studies, tuning, verdict
from tests import reference

ROOT = Path(__file__).parents[2]
SMALL = "-n 30 -p 2000 --repeats 3"


def bench(flags, code=0):
    """What it printed, and the figures that it saved."""
    result = CliRunner().invoke(app, f"bench {flags} --json b.json", catch_exceptions=False)
    assert result.exit_code == code, result.output
    if code == 2:
        return result.output, None
    assert result.stdout.splitlines()[-1].startswith("FAILED" if code else "PASSED")
    figures = json.loads(Path("b.json").read_text(), parse_constant=pytest.fail)
    assert figures["finished"] and figures["passed"] == (code == 0)
    return result.output, figures


@pytest.fixture(autouse=True)
def quick(tmp_path, monkeypatch):
    """Small probes of the machine, and no settings to try unless a test names some."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    monkeypatch.setattr(machine, "_CPU_SIDE", 64)
    monkeypatch.setattr(machine, "_TRANSFER_BYTES", 1 << 16)
    monkeypatch.setattr(kernels, "_MOST_QUEUED", 2)
    monkeypatch.setattr(tuning, "kernel_settings", lambda hardware: [])


def spoil(monkeypatch, owner, name, call, change):
    """Have one call of a function, counted from 0, give a changed result."""
    real, counter = getattr(owner, name), itertools.count()

    def spoilt(*arguments, **options):
        result = real(*arguments, **options)
        return change(result) if next(counter) == call else result

    monkeypatch.setattr(owner, name, spoilt)


def test_the_float64_answers_are_the_reference_ones():
    study = studies.PlantedStudy.of(studies.Case(20, 300, 4, 2, "float64"), seed=0)
    rho = reference.rho(study.x, study.y, 2)
    assert study.error(rho) < 1e-7
    rho[123] = np.nan
    assert study.error(rho) == 1


def test_a_sweep_with_peers_load_and_a_plot(monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)  # as on Windows
    Path("c.toml").write_text("q = [1, 3]\ndtype = 'float32'")
    said, figures = bench(f"{SMALL} --config c.toml --peers --seconds 0.3 --plot b.png")
    first, second = figures["runs"]
    assert (first["q"], second["q"]) == (1, 3) and second["planted_selected"] == 3
    assert all(figures[key] == first[key] for key in first.keys() - {"peers"})
    for entry in *figures["runs"], *figures["devices"]:
        assert entry["kernel_variables_per_second"] * entry["kernel_seconds"] == pytest.approx(2000)
    assert 0 < figures["devices"][0]["error"] < 1e-5 and figures["correct"]
    assert {peers.JAX_NUMPY, peers.CPU} <= {peer["name"] for peer in second["peers"]}
    assert all(peer["error"] < 1e-5 for peer in second["peers"])
    assert figures["option_errors"].pop("several_devices") is None
    assert all(0 < error < 1e-5 for error in figures["option_errors"].values())
    assert figures["sustained"][-1]["seconds"] >= 0.3
    assert figures["host"] in said and figures["date"] in said and figures["driver"] is None
    assert Path("b.png").read_bytes().startswith(b"\x89PNG")


RELEASED_KEYS = """device kernels pcs_jax jax n p q delta dtype streamed seconds
variables_per_second gflops resident_seconds resident_variables_per_second resident_gflops
transfer_gb_per_second matmul_gflops share_of_matmul needed_share_of_matmul memory_gb_per_second
share_of_memory_bandwidth compile_seconds peak_host_mb peak_device_mb planted planted_selected
max_error option_errors settings fastest correct passed"""


def test_the_released_keys_and_floors():
    said, figures = bench(f"{SMALL} --min-rate 1e15 --min-gflops 1e9", 1)
    assert set(RELEASED_KEYS.split()) <= figures.keys() and figures["correct"]
    assert figures["gflops"] * figures["seconds"] == pytest.approx((4 * 30 + 2) * 30 * 2000 / 1e9)
    assert said.count("Below the floor") == 2


@pytest.mark.parametrize("call", [2, 7], ids=["on the host", "resident"])
def test_a_nan_in_one_timed_call_fails_the_node(monkeypatch, call):
    def with_a_nan(result):
        result.rho[1234] = np.nan
        return result

    spoil(monkeypatch, calls, "screen", call, with_a_nan)
    said, figures = bench(SMALL, 1)
    assert "Wrong answer from the whole call" in said and "WRONG" in said and not figures["correct"]


@pytest.mark.parametrize(("call", "when"), [(6, "at n = 30"), (18, "seconds of load")])
def test_a_fault_in_one_run_of_the_kernels_fails_the_node(monkeypatch, call, when):
    real, counter = kernels.both_passes, itertools.count()

    def flipping_a_value(design, whitener, x, *others, **options):
        x = x.at[3, 1234].set(np.nan if call == 6 else 9) if next(counter) == call else x
        return real(design, whitener, x, *others, **options)

    monkeypatch.setattr(kernels, "_SHORTEST_RUN", 1e9)  # so each run has two calls
    monkeypatch.setattr(kernels, "both_passes", flipping_a_value)
    _, figures = bench(f"{SMALL} --seconds 0.1", 1)
    [failure] = figures["failures"]
    assert failure.startswith("Wrong answer from cpu:0") and when in failure


def test_a_missed_variable_fails_the_node_only_if_it_could_be_found(monkeypatch):
    assert bench("-n 5 -p 2000 --repeats 1")[1]["planted_selected"] == 0
    monkeypatch.setattr(calls, "screen", lambda *a, **k: pcs.screen(*a, alpha=1e-200, **k))
    assert "Missed 1 of the planted" in bench(SMALL, 1)[0]


def test_one_wrong_option_fails_the_node(monkeypatch):
    forgetful = lambda *a, covariates, **k: pcs.screen(*a, **k)  # noqa: E731
    monkeypatch.setattr("pcs_jax.throughput.options.screen", forgetful)
    assert "Wrong answer with covariates" in bench(SMALL, 1)[0]


def test_a_gpu_that_did_not_start_fails_the_node(monkeypatch, tmp_path):
    jax.devices()  # which starts the CPU alone
    (tmp_path / "nvidia-smi").touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("JAX_PLATFORMS")
    assert "The GPU did not start" in bench(SMALL, 1)[0]
    bench(f"{SMALL} --device cpu")


def test_a_run_that_is_killed_still_tells(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(measure, "option_errors", interrupt)
    result = CliRunner().invoke(app, f"bench {SMALL} --json b.json")
    figures = json.loads(Path("b.json").read_text())
    assert result.exit_code == 130 and "2,000" in result.stdout
    assert len(figures["runs"]) == 1 and not figures["finished"] and not figures["passed"]


def test_a_baseline():
    _, saved = bench(SMALL)
    against = f"{SMALL} --baseline old.json --tolerance 1000"
    Path("old.json").write_text(json.dumps(saved))
    assert "nothing was slower" in bench(against)[0]
    saved["runs"][0]["kernel_variables_per_second"] *= 1e6
    saved["runs"][0]["devices"] *= 2
    Path("old.json").write_text(json.dumps(saved))
    lost, slow = bench(against, 1)[1]["failures"]
    assert "has 2 devices" in lost and "the kernels, at n = 30, p = 2,000" in slow
    released = {key: saved[key] for key in RELEASED_KEYS.split()} | {"variables_per_second": 1e15}
    Path("old.json").write_text(json.dumps(released))
    [slow] = bench(against, 1)[1]["failures"]
    assert "X on the host" in slow
    assert "none of this run's sizes" in bench(f"{against} -n 31", 2)[0]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-p 100,x", "Invalid value"),
        ("-p 100,0", "p must be"),
        ("-q 1,5 --delta 2", "more responses"),
        ("--dtype float32,int4", "dtype must be"),
        ("--seconds -1", "seconds must be"),
        ("--tolerance nan", "tolerance must be"),
        ("--plot b.txt", "End it in .png"),
        ("--baseline none.json", "Cannot open"),
        (f"--baseline {ROOT}/README.md", "not a file from pcs bench"),
    ],
)
def test_bad_flags_are_refused_before_any_work(flags, cause):
    assert cause in bench(flags, 2)[0] and not Path("b.json").exists()


def test_throttling_is_named(monkeypatch):
    real, sustain, is_hot = kernels.DeviceKernels.run, kernels.sustain, []

    def heating(*arguments):
        for interval in sustain(*arguments):
            yield interval
            is_hot.append(True)

    monkeypatch.setattr(kernels, "sustain", heating)
    monkeypatch.setattr(
        kernels.DeviceKernels, "run", lambda self: (1.5 if is_hot else 1, real(self)[1])
    )
    assert "cpu:0 became 50% slower under load" in bench(f"{SMALL} --seconds 0.05")[0]


@pytest.mark.parametrize(("spread", "advised"), [(0.05, "quick"), (0.2, None)])
def test_a_setting_is_advised_only_for_more_than_the_spread(spread, advised):
    def tried(name, seconds, error=0):
        timing = {"seconds": seconds, "kernel_seconds": seconds, "kernel_spread": spread}
        return {"setting": name, "error": error, "failure": None, **timing}

    settings = [tried("slow", 1.2), tried("quick", 0.8), tried("wrong", 0.1, error=0.01)]
    figures = {"devices": [tried("", 1)], "settings": settings, "kernel_tolerance": 1e-4}
    assert verdict.advised_setting(figures) == advised
    assert verdict.fastest_setting(figures) == "quick"


FAULTY_CHILD = """
import os
from pcs_jax.core.kernels import passes
from pcs_jax.throughput import tuning

if "tile=64" in os.environ["PCS_KERNELS"]:
    os.abort()
passes.tensor_dot = lambda a, b: a.astype("bfloat16").astype(a.dtype) @ b
tuning.main()
"""


@pytest.mark.slow
def test_settings_that_crash_fail_or_are_wrong_do_not_stop_the_rest(monkeypatch):
    settings = ["jax,tile=64", "jax,tile=1", "jax,tf32x3", "jax,tile=256"]
    monkeypatch.setattr(tuning, "kernel_settings", lambda hardware: settings)
    monkeypatch.setattr(tuning, "_CHILD", (sys.executable, "-c", FAULTY_CHILD))
    said, figures = bench(SMALL)
    crashed, refused, wrong, right = figures["settings"]
    assert "SIGABRT" in crashed["failure"] and "one tile of 16" in refused["failure"]
    assert wrong["error"] > 1e-4 > right["error"] and "WRONG" in said
    assert figures["fastest"] == "jax,tile=256" and figures["advised"] != "jax,tf32x3"


def test_a_setting_that_hangs_is_given_up(monkeypatch):
    monkeypatch.setattr(tuning, "_CHILD", (sys.executable, "-c", "import time; time.sleep(99)"))
    monkeypatch.setattr(tuning, "_PATIENCE", 0.1)
    assert "had not ended" in tuning.try_setting("jax", None, None, 0)["failure"]


def with_a_slow_device():
    """The child of the test below. The times are made up, so that the real ones cannot matter."""
    real = kernels.DeviceKernels.run
    kernels.DeviceKernels.run = lambda self: (1.3 if self.device.id == 2 else 1, real(self)[1])
    tuning.kernel_settings = lambda hardware: []
    machine._CPU_SIDE = 64
    app(f"bench {SMALL} -p 2001 --seconds 0.1 --json b.json".split())


@pytest.mark.slow
def test_one_slow_device_of_four_is_named():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"
    environment = os.environ | {"XLA_FLAGS": flags, "PCS_KERNELS": "jax", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", f"import {__name__} as tests; tests.with_a_slow_device()"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 1, done.stderr
    figures = json.loads(Path("b.json").read_text())
    assert len(figures["devices"]) == 4 and figures["correct"]
    assert figures["option_errors"]["several_devices"] < 1e-5
    assert [failure.partition(" than")[0] for failure in figures["failures"]] == [
        "cpu:2 is 30% slower"
    ] * 2


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["int8", "float64"])
def test_what_is_too_large_to_hold_is_streamed(monkeypatch, dtype):
    monkeypatch.setattr(studies, "MOST_HELD", 100_000 * np.dtype(dtype).itemsize)
    monkeypatch.setattr("pcs_jax.throughput.stream._CPU_BLOCK_VALUES", 30_000)
    flags = f"-n 30 -p 9000 -q 4 --delta 2 --dtype {dtype} --repeats 1"
    _, figures = bench(flags)
    assert figures["streamed"] and figures["planted_selected"] == 2
    assert 0 < figures["max_error"] < (1e-6 if dtype == "float64" else 1e-5)
    whiten = pcs.stages.whiten
    monkeypatch.setattr(pcs.stages, "whiten", lambda design, gram: whiten(design, gram, 0.5))
    assert "Wrong answer from the whole call" in bench(flags, 1)[0]
