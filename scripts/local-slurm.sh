#!/usr/bin/env bash
# A private single-node SLURM on loopback, for tests. Run as root.
#
#   apt-get install --no-install-recommends slurmctld slurmd slurm-client munge
#   scripts/local-slurm.sh start STATE_DIR      # then: export SLURM_CONF=STATE_DIR/slurm.conf
#   scripts/local-slurm.sh status STATE_DIR
#   scripts/local-slurm.sh stop STATE_DIR       # cancels all jobs, stops the daemons by pid
#
# Optional: LOCAL_SLURM_CPUS (8), LOCAL_SLURM_MEM_MB (16000). The ports are free ones.
# CPUs and memory are only advertised, never enforced. Tested with SLURM 22.05.8 on Debian 12.
# Avoid srun: it listens on all interfaces whatever this configuration says.
#
# For several nodes use test-hosts.sh, which names them in LOCAL_SLURM_NODES and starts them itself.
set -euo pipefail
PATH=$PATH:/usr/sbin

die() { echo "local-slurm: $*" >&2; exit 1; }
[ $# -eq 2 ] || die "usage: $0 start|status|stop STATE_DIR"
dir=$(realpath -m -- "$2")
[[ $dir =~ ^[A-Za-z0-9_./-]{2,70}$ ]] ||
    die "STATE_DIR holds Unix sockets: use at most 70 characters from A-Z a-z 0-9 _ . / -"
export SLURM_CONF=$dir/slurm.conf

# Print a daemon's pid, only if that process is alive and was started for this directory.
pid_of() {
    local pid
    pid=$(cat "$dir/$1.pid" 2>/dev/null) || return 1
    grep -qaF -- "$dir/" "/proc/$pid/cmdline" 2>/dev/null && echo "$pid"
}
gone() { ! pid_of "$1" >/dev/null; }
node_idle() { [ "$(sinfo -h -o %t 2>/dev/null)" = idle ]; }
no_jobs() { [ -z "$(squeue -h 2>/dev/null)" ]; }
wait_for() {
    local end=$((SECONDS + $1)); shift
    until "$@"; do [ $SECONDS -lt $end ] || return 1; sleep 0.2; done
}

# Below the range that the kernel hands to outgoing connections, so it stays free until used.
free_port() {
    local port
    while :; do
        port=$((10000 + RANDOM % 20000))
        if [ "$port" != "${1:-}" ] && ! grep -qs ":$(printf %04X $port) " /proc/net/tcp{,6}; then
            echo $port
            return
        fi
    done
}

stop() {
    local name pid
    if ! gone slurmctld; then
        scancel --partition=local || true
        wait_for 30 no_jobs || echo "local-slurm: some jobs are still running" >&2
    fi
    for name in slurmd slurmctld munged; do
        if pid=$(pid_of $name); then
            kill "$pid" 2>/dev/null || true
            wait_for 10 gone $name || kill -9 "$pid"
        fi
    done
}

start() {
    local name host addrs port nodes
    [ "$(id -u)" = 0 ] || die "must run as root"
    for name in munged slurmctld slurmd sinfo; do
        command -v $name >/dev/null || die "$name is not installed"
        gone $name || die "already running in $dir"
    done
    # With NoInAddrAny the daemons bind to what the host name resolves to.
    host=$(hostname -s)
    addrs=$(getent ahostsv4 "$(hostname)" | awk '{print $1}' | sort -u) || true
    if [ -n "${LOCAL_SLURM_NODES:-}" ]; then
        [ -d "${TEST_HOSTS:-}" ] || die "LOCAL_SLURM_NODES is for test-hosts.sh"
        nodes=$LOCAL_SLURM_NODES
    else
        [[ $addrs =~ ^127(\.[0-9]+){3}$ ]] ||
            die "the host name must resolve to one loopback address (see /etc/hosts), not '$addrs'"
        nodes="$host NodeAddr=$addrs"
    fi
    port=$(free_port)

    mkdir -p "$dir/ctld" "$dir/spool"
    [ -f "$dir/munge.key" ] || (umask 077; head -c 128 /dev/urandom >"$dir/munge.key")
    cat >"$SLURM_CONF" <<CONF
ClusterName=local
SlurmctldHost=$host($addrs)
SlurmctldPort=$port
SlurmdPort=$(free_port "$port")
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$dir/munge.sock
StateSaveLocation=$dir/ctld
SlurmdSpoolDir=$dir/spool/%n
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd${LOCAL_SLURM_NODES:+-%n}.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd-%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=5
MinJobAge=3600
NodeName=$nodes CPUs=${LOCAL_SLURM_CPUS:-8} RealMemory=${LOCAL_SLURM_MEM_MB:-16000}
PartitionName=local Nodes=ALL Default=YES MaxTime=INFINITE State=UP
CONF
    trap 'stop; die "start failed, see the logs in $dir"' EXIT
    munged --socket="$dir/munge.sock" --key-file="$dir/munge.key" --pid-file="$dir/munged.pid" \
        --log-file="$dir/munged.log" --seed-file="$dir/munged.seed" --origin=127.0.0.1
    slurmctld -c -f "$SLURM_CONF"
    if [ -z "${LOCAL_SLURM_NODES:-}" ]; then
        slurmd -c -f "$SLURM_CONF"
        wait_for 20 node_idle
    fi
    trap - EXIT
    echo "export SLURM_CONF=$SLURM_CONF"
}

case $1 in
    start) start ;;
    stop) stop ;;
    status) gone slurmctld && die "not running"; sinfo; squeue ;;
    *) die "unknown command: $1" ;;
esac
