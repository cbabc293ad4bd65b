"""Finding this host's devices, joining other hosts, and the one exchange between them."""

import ipaddress
import os
import re
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from pcs_jax.errors import InputError
from pcs_jax.threads import started

HEARTBEAT_SECONDS = 30


class NodeRank(NamedTuple):
    """A task's place on its node."""

    rank: int
    tasks: int


def join(coordinator: str | None, host_count: int | None, host_id: int | None) -> None:
    """Start JAX's runtime. What is not given comes from Slurm, Open MPI or the like."""
    # That service would take over SIGTERM, and then ignore it.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator,
            host_count,
            host_id,
            local_device_ids=own_gpus(os.environ),
            coordinator_bind_address=bind_address(coordinator, os.environ),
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
    """Where host 0 listens. None leaves it to JAX: its variable, or else every interface.

    A name is never bound, since on its own machine it often maps to loopback.
    """
    if coordinator is None or "JAX_COORDINATOR_BIND_ADDRESS" in environment:
        return None
    host = coordinator.rpartition(":")[0].strip("[]")
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return coordinator if host == "localhost" else None
    return coordinator


def own_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """Which of the GPUs that this task can see it should use.

    An empty list means all of them. None leaves it to JAX, which under a scheduler takes the one
    whose number is the task's rank on its node.
    """
    on_node = _rank_on_node(environment)
    if on_node is None or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    rank, tasks = on_node
    listed = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    if tasks == 1:
        return []
    if not listed:
        return None
    visible = len(listed.split(","))
    if _sees_only_its_own(visible, environment):
        return []
    if visible < tasks:
        return [rank * visible // tasks]
    return list(range(visible * rank // tasks, visible * (rank + 1) // tasks))


def _rank_on_node(environment: Mapping[str, str]) -> NodeRank | None:
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in environment:
        rank, tasks = (environment[f"OMPI_COMM_WORLD_LOCAL_{name}"] for name in ("RANK", "SIZE"))
        return NodeRank(int(rank), int(tasks))
    layout = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE")
    if layout is None or "SLURM_LOCALID" not in environment:
        return None
    # "4(x2),3" is four tasks on each of two nodes, and then three on one.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", layout)
    by_node = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    node = int(environment.get("SLURM_NODEID", 0))
    return NodeRank(int(environment["SLURM_LOCALID"]), by_node[node])


def _sees_only_its_own(visible: int, environment: Mapping[str, str]) -> bool:
    """Whether Slurm has hidden the other tasks' GPUs, as `--gpus-per-task` makes it do."""
    asked = environment.get("SLURM_GPUS_PER_TASK", "").rpartition(":")[2]  # "2" or "a100:2"
    if asked.isdigit():
        return visible <= int(asked)
    return visible < int(environment.get("SLURM_GPUS_ON_NODE", 0))


def local_devices(kind: str | None) -> tuple[jax.Device, ...]:
    """Those of this kind, or of JAX's default one."""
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
    """Every host's array, joined along the first axis, which has length 1 on each."""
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
        cause = str(error).partition("\n")[0][:200]
        message = f"Contact with another host was lost ({cause}). See that host's log."
        raise ConnectionError(message) from error


@cache
def _one_device_each() -> Mesh:
    """So that hosts can have different numbers of devices."""
    first = {device.process_index: device for device in reversed(jax.devices())}
    return Mesh(np.array([first[host] for host in sorted(first)]), ("hosts",))


def _same(array: jax.Array) -> jax.Array:
    return array
