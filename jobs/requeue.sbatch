#!/bin/bash
# A run longer than the time limit. It stops with a checkpoint, requeues itself, and resumes:
#   sbatch jobs/requeue.sbatch job.toml --output job.h5
# Without --output there is no checkpoint, and every attempt starts afresh.
#SBATCH --job-name=brpa
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

export BRPA_STOP_SECONDS="${BRPA_STOP_SECONDS:-90}"  # of the 120 s after the signal
srun --mpi="${BRPA_SRUN_MPI:-pmix}" --wait=60 brpa run "$@"
status=$?
if [ "$status" -eq 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "${BRPA_MOST_REQUEUES:-50}" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
