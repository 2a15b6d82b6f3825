#!/usr/bin/env bash
# One PBS Pro or OpenPBS job of many nodes, with a worker on each of its cores:
#   qsub -v JOB=jobs/paper.toml deploy/allocation-pbs.sh
# It stops before the time limit, with exit code 1. Submit it again to go on.
# Under Torque, ask for nodes=3:ppn=32 instead of select and place.

#PBS -N gridmaser
#PBS -l select=3:ncpus=32:mem=64gb
#PBS -l place=scatter:excl
#PBS -l walltime=01:00:00
# Otherwise PBS kills the whole job when it loses one node. Torque has no such option.
#PBS -W tolerate_node_failures=all
# Otherwise the store and its logs are private.
#PBS -W umask=0022

# PBS jobs do not inherit your shell's environment.
# source ~/gridmaser-env/bin/activate
cd "$PBS_O_WORKDIR" || exit 1
exec gridmaser run "$JOB" --cluster allocation
