#!/usr/bin/env bash
# Runs cluster/slurm.sh on a Slurm of two nodes, cancels the job and resumes it. Needs root.
# test_deployment.py runs it inside new network, mount and PID namespaces, so that nothing has a
# route out and everything ends with it.
set -euo pipefail
scratch=$1 script=$2
[ $$ -eq 1 ] || { echo "run this under: unshare --net --pid --fork --mount-proc" >&2; exit 2; }

mount -t tmpfs none /run
mkdir -p /run/munge /run/slurm "$scratch/home"
printf '127.0.0.1 localhost\n10.78.0.1 control\n10.78.0.2 node2\n10.78.0.3 node3\n' >"$scratch/hosts"
mount --bind "$scratch/hosts" /etc/hosts
export HOME=$scratch/home SLURM_CONF=$scratch/slurm.conf RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=1
cat >"$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=control
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmdParameters=config_overrides
StateSaveLocation=/run/slurm/state
SlurmdSpoolDir=/run/slurm/%n
SlurmdPidFile=/run/slurm/%n.pid
SlurmdLogFile=$scratch/%n.log
SlurmctldLogFile=$scratch/control.log
ReturnToService=2
KillWait=10
NodeName=node[2-3] CPUs=1
PartitionName=all Nodes=ALL Default=YES State=UP
END
echo CgroupPlugin=cgroup/v1 >"$scratch/cgroup.conf"
(umask 077 && head -c 128 /dev/urandom >/run/munge/key)
munged --force --key-file /run/munge/key --log-file "$scratch/munge.log" --seed-file /run/munge/seed

ip link set lo up
ip link add switch type bridge
ip address add 10.78.0.1/24 dev switch
ip link set switch up
unshare --uts bash -c 'hostname control && slurmctld'
for n in 2 3; do
  ip netns add "node$n"
  ip link add "link$n" type veth peer name eth0 netns "node$n"
  ip link set "link$n" master switch up
  ip -n "node$n" address add "10.78.0.$n/24" dev eth0
  ip -n "node$n" link set eth0 up
  ip -n "node$n" link set lo up
  mkdir -p "/run/slurm/node$n"
  ip netns exec "node$n" unshare --uts bash -c "hostname node$n && slurmd"
done

wait_for() {
  for _ in $(seq 1200); do "$@" && return; sleep 0.2; done
  echo "waited in vain for: $*" >&2
  tail -n 20 "$scratch"/*.log >&2
  return 1
}
has_ended() { [ -z "$(squeue --noheader --jobs "$1" 2>/dev/null)" ]; }
both_have_labeled() {
  for pid in $(pgrep -f '^ray::LabelerActor.run'); do ip netns identify "$pid"; done >>"$scratch/labeled_on"
  grep -q node2 "$scratch/labeled_on" && grep -q node3 "$scratch/labeled_on" &&
    compgen -G "$scratch/labels/part-*.parquet" >/dev/null
}
submit() {
  sbatch --parsable --nodes=2 --output="$scratch/job-%j.log" "$script" \
    label case14 --labeler ipopt --samples 8000 --resume --out "$scratch/labels"
}

job=$(submit)
wait_for both_have_labeled
scancel "$job"
wait_for has_ended "$job"
cp -r "$scratch/labels" "$scratch/at_cancel"
job=$(submit)
wait_for has_ended "$job"
scontrol show job "$job" | grep JobState=COMPLETED || { cat "$scratch"/job-*.log >&2; exit 1; }
