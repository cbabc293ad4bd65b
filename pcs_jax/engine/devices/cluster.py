"""Joining the other hosts of a run from the command line, and leaving them."""

import ipaddress
import os
import re
from collections.abc import Mapping
from typing import NamedTuple

import jax

from pcs_jax.engine import hosts
from pcs_jax.errors import InputError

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
    hosts.meet()


def leave() -> None:
    """End the run together. Hosts that exit later would wait only so long for one that writes."""
    if jax.distributed.is_initialized():
        hosts.meet()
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
