#!/bin/bash
# Runs one other dist2shoc command on the job's ranks: bench, gather, doctor, compactness, project, verify.
#   sbatch --ntasks=2 slurm/study.sbatch doctor
#SBATCH --job-name=dist2shoc-study
#SBATCH --time=00:20:00
set -e
# Slurm runs a copy of this file, so ask it where the original is.
slurm_dir=$(dirname "$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\.sbatch\).*/\1/p')")
source "$slurm_dir/job.sh"

launch "$@"
