"""What Slurm or Open MPI tells a task through its environment: its peers, and its GPUs."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from pcs_jax.errors import InputError

Environment = Mapping[str, str]

ONE_TASK_PER_GPU = (
    "Start at most one task for each GPU: a single task uses all the GPUs of its node. To run on "
    "the CPUs instead, set JAX_PLATFORMS=cpu."
)
_PORTS = range(61440, 65536)  # the range from which JAX picks a job's port too


class Job(NamedTuple):
    """The hosts of a run, and this one's place among them. None leaves a value to JAX."""

    coordinator: str | None  # ADDRESS:PORT of host 0
    hosts: int | None
    host_id: int | None


class NodeRank(NamedTuple):
    """A task's place among the tasks on its node."""

    rank: int
    tasks: int


def is_open_mpi_5(environment: Environment) -> bool:
    """Whether the launcher is Open MPI 5 or later, which JAX detects only with mpi4py, if at all.

    Earlier versions, and they alone, set the address of their ORTE runtime.
    """
    return "OMPI_COMM_WORLD_SIZE" in environment and "OMPI_MCA_orte_hnp_uri" not in environment


def open_mpi_5_job(given: Job, environment: Environment) -> Job:
    """Complete a job from Open MPI 5's variables. The values that the user gave are kept."""
    hosts, rank = (int(environment[f"OMPI_COMM_WORLD_{name}"]) for name in ("SIZE", "RANK"))
    coordinator = given.coordinator or environment.get("JAX_COORDINATOR_ADDRESS")
    return Job(
        coordinator or _open_mpi_5_coordinator(environment),
        given.hosts or hosts,
        rank if given.host_id is None else given.host_id,
    )


def _open_mpi_5_coordinator(environment: Environment) -> str:
    """An address on mpirun's own node, which is where it starts rank 0 unless told otherwise."""
    remedy = "Give --coordinator ADDRESS:PORT, with the address of the node that runs rank 0."
    # A job is named after its mpirun, as in "prterun-NODE-PID@1".
    name = re.fullmatch(r"\w+-(?P<node>.+)-(?P<pid>\d+)@\d+", environment.get("PMIX_NAMESPACE", ""))
    if name is None:
        raise InputError(f"Open MPI did not say where mpirun is running. {remedy}")
    port = environment.get("JAX_COORDINATOR_PORT") or _PORTS[int(name["pid"]) % len(_PORTS)]
    if environment["OMPI_COMM_WORLD_LOCAL_SIZE"] == environment["OMPI_COMM_WORLD_SIZE"]:
        return f"127.0.0.1:{port}"
    launcher, here = name["node"], environment["PMIX_HOSTNAME"]
    is_elsewhere = launcher.partition(".")[0] != here.partition(".")[0]  # either may have a domain
    if environment["OMPI_COMM_WORLD_RANK"] == "0" and is_elsewhere:
        raise InputError(f"mpirun is running on {launcher}, and rank 0 on {here}. {remedy}")
    return f"{launcher}:{port}"


def own_gpus(environment: Environment) -> list[int] | None:
    """Which of the visible GPUs this task of a launcher should use.

    An empty list means all of them. None leaves the choice to JAX, as outside a launcher.
    """
    on_node = _rank_on_node(environment)
    if on_node is None or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    rank, tasks = on_node
    listed = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    if tasks == 1:
        return []
    if not listed:
        return [rank]
    visible = len(listed.split(","))
    per_task = environment.get("SLURM_GPUS_PER_TASK", "").rpartition(":")[2]  # "2" or "a100:2"
    if per_task.isdigit() and visible <= int(per_task):
        return []
    gpus = int(environment.get("SLURM_GPUS_ON_NODE", 0))
    if 0 < gpus < tasks:
        raise InputError(f"This node has {tasks} tasks, and GPUs for {gpus}. {ONE_TASK_PER_GPU}")
    if visible < gpus:  # Slurm has hidden the other tasks' GPUs
        return []
    if visible < tasks:  # a wrapper script may have hidden them; if not, the first exchange refuses
        return [rank * visible // tasks]
    return list(range(visible * rank // tasks, visible * (rank + 1) // tasks))


def _rank_on_node(environment: Environment) -> NodeRank | None:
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
