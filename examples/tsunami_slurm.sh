#!/bin/bash
# The paper's tsunami inversion at full size. Submit it from a folder that all nodes can reach,
# with mlmc-dask on the PATH:
#
#   sbatch tsunami_slurm.sh [more options for mlmc-dask run]
#
# This small job holds the scheduler and writes the store. It submits the workers' jobs itself, and
# cancels them when it ends. If it runs out of time, submit it again: the run resumes.
#
#SBATCH --job-name=tsunami
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=02:00:00
#SBATCH --output=tsunami-%j.log
set -euo pipefail

# Cores for one solve on the finest level, and how many such solves may run at once.
threads=${THREADS:-4}
chains=${CHAINS:-8}

cat > tsunami-pools.toml <<TOML
system = "slurm"
walltime = "01:00:00"
# queue = "compute"
# account = "project123"

[[pool]]  # 25 x 25 cells
cores = 2
memory = "2GB"
max_jobs = $chains

[[pool]]  # 79 x 79 cells
cores = 2
memory = "2GB"
max_jobs = $chains

[[pool]]  # 241 x 241 cells
cores = $threads
evaluations = 1
memory = "2GB"
max_jobs = $chains
TOML

# Without the error model, level 1 rejects nearly all of the flat bottom's proposals.
# Stopping ten minutes before the time limit leaves a store that is up to date.
exec mlmc-dask run tsunami --paper --error-model --set "threads=$threads" --chains "$chains" \
    --cluster tsunami-pools.toml --store tsunami-paper.zarr --resume --max-seconds 6600 \
    --no-progress "$@"
