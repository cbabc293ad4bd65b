#!/bin/bash
# One screen over 4 nodes with 4 GPUs each. Not yet run on a cluster.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=00:30:00

# Under Slurm, JAX gives each task one GPU and finds the coordinator by itself.
# Every task must see the same files. Task 0 writes the results.
srun --kill-on-bad-exit pcs screen genotypes.npy traits.csv \
    --distributed --device gpu -o hits.csv --report report.html
