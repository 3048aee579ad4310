#!/usr/bin/env bash
# Trains on a head and two workers in separate network namespaces, and cuts one worker's link.
# Needs root. test_deployment.py runs it inside new network, mount and PID namespaces, so that
# nothing has a route out and everything ends with it.
set -euo pipefail
scratch=$1
[ $$ -eq 1 ] || { echo "run this under: unshare --net --pid --fork --mount-proc" >&2; exit 2; }

mount -t tmpfs none /run
export HOME=$scratch/home RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
export RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=1 RAY_AUTH_MODE=token
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN
mkdir -p "$HOME" "$scratch/results"
echo '{}' >"$HOME/ray_bootstrap_config.yaml"

ip link set lo up
ip link add switch type bridge
ip address add 10.77.0.1/24 dev switch
ip link set switch up
node=(--object-store-memory=100000000 '--resources={"TPU":0}')
ray start --head --node-ip-address=10.77.0.1 --port=6379 --num-cpus=0 --include-dashboard=false \
  --temp-dir=/run/ray "${node[@]}" >/dev/null
for n in 2 3; do
  ip netns add "worker$n"
  ip link add "link$n" type veth peer name eth0 netns "worker$n"
  ip link set "link$n" master switch up
  ip -n "worker$n" address add "10.77.0.$n/24" dev eth0
  ip -n "worker$n" link set eth0 up
  ip -n "worker$n" link set lo up
  # Empty folders hide the head's results and Ray files from this worker.
  ip netns exec "worker$n" bash -c \
    'mount -t tmpfs none "$0" && mount -t tmpfs none /run/ray && exec "$@"' "$scratch/results" \
    ray start --address=10.77.0.1:6379 --node-ip-address="10.77.0.$n" --num-cpus=1 "${node[@]}" >/dev/null
done

opf-ray train case14 --address 10.77.0.1:6379 --out "$scratch/results/run" --labeler ipopt \
  --initial-samples 200 --validation-samples 30 --mined-per-round 20 --sampled-per-round 400 \
  --steps 100 --rounds 2 --xi 0 &
driver=$!
until [ -e "$scratch/results/run/history.parquet" ] || ! kill -0 "$driver"; do sleep 0.05; done
ip link set link3 down
echo "cut the link of 10.77.0.3" >&2
wait "$driver"
