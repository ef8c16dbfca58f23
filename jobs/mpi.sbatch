#!/bin/bash
# One rank on each core:  sbatch [--nodes=4 --ntasks=128] jobs/mpi.sbatch job.toml --output job.h5
# Submit it with brpa on your PATH. BRPA_SRUN_MPI is pmix for Open MPI, pmi2 for MPICH.
#SBATCH --job-name=brpa
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00

srun --mpi="${BRPA_SRUN_MPI:-pmix}" --wait=60 brpa run "$@"
