import pytest

from pcs_jax.engine.devices.cluster import bind_address, own_gpus

FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_ON_NODE": "4"}
ALL, AS_JAX_DOES = [], None


@pytest.mark.parametrize(
    ("layout", "rank", "more", "gpus"),
    [
        ("1(x4)", 0, FOUR, ALL),
        ("1", 0, {}, ALL),
        ("4(x2)", 2, FOUR, [2]),
        ("2(x2)", 1, FOUR, [2, 3]),
        ("4,2", 1, {**FOUR, "SLURM_NODEID": "1"}, [2, 3]),
        ("8", 5, FOUR, [2]),
        ("4", 3, {"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_PER_TASK": "1"}, ALL),
        ("4", 3, {"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        ("2", 1, {"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_GPUS_PER_TASK": "a100:2"}, ALL),
        ("2", 1, {**FOUR, "CUDA_VISIBLE_DEVICES": "2,3"}, ALL),
        ("4", 3, {**FOUR, "SLURM_GPUS_PER_TASK": "1"}, [3]),  # --gpu-bind=none
        ("4", 3, {}, AS_JAX_DOES),
        ("4", 3, {**FOUR, "JAX_LOCAL_DEVICE_IDS": "1"}, AS_JAX_DOES),
    ],
)
def test_each_slurm_task_gets_its_own_gpus(layout, rank, more, gpus):
    assert (
        own_gpus({"SLURM_STEP_TASKS_PER_NODE": layout, "SLURM_LOCALID": str(rank), **more}) == gpus
    )


def test_open_mpi_and_no_scheduler():
    ranks = {"OMPI_COMM_WORLD_LOCAL_RANK": "1", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}
    assert own_gpus({**ranks, "CUDA_VISIBLE_DEVICES": "4,5,6,7"}) == [2, 3]
    assert own_gpus(FOUR) is AS_JAX_DOES


def test_the_coordinator_binds_an_address_but_never_a_name():
    for address in "127.0.0.1:7777", "[::1]:7777", "localhost:7777":
        assert bind_address(address, {}) == address
        assert bind_address(address, {"JAX_COORDINATOR_BIND_ADDRESS": "127.0.0.2:7777"}) is None
    assert bind_address("node0:7777", {}) is None
