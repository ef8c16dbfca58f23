#!/bin/bash
# Fewer ranks with BLAS threads, which saves memory:
#   sbatch [--ntasks=8 --cpus-per-task=16] jobs/threads.sbatch job.toml --output job.h5
#SBATCH --job-name=brpa
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --time=01:00:00

export OMP_NUM_THREADS="$SLURM_CPUS_PER_TASK"
srun --mpi="${BRPA_SRUN_MPI:-pmix}" --wait=60 --cpus-per-task="$SLURM_CPUS_PER_TASK" brpa run "$@"
