#!/usr/bin/env bash
# One SLURM job of many nodes, with a worker on each of its cores:
#   sbatch deploy/allocation.sh jobs/paper.toml
# It stops before the time limit, with exit code 1. Submit it again to go on.

#SBATCH --job-name=gridmaser
#SBATCH --nodes=3
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=01:00:00
# Without this, Slurm ends the whole job when one node is lost.
#SBATCH --no-kill

# source ~/gridmaser-env/bin/activate
exec gridmaser run "$@" --cluster allocation
