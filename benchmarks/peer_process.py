"""tensorQTL, in the Python that TENSORQTL_PYTHON names."""

import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from benchmarks.common import ROOT

# PyTorch's MKL keeps its AVX-512 kernels for processors of which this is true.
_IS_INTEL = "int mkl_serv_intel_cpu_true(void) { return 1; }"


@contextmanager
def _with_widest_mkl() -> Iterator[dict[str, str]]:
    """An environment in which MKL chooses by the processor's features, whoever made it."""
    with tempfile.TemporaryDirectory() as folder:
        library = os.path.join(folder, "intel.so")
        build = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", library]
        subprocess.run(build, input=_IS_INTEL, text=True, check=True)
        yield os.environ | {"LD_PRELOAD": library}


@contextmanager
def tensorqtl_process(*arguments: object) -> Iterator[Callable[[int], None]]:
    """A call that runs it once. `tensorqtl_peer` describes the arguments and the setting."""
    script = ROOT / "benchmarks" / "tensorqtl_peer.py"
    command = [os.environ["TENSORQTL_PYTHON"], "-P", script, *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with _with_widest_mkl() as env, subprocess.Popen(command, text=True, env=env, **pipes) as peer:

        def call(setting: int) -> None:
            print(setting, file=peer.stdin, flush=True)
            next(line for line in peer.stdout if line.strip() == "finished")

        yield call
