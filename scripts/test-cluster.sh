#!/usr/bin/env bash
# Run the tests marked `cluster` against a private SLURM on loopback. Arguments go to pytest.
# Needs root, Debian, and the `test-cluster` extra in .venv.
set -euo pipefail
cd "$(dirname "$0")/.."

die() { echo "test-cluster: $*" >&2; exit 1; }
[ "$(id -u)" = 0 ] || die "must run as root, to install and start SLURM"
[ -x .venv/bin/python ] || die "there is no .venv: run 'make test-cluster'"

state=$(mktemp -d /tmp/mlmc-slurm.XXXXXX)
policy=/usr/sbin/policy-rc.d
own_policy=

clean_up() {
    [ -z "$own_policy" ] || rm -f $policy
    scripts/local-slurm.sh stop "$state" || true
    rm -rf "$state"
}
trap clean_up EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 143' TERM

missing=()
for package in slurmctld slurmd slurm-client munge slurm-wlm-torque chromium; do
    [ "$(dpkg-query -W -f '${db:Status-Status}' $package 2>/dev/null)" = installed ] ||
        missing+=("$package")
done
if [ ${#missing[@]} -gt 0 ]; then
    # The packages' own services would listen on all interfaces: keep them from starting,
    # now and at the next boot.
    if [ ! -e $policy ]; then
        own_policy=yes
        printf '#!/bin/sh\nexit 101\n' >$policy
        chmod +x $policy
    fi
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
    for package in "${missing[@]}"; do
        case $package in slurmctld | slurmd | munge)
            DPKG_MAINTSCRIPT_PACKAGE=$package deb-systemd-helper disable "$package.service" ;;
        esac
    done
    [ -z "$own_policy" ] || rm -f $policy
    own_policy=
fi

chmod 755 "$state"  # munged refuses a socket that not everybody can reach
scripts/local-slurm.sh start "$state" >/dev/null || { tail -n 20 "$state"/*.log >&2; exit 1; }
export SLURM_CONF=$state/slurm.conf

.venv/bin/python -m pytest -m cluster "$@"
