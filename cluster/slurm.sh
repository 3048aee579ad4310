#!/usr/bin/env bash
#SBATCH --job-name=opf-ray
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --time=04:00:00
#
# With the opf-ray environment active:
#   sbatch cluster/slurm.sh train case118 --resume --out "$HOME/runs/118"
set -euo pipefail

RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/

# The compiled solver must outlive the head's private home.
export XDG_CACHE_HOME=${XDG_CACHE_HOME:-$HOME/.cache}

# With this file in its home, the head does not query the cloud metadata addresses.
head_home=$(mktemp -d)
trap 'rm -rf "$head_home"' EXIT
echo '{}' >"$head_home/ray_bootstrap_config.yaml"

# Slurm runs this script on the first node, and ends every process when the job ends.
head=$(hostname -s)
ip=$(getent ahostsv4 "$head" | awk '$1 !~ /^127\./ {print $1; exit}')
port=$((20000 + SLURM_JOB_ID % 10000))
HOME=$head_home ray start --head --node-ip-address="$ip" --port="$port" --include-dashboard=false

workers=$((SLURM_JOB_NUM_NODES - 1))
if ((workers > 0)); then
  srun --nodes="$workers" --ntasks="$workers" --exclude="$head" \
    ray start --address="$ip:$port" --block &
fi

opf-ray "$@" --address "$ip:$port"
