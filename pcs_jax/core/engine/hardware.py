"""Where X is screened: which devices and kernels run, and how much memory they may use."""

import sys
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pcs_jax.core.engine import hosts
from pcs_jax.core.engine.plugins import may_have_accelerator
from pcs_jax.core.native import library
from pcs_jax.core.records import Tuning
from pcs_jax.errors import InputError, PCSWarning
from pcs_jax.threads import check_can_run, usable_cores

if TYPE_CHECKING:
    from jax import Device

_MOST_JAX_CORES = 16  # each takes two threads, and each of those a block's worth of memory
_AMPERE = 8  # the first compute capability with TF32


@dataclass(frozen=True)
class Hardware:
    devices: tuple["Device", ...]  # JAX's; none if it was never asked
    platform: str
    kernels: str  # "jax", or the name of the native ones
    workers: int  # threads that each take a block through a kernel
    device_memory: int | None  # bytes that are free on the fullest device, if it says
    memory: int | None  # the user's budget for blocks in flight on the host
    tuning: Tuning = field(default_factory=Tuning)
    was_quicker: bool = False  # whether this is a CPU that was chosen over a possible accelerator

    @property
    def is_accelerator(self) -> bool:
        return self.platform != "cpu"

    @property
    def native(self) -> bool:
        return self.kernels != library.JAX

    @property
    def uses_cuda(self) -> bool:
        """Whether the CUDA kernels run wherever they apply."""
        return self.tuning.cuda and self.platform == "gpu"

    @property
    def has_float64(self) -> bool:
        return all(map(has_float64, self.devices))

    def __str__(self) -> str:
        kind = self.devices[0].device_kind if self.devices else self.platform
        name = self.platform if kind == self.platform else f"{self.platform} ({kind})"
        name += " in TF32 x 3" if self.tuning.tensor_cores else ""
        if len(self.devices) > 1:
            name = f"{len(self.devices)} x {name}"
        return f"{name} on each of {hosts.count()} hosts" if hosts.count() > 1 else name


def has_float64(device: "Device") -> bool:
    """Whether the devices have float64. A TPU does not, and nor does Metal."""
    return device.platform in ("cpu", "gpu")


def find_cpu(memory: int | None = None) -> Hardware:
    """The CPU, for work that the devices cannot do. JAX may have been told to ignore it."""
    if library.chosen() == library.JAX:
        return find_hardware("cpu", memory)
    return Hardware((), "cpu", library.chosen(), usable_cores(), None, memory)


def find_hardware(
    device: str | None = None,
    memory: int | None = None,
    devices: tuple["Device", ...] = (),
) -> Hardware:
    """Use the given `devices`, or else all the local devices of the kind that `device` names."""
    if _must_ask_jax(device):
        from pcs_jax.core.engine.devices.cluster import local_devices

        devices = devices or local_devices(device)
    platform = devices[0].platform if devices else "cpu"
    kernels = library.chosen() if platform == "cpu" else library.JAX
    if library.tuning().cuda and platform != "gpu" and device is None:
        message = f"{library.VARIABLE} asks for the CUDA kernels, but this runs on the {platform}."
        warnings.warn(
            f"{message} Check that JAX has a GPU, and that X is on it.", PCSWarning, stacklevel=2
        )
    if kernels != library.JAX:
        return Hardware(devices[:1], platform, kernels, usable_cores(), None, memory)
    check_can_run("JAX")
    if library.tuning().tensor_cores and any(map(_lacks_tf32, devices)):
        raise InputError(
            f"This GPU ({devices[0].device_kind}) has no TF32. Take {library.TENSOR_CORES} out of "
            f"{library.VARIABLE}."
        )
    # XLA's own threads do little for small tiles, so the callers supply the parallelism. Each
    # core or GPU gets two: one stages its block while the other's kernel runs.
    cores = min(usable_cores(), _MOST_JAX_CORES) if platform == "cpu" else 1
    workers = 2 * max(len(devices), cores)
    free = min(filter(None, map(_free_bytes, devices)), default=None)
    return Hardware(devices, platform, kernels, workers, free, memory, library.tuning())


def _free_bytes(device: "Device") -> int | None:
    """The part of JAX's share of a device that no array holds, or None if it does not say."""
    stats = device.memory_stats() or {}
    if not stats.get("bytes_limit"):
        return None
    return max(stats["bytes_limit"] - stats.get("bytes_in_use", 0), 1)


def _lacks_tf32(device: "Device") -> bool:
    major, _, _ = getattr(device, "compute_capability", "").partition(".")
    return major.isdecimal() and int(major) < _AMPERE


def _must_ask_jax(device: str | None) -> bool:
    """Whether JAX must be imported to find the devices.

    The import takes longer than most screens, and without a plugin JAX has only the CPU.
    """
    if "jax" in sys.modules or device == "gpu":
        return True
    if device is None and may_have_accelerator():
        return True
    return library.chosen() == library.JAX
