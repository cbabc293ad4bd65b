"""Time and peak memory of a whole process."""

import subprocess
import sys

from benchmarks.common import ROOT, timed

# The high-water mark counts mapped pages. Unlike getrusage, it does not inherit the parent's.
_REPORT = """
import atexit, re
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
"""
IDLE_JAX = "import jax.numpy as jnp; jnp.add(1, 2).block_until_ready()"
COMMAND = "from pcs_jax.cli import main; main()"


def run(code: str, *arguments: object) -> tuple[float, float, list[str]]:
    """Seconds, peak resident megabytes and the printed lines. Linux only."""
    command = [sys.executable, "-W", "ignore", "-c", _REPORT + code, *map(str, arguments)]
    seconds, output = timed(lambda: subprocess.check_output(command, cwd=ROOT, text=True))
    *lines, peak = output.splitlines()
    return seconds, int(peak) * 1024 / 1e6, lines
