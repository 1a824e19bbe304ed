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
# Three minutes before the limit, or if Ray's head dies, the run is stopped and the job requeued; it
# then goes on from its run folder. So does a job that Slurm requeues by itself.
# To share nodes with other jobs, put your own --cpus-per-task and --mem in place of --exclusive
# and --mem=0 above.

# No -e: a signal can end any command, and the job must still be wound up.
set -uo pipefail

# Why the run has to stop. First of all, since either signal would otherwise end the job in silence.
ending=
trap 'ending=${ending:-time}' USR1
trap 'ending=cancelled' TERM

study=${1:?Give the study: sbatch slurm.sbatch study.toml}
most_requeues=${MOST_REQUEUES:-20}
most_stalls=2     # One attempt without progress may be a slow disk's fault, or a bad node's.
start_seconds=300 # Python can take minutes to load from a shared disk.
stop_seconds=12   # Twice this fits into the 30 s between Slurm's SIGTERM and its SIGKILL.
attempt=$((${SLURM_RESTART_COUNT:-0} + 1))

say() { echo "$(date '+%F %T') $SLURMD_NODENAME: $*" >&2; }
alive() { kill -0 "$1" 2>/dev/null; }
random() { od -An -N"$1" -tx1 /dev/urandom | tr -d ' \n'; }

# Whether the process $1 ends within $2 seconds.
ends_within() {
  local deadline=$((SECONDS + $2))
  while alive "$1" && ((SECONDS <= deadline)); do sleep 0.1; done
  ! alive "$1"
}

# By id, since `ray stop` would end every Ray process of this user. Not with SIGINT, which
# background processes ignore. Bash would report the signal on standard error.
stop() {
  sleep 0.1 # A process that bash has only just forked would miss the signal.
  kill "$1" && ! ends_within "$1" "$stop_seconds" && kill -KILL "$1"
  wait "$1"
} 2>/dev/null

# One Ray node, with these options of `ray start`, until a line comes on standard input. That ends
# it more gently than a signal to srun, which kills.
ray_node() {
  local own=$RAY_TMPDIR/$SLURMD_NODENAME wanted=true ray
  trap 'wanted=false' TERM
  (umask 077 && mkdir -p "$own") || return

  # Ray has already shared out the CPUs, and a simulation's folder is on its own node. So a solver's
  # srun stays here and waits for no other step, unless its own options say otherwise.
  printf '#!/usr/bin/env bash\nexec %q --nodes=1 --nodelist=%q "$@"\n' \
    "$(command -v srun)" "$SLURMD_NODENAME" >"$own/srun"
  chmod +x "$own/srun"
  unset SLURM_NTASKS SLURM_NPROCS SLURM_NTASKS_PER_NODE SLURM_DISTRIBUTION "${!SLURM_CPU_BIND@}"
  export PATH=$own:$PATH SLURM_OVERLAP=1 SLURM_CPU_BIND=none

  say "Starting Ray with $SLURM_CPUS_ON_NODE CPU(s)."
  # Ray's greetings recommend `ray stop`, and statistics bury what it says of a dead process.
  local chatter='\s(INFO|SUCC) \S+ --|^\[[-0-9]+ [0-9:,]+ I |^(\w+ (stats|time):)|Execution time:'
  # Port 0 is any free one: another job on this host may hold the usual ones.
  ray start --block --num-cpus="$SLURM_CPUS_ON_NODE" --min-worker-port=0 --max-worker-port=0 \
    --dashboard-agent-listen-port=0 --log-style=record --log-color=false "$@" </dev/null \
    &> >(grep --line-buffered -Ev "$chatter" >&2) &
  ray=$!
  while $wanted && alive "$ray"; do
    read -r -t 0.5
    (($? > 128)) || wanted=false # Anything but a time-out.
  done 2>/dev/null
  if $wanted; then say "Ray has died on this node."; fi
  stop "$ray"
  rm -rf "$own"
  # The last node on this host to end takes Ray's own files with it.
  compgen -G "$RAY_TMPDIR/*/srun" >/dev/null || rm -rf "$RAY_TMPDIR"
}

# Waits for the process $1. Fails if the job has to end first.
await() {
  while alive "$1"; do
    alive "$head" || ending=${ending:-head}
    [[ -z $ending ]] || return 1
    sleep 0.2
  done 2>/dev/null # Slurm's SIGTERM reaches `sleep` too, which bash would report.
}

await_head() {
  local probe
  while ((SECONDS < start_seconds)); do
    timeout 30 ray status --address="$address" >/dev/null 2>&1 &
    probe=$!
    await "$probe" || { stop "$probe"; return 1; }
    wait "$probe" && return
    sleep 0.2
  done
  say "Ray's head has not answered at $address in $start_seconds s."
  ending=${ending:-head}
  return 1
}

# How many simulations the run folder holds. Nothing if that cannot be told.
simulations_kept() {
  local folder=$study previous='' word report
  for word; do
    [[ $previous != --run-dir ]] || folder=$word
    [[ $word != --run-dir=* ]] || folder=${word#*=}
    previous=$word
  done
  report=$(timeout 100 subsim-ray status --json --no-adjust "$folder" 2>/dev/null)
  case $? in
    0 | 4) # 4: there is no run yet.
      [[ $report =~ \"n_simulations\":\ ([0-9]+) ]]
      echo "${BASH_REMATCH[1]:-0}"
      ;;
  esac
}

requeue() {
  local kept comment before=0 stalls=0
  kept=$(simulations_kept "$@")
  # The job's comment is all that one attempt can hand to the next without leaving a file behind.
  comment=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%k)
  comment=${comment#(null)}
  if [[ $comment =~ ^(.*)\[([0-9]+)\ simulations,\ ([0-9]+)\ stalls\]$ ]]; then
    comment=${BASH_REMATCH[1]} before=${BASH_REMATCH[2]} stalls=${BASH_REMATCH[3]}
  fi
  if [[ $kept == "$before" ]]; then stalls=$((stalls + 1)); else stalls=0; fi

  if ((stalls >= most_stalls)); then
    say "Not requeued: $stalls attempts in a row have finished no simulation. --time must cover" \
      "Ray's start, one simulation and the last three minutes. Or see above for what went wrong."
  elif ((attempt > most_requeues)); then
    say "Not requeued: MOST_REQUEUES is $most_requeues. To go on, submit the same again."
  else
    say "Requeueing${kept:+, with $kept simulations kept}."
    scontrol update JobId="$SLURM_JOB_ID" \
      Comment="${comment}[${kept:-$before} simulations, $stalls stalls]"
    scontrol requeue "$SLURM_JOB_ID" || say "Not requeued. To go on, submit the same again."
  fi
}

say "Job $SLURM_JOB_ID, attempt $attempt: $study on $SLURM_JOB_NODELIST."
for program in ray subsim-ray python3; do
  if ! command -v "$program" >/dev/null; then
    say "There is no $program on the PATH. Activate the Python environment, then submit."
    exit 1
  fi
done

head_ip=${HEAD_IP:-$(hostname -I | awk '{print $1}')}
# Ray cannot be left to choose these two. They lie below those that the system hands out meanwhile.
read -r port client_port < <(python3 -ISc '
import random, socket
def free(port):
    with socket.socket() as probe:
        try:
            return probe.bind(("", port)) is None
        except OSError:
            return False
print(*filter(free, random.sample(range(20000, 32000), 50)))' | cut -d' ' -f1,2)
address=$head_ip:$port

# A token and a folder for this attempt alone, which srun hands to the other nodes. The folder is
# not in TMPDIR, since the paths of Ray's sockets must be short.
RAY_AUTH_TOKEN=$(random 32) RAY_TMPDIR=/tmp/ray-$SLURM_JOB_ID-$(random 4)
export RAY_AUTH_TOKEN RAY_TMPDIR RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

exec 3> >(ray_node --head --node-ip-address="$head_ip" --port="$port" \
  --ray-client-server-port="$client_port" --include-dashboard=false)
head=$! others='' status=1

if await_head; then
  say "Ray's head is up at $address."
  # The run does not wait for these: it uses each node that joins, and does without one that fails.
  if ((SLURM_JOB_NUM_NODES > 1)); then
    count=$((SLURM_JOB_NUM_NODES - 1))
    # Each gets all that the job has on its node, and leaves it open to solvers' steps.
    exec 4> >(
      unset SLURM_CPUS_PER_TASK SLURM_TRES_PER_TASK SRUN_CPUS_PER_TASK
      exec srun --nodes="$count" --ntasks="$count" --ntasks-per-node=1 --overlap \
        --exclude="$SLURMD_NODENAME" --export=ALL --cpu-bind=none --no-kill --kill-on-bad-exit=0 \
        --wait=0 bash -c "$(declare -f say alive ends_within stop ray_node; declare -p stop_seconds)
          ray_node --address=$address"
    )
    others=$!
  fi

  subsim-ray run "$@" --address="$address" &
  run=$!
  await "$run"
  [[ $ending != time ]] || say "The time limit is near. Stopping the run."
  stop "$run"
  status=$?
  # A run may notice the head's death before `ray start` does, which looks once a second.
  if [[ -z $ending && $status != [02456] ]] && ends_within "$head" 3; then
    ending=${ending:-head}
  fi
elif [[ $ending == time ]]; then
  say "The time limit is near, and Ray has not started yet."
fi

# In subshells, since writing to a node that has died raises SIGPIPE.
if [[ $others ]]; then
  (echo >&4) 2>/dev/null
  ends_within "$others" "$((stop_seconds + 2))" || kill "$others"
fi
(echo >&3) 2>/dev/null
ends_within "$head" "$((stop_seconds + 2))"

if ((status == 0)); then
  say "The run has finished."
elif [[ $ending == time || $ending == head ]]; then
  requeue "$@"
elif [[ $ending == cancelled ]]; then
  say "Slurm has ended the job. Submit the same again to go on, unless it is requeued."
else
  say "The run has ended with status $status, and is not requeued."
fi
exit "$status"
