# Your site's settings. Every script in this folder reads them from here.

# For slurm/submit and slurm/scaling-sweep. Leave one empty for the site's default.
ACCOUNT=
CPU_PARTITION=
GPU_PARTITION=
GPUS_PER_NODE=4

# The plug-in that suits your MPI; `srun --mpi=list` shows them. Empty is the site's default.
# "auto" is pmix for Open MPI, pmi2 for the MPICH family, and empty where there is no mpirun, as on a Cray.
MPI_PLUGIN=${MPI_PLUGIN-auto}

# How many times in a row a job is requeued after a stall, a dead node or another signal.
MAX_FAULTS=${MAX_FAULTS:-5}

# Runs at the start of each job. If `dist2shoc` is not on PATH afterwards, this clone's .venv is tried.
load_environment() {
    # module load openmpi cuda
    # source "$HOME/dist2shoc/.venv/bin/activate"
    # export MPICH_GPU_SUPPORT_ENABLED=1    # Cray, for halos from device memory
    :
}
