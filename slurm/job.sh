# What the batch scripts share. Sourced, with $slurm_dir set. `dist2shoc job-script` prints it.
export SLURM_EXPORT_ENV=ALL # or after `sbatch --export=NONE` the ranks would get none of what is set up here
MPI_PLUGIN=${MPI_PLUGIN-auto} MAX_FAULTS=${MAX_FAULTS:-5}
if [ -f "$slurm_dir/site.sh" ]; then
    source "$slurm_dir/site.sh"
    load_environment
fi
command -v dist2shoc >/dev/null || PATH=$slurm_dir/../.venv/bin:$PATH
export PATH

if [ "$MPI_PLUGIN" = auto ]; then
    case ${SLURM_MPI_TYPE:-$(mpirun --version 2>&1 || true)} in
    *"Open MPI"* | *OpenRTE*) MPI_PLUGIN=pmix ;;
    *HYDRA* | *Intel*) MPI_PLUGIN=pmi2 ;;
    *) MPI_PLUGIN= ;;
    esac
fi

# Intel MPI has to be told where Slurm's library is.
if [ -n "${I_MPI_ROOT:-}" ] && [ -z "${I_MPI_PMI_LIBRARY:-}" ] && [ "$MPI_PLUGIN" = pmi2 ]; then
    for library in "$(dirname "$(command -v srun)")"/../lib{64,,/*-linux-gnu}/{,slurm/}libpmi2.so{,.0}; do
        [ ! -e "$library" ] || export I_MPI_PMI_LIBRARY=${I_MPI_PMI_LIBRARY:-$library}
    done
fi

# Not --kill-on-bad-exit: it would turn the first rank's status 75 into a kill of the others.
# --wait ends the step if one rank dies alone. It would also end a command that leaves all ranks but one idle.
launch() {
    case $1 in
    check | example | export | gather | plot | vortices) dist2shoc "$@" ;;
    *)
        srun ${MPI_PLUGIN:+--mpi="$MPI_PLUGIN"} --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
            --kill-on-bad-exit=0 --wait=30 dist2shoc "$@"
        ;;
    esac
}

# Takes the arguments of `dist2shoc run` or, with --vary, those of `dist2shoc sweep`.
run_to_the_end() {
    local word command=run
    for word in "$@"; do
        [[ ${word%%=*} != --vary ]] || command=sweep
    done
    to_the_end "$command" "$@"
}

# Takes `run` or `sweep`, and its arguments. The same line serves the first run and every requeue.
to_the_end() {
    local status=0 restarts=${SLURM_RESTART_COUNT:-0} faults=0 note=.slurm-$SLURM_JOB_ID.clean
    launch "$1" --resume "${@:2}" || status=$?
    if [ "$status" -eq 75 ] || [ "$status" -eq 138 ]; then # 138 is SIGUSR1 in the instant before it could be caught
        echo $((restarts + 1)) >"$note" || true
        status=75
    elif [ "$status" -eq 76 ] || [ "$status" -gt 128 ]; then # a stall, or death by a signal, as when a node fails
        faults=$((restarts + 1 - $(cat "$note" 2>/dev/null || echo 0)))
    else
        rm -f "$note"
        exit "$status"
    fi
    if [ "$faults" -gt "$MAX_FAULTS" ]; then
        echo "Job $SLURM_JOB_ID has failed $faults times in a row, last with status $status, and is not requeued" >&2
        rm -f "$note"
    else
        echo "Requeueing job $SLURM_JOB_ID, which ended with status $status"
        scontrol requeue "$SLURM_JOB_ID"
    fi
    exit "$status"
}
