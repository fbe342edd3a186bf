#!/bin/bash
# Runs a case on GPUs, one rank each, and requeues itself until the case ends:
#   sbatch --nodes=2 slurm/gpu.sbatch case.toml --out results/case
# GPUs are asked for per node: binding one to each task would cut off CUDA's copies between them.
#SBATCH --job-name=dist2shoc
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -e
# Slurm runs a copy of this file, so ask it where the original is. If you copy it away from site.sh, load your
# modules and environment here.
slurm_dir=$(dirname "$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\.sbatch\).*/\1/p')")
shared=$(cat "$slurm_dir/job.sh" 2>/dev/null || dist2shoc job-script)
source <(echo "$shared")

run_to_the_end --backend cuda "$@"
