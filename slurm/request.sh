# What the submitting scripts share. Sourced, with $slurm_dir set.
source "$slurm_dir/site.sh"

# `request cpu|gpu RANKS` sets $request to the sbatch options for so many ranks at this site.
request() {
    local kind=$1 ranks=$2 partition=$CPU_PARTITION
    if [[ ! $kind =~ ^(cpu|gpu)$ || ! $ranks =~ ^[1-9][0-9]*$ ]]; then
        echo "expected cpu or gpu, and a number of ranks; got '$kind' and '$ranks'" >&2
        exit 2
    fi
    request=(--ntasks="$ranks" ${ACCOUNT:+--account="$ACCOUNT"})
    if [ "$kind" = gpu ]; then
        local nodes=$(((ranks + GPUS_PER_NODE - 1) / GPUS_PER_NODE))
        local per_node=$(((ranks + nodes - 1) / nodes))
        request+=(--nodes="$nodes" --ntasks-per-node="$per_node" --gres="gpu:$per_node")
        partition=$GPU_PARTITION
    fi
    request+=(${partition:+--partition="$partition"})
}
