def under_open_mpi_5(rank=1, size=4, local_size=2, node="node-a.example"):
    """The variables that mpirun 5.0.11 sets, if it runs on node-a as process 5333."""
    counts = {"RANK": rank, "SIZE": size, "LOCAL_RANK": rank % local_size, "LOCAL_SIZE": local_size}
    return {
        **{f"OMPI_COMM_WORLD_{name}": str(value) for name, value in counts.items()},
        "OMPI_VERSION": "5.0.11",
        "PMIX_NAMESPACE": "prterun-node-a-5333@1",
        "PMIX_HOSTNAME": node,
    }
