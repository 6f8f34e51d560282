#!/bin/bash
# One campaign on the nodes of a Slurm allocation. At the time limit it drains, requeues itself, and resumes.
#
#     sbatch --nodes 4 --cpus-per-task 32 --time 12:00:00 campaign.sbatch wing.toml runs/wing [--budget 500 ...]
#
# Submit it from an environment in which `mfbo-ray` and `ray` are on the PATH of every node. The
# campaign's folder must outlive the job. Keep GRACE at least 90 s below the lead time of --signal.
#
#SBATCH --job-name=mfbo-ray
#SBATCH --ntasks-per-node=1
#SBATCH --requeue
#SBATCH --signal=B:USR1@600
#SBATCH --open-mode=append
set -euo pipefail

problem=$1 directory=$2
shift 2
grace=${GRACE:-480}
cpus=${SLURM_CPUS_PER_TASK:-$SLURM_CPUS_ON_NODE}
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")

# A token for this job alone. It travels in the environment, never in arguments or files.
RAY_AUTH_TOKEN=$(python3 -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
# The port for Ray's metrics would ask for no token.
export RAY_enable_metrics_collection=0
# Ray would run the coordinator and the trials at nice 15, behind every other process on a node.
export RAY_worker_niceness=0

# Jobs may share a node, so the port and Ray's folder are this job's own. The folder's path must be short.
head=${HEAD_ADDRESS:-$(hostname --ip-address | awk '{print $1}')}
address=$head:$((20000 + SLURM_JOB_ID % 10000))
temp=$(mktemp -u "/tmp/ray-$SLURM_JOB_ID-XXXXXX")
node=(--block --num-cpus "$cpus" --min-worker-port 0 --max-worker-port 0 --dashboard-agent-listen-port 0)
node+=(--object-store-memory 200000000)
# Ray cannot see the job's limit, and would offer the whole node's memory. A fifth is left for Ray itself.
megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * cpus))}
if ((megabytes > 0)); then
    node+=(--memory $((megabytes * 800000)))
fi

# Never `ray stop`: it would also end other jobs' Ray on a shared node. Slurm ends these steps with the job.
# Without --export, a job that was submitted with --export=NONE would start Ray with no token.
step=(srun --overlap --export ALL --ntasks-per-node 1 --cpus-per-task "$cpus")
# Ray opens the folder of its logs and sockets to all users, so that lies inside a private one.
"${step[@]}" mkdir -p -m 700 "$temp"
"${step[@]}" --nodes 1 --ntasks 1 --nodelist "${nodes[0]}" \
    ray start --head --node-ip-address "$head" --port "${address##*:}" --temp-dir "$temp/ray" \
    --include-dashboard=false --disable-usage-stats "${node[@]}" &
for ((try = 0; try < 120; try++)); do
    (: <"/dev/tcp/$head/${address##*:}") 2>/dev/null && break
    sleep 1
done
if ((${#nodes[@]} > 1)); then
    others=$((${#nodes[@]} - 1))
    # A node that dies must not take the rest with it.
    "${step[@]}" --nodes "$others" --ntasks "$others" --exclude "${nodes[0]}" --no-kill --wait 0 --kill-on-bad-exit=0 \
        ray start --address "$address" "${node[@]}" &
fi

# On a folder that holds this campaign, `run` resumes. Nodes get work as they join.
mfbo-ray run "$problem" --dir "$directory" --address "$address" --grace "$grace" "$@" &
campaign=$!
time_is_up=false
# The second request comes when the trials have had their grace. It cuts short only the wait for MLflow,
# which could outlast the job. The next session catches up.
trap 'time_is_up=true; (kill -TERM "$campaign" && sleep $((${grace%.*} + 30)) && kill -TERM "$campaign") 2>/dev/null &' USR1

# A trap interrupts `wait`, so wait until the campaign has really ended.
status=0
while kill -0 "$campaign" 2>/dev/null; do
    wait "$campaign" && status=0 || status=$?
done
if $time_is_up && ! mfbo-ray status "$directory" --json | grep -qE '"stop_reason": "(budget|exhausted|max_trials|failures|goal|converged)"'; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
