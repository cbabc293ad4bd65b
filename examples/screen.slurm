#!/bin/bash
# One screen over 4 nodes with 4 GPUs each. Not yet run on a cluster.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=00:30:00

# The tasks on a node share out its GPUs, so --ntasks-per-node=1 works too, as does
# --gpus-per-task=1 in the place of --gpus-per-node. JAX finds the coordinator by itself.
# Every task must see the same files. Task 0 writes the results.
srun --kill-on-bad-exit pcs screen genotypes.npy traits.csv \
    --distributed --device gpu -o hits.csv --report report.html
