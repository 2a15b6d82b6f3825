#!/usr/bin/env bash
# A one-node Slurm on loopback, for tests. Needs Debian's slurm-wlm and munge; slurm-wlm-torque adds qsub.
#
#   deploy/test-slurm.sh start DIR     then: export SLURM_CONF=DIR/slurm.conf
#   deploy/test-slurm.sh stop DIR
#
# It claims 16 cores whatever the machine has. SLURM_TEST_PORT and the next port must be free.
set -euo pipefail
[ $# = 2 ] || { echo "usage: $0 start|stop DIR" >&2; exit 2; }
mkdir -p "$2"
dir=$(cd "$2" && pwd)
port=${SLURM_TEST_PORT:-16817}
export SLURM_CONF=$dir/slurm.conf PATH=$PATH:/usr/sbin

write_config() {
    cat >"$SLURM_CONF" <<CONFIG
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$port
SlurmdPort=$((port + 1))
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthInfo=socket=$dir/munge.sock
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=1000
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=5
SchedulerParameters=batch_sched_delay=0,sched_interval=2
MailProg=/bin/true
NodeName=n1 NodeHostname=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000
PartitionName=debug Nodes=n1 Default=YES MaxTime=60 State=UP
CONFIG
}

start() {
    mkdir -p "$dir/state" "$dir/spool"
    write_config
    [ -f "$dir/munge.key" ] || mungekey --create --keyfile="$dir/munge.key"
    # --force: munged distrusts a folder under a temporary one.
    munged --force --key-file="$dir/munge.key" --socket="$dir/munge.sock" --pid-file="$dir/munged.pid" \
        --log-file="$dir/munged.log" --seed-file="$dir/munged.seed"
    slurmctld
    slurmd -N n1
    # Both daemons return 0 even if they then die.
    for _ in $(seq 60); do
        if [ "$(sinfo --noheader --format=%T 2>/dev/null)" = idle ]; then
            echo "export SLURM_CONF=$SLURM_CONF"
            return
        fi
        sleep 0.5
    done
    tail -n 20 "$dir"/*.log >&2
    stop
    exit 1
}

stop() {
    timeout 10 scancel --partition=debug 2>/dev/null || true
    for _ in $(seq 30); do
        [ -n "$(timeout 5 squeue --noheader 2>/dev/null)" ] || break
        sleep 0.5
    done
    for daemon in slurmd slurmctld munged; do
        pid=$(cat "$dir/$daemon.pid" 2>/dev/null) || continue
        # A stale file may name some other process by now.
        [ "$(cat "/proc/$pid/comm" 2>/dev/null)" = "$daemon" ] && kill "$pid" || true
    done
}

case $1 in
    start | stop) "$1" ;;
    *) echo "usage: $0 start|stop DIR" >&2; exit 2 ;;
esac
