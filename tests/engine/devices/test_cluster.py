import jax
import numpy as np
import pytest

import pcs_jax as pcs
from pcs_jax.core.engine.devices import cluster
from pcs_jax.core.engine.launchers import Job, is_open_mpi_5, open_mpi_5_job, own_gpus
from tests.engine.devices.mpirun import under_open_mpi_5

FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_ON_NODE": "4"}
ALL, AS_JAX_DOES = [], None


def under_slurm(layout, rank, more):
    return {"SLURM_STEP_TASKS_PER_NODE": layout, "SLURM_LOCALID": str(rank), **more}


@pytest.mark.parametrize(
    ("layout", "rank", "more", "gpus"),
    [
        ("1(x4)", 0, FOUR, ALL),
        ("1", 0, {}, ALL),
        ("4(x2)", 2, FOUR, [2]),
        ("2(x2)", 1, FOUR, [2, 3]),
        ("4,2", 1, {**FOUR, "SLURM_NODEID": "1"}, [2, 3]),
        ("4", 3, {"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_PER_TASK": "1"}, ALL),
        ("4", 3, {"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        ("2", 1, {"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_GPUS_PER_TASK": "a100:2"}, ALL),
        ("2", 1, {**FOUR, "CUDA_VISIBLE_DEVICES": "2,3"}, ALL),
        ("4", 3, {**FOUR, "SLURM_GPUS_PER_TASK": "1"}, [3]),  # --gpu-bind=none
        ("4", 3, {}, [3]),
        ("4", 3, {**FOUR, "JAX_LOCAL_DEVICE_IDS": "1"}, AS_JAX_DOES),
    ],
)
def test_each_slurm_task_gets_its_own_gpus(layout, rank, more, gpus):
    assert own_gpus(under_slurm(layout, rank, more)) == gpus


@pytest.mark.parametrize(
    ("tasks", "more"),
    [
        (8, FOUR),
        (8, {**FOUR, "CUDA_VISIBLE_DEVICES": "2"}),  # --ntasks-per-gpu=2
        (2, {"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_ON_NODE": "1"}),
    ],
)
def test_every_task_refuses_if_the_node_has_too_few_gpus(tasks, more):
    for rank in range(tasks):
        with pytest.raises(pcs.InputError, match=f"has {tasks} tasks.*one task for each GPU"):
            own_gpus(under_slurm(str(tasks), rank, more))


def test_a_shared_gpu_that_only_nccl_can_see_is_named(monkeypatch):
    def refuse(*_):
        raise jax.errors.JaxRuntimeError(
            "INTERNAL: NCCL operation failed: invalid usage.\n"
            "Duplicate GPU detected : rank 1 and rank 0 both on CUDA device 1000"
        )

    monkeypatch.setattr(jax, "make_array_from_single_device_arrays", refuse)
    with pytest.raises(pcs.InputError, match="Two tasks share a GPU"):
        cluster.all_gather(np.zeros(1))


def test_open_mpi_and_no_launcher_share_out_the_gpus():
    assert own_gpus({**under_open_mpi_5(), "CUDA_VISIBLE_DEVICES": "4,5,6,7"}) == [2, 3]
    assert own_gpus(FOUR) is AS_JAX_DOES


def test_open_mpi_5_meets_on_the_node_of_mpirun():
    nothing, environment = Job(None, None, None), under_open_mpi_5()
    assert is_open_mpi_5(environment) and not is_open_mpi_5(FOUR)
    assert not is_open_mpi_5({**environment, "OMPI_MCA_orte_hnp_uri": "1.0;tcp://127.0.0.1:9"})
    assert open_mpi_5_job(nothing, under_open_mpi_5(0)) == ("node-a:62677", 4, 0)
    assert open_mpi_5_job(nothing, under_open_mpi_5(3, node="node-b")) == ("node-a:62677", 4, 3)
    assert open_mpi_5_job(nothing, under_open_mpi_5(size=2)).coordinator == "127.0.0.1:62677"
    with pytest.raises(pcs.InputError, match=r"rank 0 on node-b\. Give --coordinator"):
        open_mpi_5_job(nothing, under_open_mpi_5(0, node="node-b"))
    given = nothing._replace(coordinator="node-b:7777")
    assert open_mpi_5_job(given, under_open_mpi_5(0, node="node-b")) == ("node-b:7777", 4, 0)


def test_the_coordinator_binds_an_address_but_never_a_name():
    bound = {"JAX_COORDINATOR_BIND_ADDRESS": "127.0.0.2:7777"}
    for address in "127.0.0.1:7777", "[::1]:7777", "localhost:7777":
        assert cluster.bind_address(address, {}) == address
        assert cluster.bind_address(address, bound) is None
    assert cluster.bind_address("node0:7777", {}) is None
