"""Finding this host's devices, joining other hosts, and the one exchange between them."""

import ipaddress
import os
from collections.abc import Mapping
from functools import cache

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from pcs_jax.core.engine import launchers
from pcs_jax.errors import InputError
from pcs_jax.threads import started

HEARTBEAT_SECONDS = 30


def join(job: launchers.Job, *, uses_gpus: bool) -> None:
    """Start JAX's runtime. What the job leaves out comes from Slurm, Open MPI or the like."""
    # That service would take over SIGTERM, and then ignore it.
    jax.config.update("jax_enable_preemption_service", False)
    if is_open_mpi_5 := launchers.is_open_mpi_5(os.environ):
        job = launchers.open_mpi_5_job(job, os.environ)
    gpus = launchers.own_gpus(os.environ) if uses_gpus else None
    try:
        jax.distributed.initialize(
            *job,
            local_device_ids=gpus,
            cluster_detection_method="deactivate" if is_open_mpi_5 else None,
            coordinator_bind_address=bind_address(job.coordinator, os.environ),
            heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
        )
    except ValueError as error:
        raise InputError(
            f"The hosts could not be found ({error}) Outside a cluster scheduler, give "
            "--coordinator, --hosts and --host-id."
        ) from error


def leave() -> None:
    jax.distributed.shutdown()


def bind_address(coordinator: str | None, environment: Mapping[str, str]) -> str | None:
    """The address on which host 0 listens, or None to leave the choice to JAX.

    JAX takes it from its environment variable, or else listens on every interface. A host name is
    never bound, since on its own machine it often maps to loopback.
    """
    if coordinator is None or "JAX_COORDINATOR_BIND_ADDRESS" in environment:
        return None
    host = coordinator.rpartition(":")[0].strip("[]")
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return coordinator if host == "localhost" else None
    return coordinator


def local_devices(kind: str | None) -> tuple[jax.Device, ...]:
    """This host's devices of the given kind, or of JAX's default kind."""
    started("JAX")
    try:
        return tuple(jax.local_devices(backend=kind))
    except (RuntimeError, AssertionError) as error:  # the second, if it skipped every platform
        raise InputError(_cannot_start(kind, str(error))) from error


def _cannot_start(kind: str | None, cause: str) -> str:
    asked = os.environ.get("JAX_PLATFORMS")
    wanted = f"the {kind.upper()}" if kind else "its devices"
    setting = f" with JAX_PLATFORMS={asked}" if asked else ""
    return (
        f"JAX could not start {wanted}{setting}: {cause.rstrip('.') or 'it found none'}. On an "
        "NVIDIA machine, check that nvidia-smi works, and install the cuda12 or cuda13 extra (in "
        "the checkout: pip install '.[cuda13]'). To do without, set JAX_PLATFORMS=cpu"
        f"{' and leave out the device option' if kind == 'gpu' else ''}."
    )


def position() -> tuple[int, int]:
    local_devices(None)  # for its error, if they cannot start
    return jax.process_index(), jax.process_count()


def all_gather(mine: np.ndarray) -> np.ndarray:
    """Concatenate every host's array along the first axis, which has length 1 on each host."""
    mesh = _one_device_each()
    raw = np.frombuffer(mine.tobytes(), np.uint8)[None]  # since a device may lack its type
    try:
        parts = NamedSharding(mesh, P("hosts"))
        local = [jax.device_put(raw, mesh.local_devices[0])]
        split = jax.make_array_from_single_device_arrays((mesh.size, raw.size), parts, local)
        whole = jax.jit(_same, out_shardings=NamedSharding(mesh, P()))(split)
        raw = np.asarray(whole.addressable_data(0))
        return raw.view(mine.dtype).reshape(mesh.size, *mine.shape[1:])
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "Duplicate GPU" in str(error):  # NCCL's words, at the exchange that precedes all work
            raise InputError(f"Two tasks share a GPU. {launchers.ONE_TASK_PER_GPU}") from error
        cause = str(error).partition("\n")[0][:200]
        message = f"Contact with another host was lost ({cause}). See that host's log."
        raise ConnectionError(message) from error


@cache
def _one_device_each() -> Mesh:
    """Pick one device on each host, so that hosts may have different numbers of devices."""
    first = {device.process_index: device for device in reversed(jax.devices())}
    return Mesh(np.array([first[host] for host in sorted(first)]), ("hosts",))


def _same(array: jax.Array) -> jax.Array:
    return array
