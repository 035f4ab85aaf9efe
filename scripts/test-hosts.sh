#!/usr/bin/env bash
# A private SLURM on four test hosts: `login`, and the compute nodes node1, node2 and node3.
# Run as root.
#
#   scripts/test-hosts.sh run COMMAND...     # make the hosts, run the command on login, remove them
#
# From within that command:
#
#   scripts/test-hosts.sh cut|join NODE      # pull the node's network cable, or put it back
#   scripts/test-hosts.sh crash|boot NODE    # end the node without a word to anybody, or start it
#
# Each host has its own network, name, processes and shared memory, and shares all other files. Their
# network has no route to any other. The namespaces have no names, so the kernel removes them, and
# all that runs in them, however the command ends.
set -euo pipefail
PATH=$PATH:/usr/sbin

self=$(realpath -- "$0")
nodes=(node1 node2 node3)
namespaces=(unshare --net --uts --ipc --mount --pid --fork --kill-child --mount-proc)

die() { echo "test-hosts: $*" >&2; exit 1; }
address_of() { if [ "$1" = login ]; then echo 10.77.0.100; else echo "10.77.0.${1#node}"; fi; }
wait_for() {
    local end=$((SECONDS + 120))
    until "$@"; do [ $SECONDS -lt $end ] || die "gave up waiting for: $*"; sleep 0.1; done
}
all_idle() { [ "$(sinfo -h -o %t 2>/dev/null)" = idle ]; }
has_cable() { ip link show eth0 &>/dev/null; }

become() {
    hostname "$1"
    mount -t tmpfs tmpfs /dev/shm
    ip link set lo up
}

login() {
    become login
    # In memory, so that it goes with the hosts.
    mount -t tmpfs -o mode=755 tmpfs /run
    export TEST_HOSTS=/run/test-hosts SLURM_CONF=/run/test-hosts/slurm.conf
    mkdir $TEST_HOSTS
    echo "127.0.0.1 localhost" >$TEST_HOSTS/hosts
    for host in login "${nodes[@]}"; do echo "$(address_of "$host") $host"; done >>$TEST_HOSTS/hosts
    mount --bind $TEST_HOSTS/hosts /etc/hosts
    sed 's/^hosts:.*/hosts: files/' /etc/nsswitch.conf >$TEST_HOSTS/nsswitch.conf
    mount --bind $TEST_HOSTS/nsswitch.conf /etc/nsswitch.conf

    ip link add eth0 address 02:00:00:00:01:00 type bridge
    ip address add "$(address_of login)/24" dev eth0
    ip link set eth0 up
    LOCAL_SLURM_NODES=$(IFS=,; echo "${nodes[*]}") "${self%/*}/local-slurm.sh" start $TEST_HOSTS >/dev/null
    for node in "${nodes[@]}"; do boot "$node"; done
    (wait_for all_idle) || { tail -n 20 $TEST_HOSTS/*.log >&2; exit 1; }
    "$@"
}

boot() {
    rm -f "$TEST_HOSTS/$1.started"
    setsid "${namespaces[@]}" "$self" as-node "$1" </dev/null &>>"$TEST_HOSTS/$1.log" &
    disown
    echo $! >"$TEST_HOSTS/$1.pid"
    wait_for test -e "$TEST_HOSTS/$1.started"
    ip link add "$1" type veth peer name eth0 address "02:00:00:00:00:0${1#node}" netns $!
    ip link set "$1" master eth0 up
}

node() {
    become "$1"
    # By this MPI libraries tell which ranks can share memory.
    cat /proc/sys/kernel/random/uuid >"$TEST_HOSTS/$1.boot"
    mount --bind "$TEST_HOSTS/$1.boot" /proc/sys/kernel/random/boot_id
    touch "$TEST_HOSTS/$1.started"
    wait_for has_cable
    ip address add "$(address_of "$1")/24" dev eth0
    ip link set eth0 up
    slurmd -D -b -f "$SLURM_CONF" &
    wait  # as the first process, which collects orphans
}

case ${1:-} in
    run)
        [ "$(id -u)" = 0 ] || die "must run as root"
        exec setpriv --pdeathsig KILL "${namespaces[@]}" "$self" as-login "${@:2}" ;;
    as-login | as-node)
        [ $$ = 1 ] || die "$1 is for this script's own use"
        "${1#as-}" "${@:2}" ;;
    cut | join | crash | boot)
        [ -f "${TEST_HOSTS:-}/${2:-}.pid" ] || die "$1 needs a node's name, within '$0 run'"
        case $1 in
            cut) ip link set "$2" nomaster ;;
            join) ip link set "$2" master eth0 ;;
            crash) ip link delete "$2"; kill -KILL "$(cat "$TEST_HOSTS/$2.pid")" ;;
            boot) boot "$2" ;;
        esac ;;
    *) die "usage: $0 run COMMAND..., or cut|join|crash|boot NODE" ;;
esac
