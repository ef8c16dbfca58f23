#!/bin/bash
# One point of a scan in each task of an array:
#   sbatch --array=1-8 jobs/array.sbatch jobs/bond_scan.toml --output bonds.h5
# Afterwards `brpa run jobs/bond_scan.toml --output bonds.h5` collects them in bonds.csv.
#SBATCH --job-name=brpa
#SBATCH --array=1-8
#SBATCH --ntasks=1
#SBATCH --time=01:00:00

srun --mpi="${BRPA_SRUN_MPI:-pmix}" --wait=60 brpa run "$@" --point "$SLURM_ARRAY_TASK_ID"
