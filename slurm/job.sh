# What the batch scripts share. Sourced, with $slurm_dir set.
source "$slurm_dir/site.sh"
load_environment
command -v dist2shoc >/dev/null || PATH=$slurm_dir/../.venv/bin:$PATH

if [ "$MPI_PLUGIN" = auto ]; then
    case ${SLURM_MPI_TYPE:-$(mpirun --version 2>&1 || true)} in
    *"Open MPI"* | *OpenRTE*) MPI_PLUGIN=pmix ;;
    *HYDRA* | *Intel*) MPI_PLUGIN=pmi2 ;;
    *) MPI_PLUGIN= ;;
    esac
fi

# Not --kill-on-bad-exit: it would turn the first rank's status 75 into a kill of the others.
# --wait ends the step if one rank dies alone.
launch() {
    srun ${MPI_PLUGIN:+--mpi="$MPI_PLUGIN"} --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
        --kill-on-bad-exit=0 --wait=30 dist2shoc "$@"
}

# Takes the arguments of `dist2shoc run`. The same line serves the first run and every requeue.
run_to_the_end() {
    local status=0
    launch run --resume "$@" || status=$?
    # 138 is SIGUSR1 in the instant before dist2shoc could catch it.
    if [ "$status" -eq 75 ] || [ "$status" -eq 138 ]; then
        echo "Requeueing job $SLURM_JOB_ID"
        scontrol requeue "$SLURM_JOB_ID"
        status=75
    fi
    exit "$status"
}
