#!/usr/bin/env bash
#SBATCH --job-name=subsim-ray
#SBATCH --nodes=4
#SBATCH --time=12:00:00
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --no-kill
#SBATCH --requeue
#SBATCH --signal=B:USR1@180
#SBATCH --open-mode=append
#
# Runs a study on a Ray cluster made of the job's nodes, for as many time limits as it takes:
#
#     sbatch [--nodes=N --time=T] cluster/slurm.sbatch STUDY [options of subsim-ray run]
#
# Activate the Python environment first. It and the study must be on a disk that the nodes share.
# Three minutes before the limit, the run is stopped and the job requeued; it then goes on from its
# run folder. So does a job that Slurm requeues by itself.
set -euo pipefail

: "${1:?Give the study: sbatch slurm.sbatch study.toml}"
most_requeues=${MOST_REQUEUES:-20}
head_ip=${HEAD_IP:-$(hostname -I | awk '{print $1}')}
address=$head_ip:6379

# A token for this job alone, which srun hands to the other nodes.
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
# /tmp/ray may belong to the node's last user.
export RAY_TMPDIR=/tmp/ray-$SLURM_JOB_ID

# `ray stop` would end every Ray process of this user, so ours are ended by their ids.
nodes=()
trap 'kill "${nodes[@]}" 2>/dev/null || true' EXIT

ray start --head --block --node-ip-address="$head_ip" --port=6379 --include-dashboard=false &
nodes+=($!)
until ray status --address="$address" >/dev/null 2>&1; do
  if ! kill -0 "${nodes[0]}" 2>/dev/null || ((SECONDS > 300)); then
    echo "Ray's head did not start on $SLURMD_NODENAME." >&2
    exit 1
  fi
  sleep 2
done

# The run does not wait for these: it uses each node that joins, and does without one that fails.
if ((SLURM_JOB_NUM_NODES > 1)); then
  others=$((SLURM_JOB_NUM_NODES - 1))
  srun --nodes="$others" --ntasks="$others" --ntasks-per-node=1 --exclude="$SLURMD_NODENAME" \
    --export=ALL --cpu-bind=none --no-kill --kill-on-bad-exit=0 --wait=0 \
    ray start --block --address="$address" &
  nodes+=($!)
fi

subsim-ray run "$@" --address="$address" &
run=$!
out_of_time=false
trap 'out_of_time=true; kill "$run" 2>/dev/null || true' USR1
trap 'kill "$run" 2>/dev/null || true' TERM

# A signal ends `wait` early, while the run is still closing its journal.
while kill -0 "$run" 2>/dev/null; do
  wait "$run" || true
done
status=0
wait "$run" || status=$?

if $out_of_time && ((status != 0)); then
  if ((${SLURM_RESTART_COUNT:-0} < most_requeues)); then
    scontrol requeue "$SLURM_JOB_ID"
  else
    echo "Requeued $most_requeues times already. To go on, submit the same again." >&2
  fi
fi
exit "$status"
