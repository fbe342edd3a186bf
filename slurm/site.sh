# Your site's settings. Every script in this folder reads them from here.

# For slurm/submit and slurm/scaling-sweep. Leave one empty for the site's default.
ACCOUNT=
CPU_PARTITION=
GPU_PARTITION=
GPUS_PER_NODE=4

# The plug-in that suits your MPI; `srun --mpi=list` shows them. Open MPI: pmix. MPICH, MVAPICH
# and Intel MPI: pmi2. Cray: leave it empty.
MPI_PLUGIN=${MPI_PLUGIN-pmix}

# Runs at the start of each job. Afterwards `dist2shoc` must be on PATH.
load_environment() {
    # module load openmpi cuda
    # source "$HOME/dist2shoc/.venv/bin/activate"
    # export MPICH_GPU_SUPPORT_ENABLED=1    # Cray, for halos from device memory
    :
}
