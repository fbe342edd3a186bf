#!/bin/bash
# Runs one other dist2shoc command on the job's ranks: bench, gather, doctor, compactness, project, verify.
#   sbatch --ntasks=2 slurm/study.sbatch doctor
#SBATCH --job-name=dist2shoc-study
#SBATCH --time=00:20:00
set -e
# Slurm runs a copy of this file, so ask it where the original is. If you copy it away from site.sh, load your
# modules and environment here.
slurm_dir=$(dirname "$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\.sbatch\).*/\1/p')")
shared=$(cat "$slurm_dir/job.sh" 2>/dev/null || dist2shoc job-script)
source <(echo "$shared")

launch "$@"
