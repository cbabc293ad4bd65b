"""tensorQTL, in the Python that TENSORQTL_PYTHON names."""

import os
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from benchmarks.common import ROOT


@contextmanager
def tensorqtl_process(*arguments: object) -> Iterator[Callable[[int], None]]:
    """A call that runs it once. `tensorqtl_peer` describes the arguments and the setting."""
    script = ROOT / "benchmarks" / "tensorqtl_peer.py"
    command = [os.environ["TENSORQTL_PYTHON"], "-P", script, *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as peer:

        def call(setting: int) -> None:
            print(setting, file=peer.stdin, flush=True)
            next(line for line in peer.stdout if line.strip() == "finished")

        yield call
