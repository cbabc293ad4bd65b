"""Measurements against peers. Run one as `python -m benchmarks.NAME`.

OpenBLAS picks its kernels by the processor's model, and takes narrow ones for a model that it does
not know, which halves a peer's speed. So they are named here, before NumPy loads, for this process
and for those that it starts.
"""

import os
from pathlib import Path

_CPU = Path("/proc/cpuinfo")
_FLAGS = _CPU.read_text().split() if _CPU.exists() else []

if "avx2" in _FLAGS:
    os.environ.setdefault("OPENBLAS_CORETYPE", "SkylakeX" if "avx512vl" in _FLAGS else "Haswell")
