#!/usr/bin/env bash
# Run a command beside a real one-node SLURM: with_slurm.sh COMMAND...
#
# Both get a network with nothing but loopback, and a process table of their own. So they cannot reach a site's
# SLURM or be reached, and every daemon and job ends when the command does.
set -euo pipefail
PATH=$PATH:/usr/sbin

if [[ $$ != 1 ]]; then
    [[ $EUID == 0 ]] || { echo "Starting SLURM needs root." >&2; exit 2; }
    for tool in slurmctld slurmd sbatch munged ip; do
        command -v $tool >/dev/null || {
            echo "There is no $tool. On Debian: apt-get install slurmctld slurmd slurm-client munge iproute2" >&2
            exit 2
        }
    done
    exec unshare --net --uts --pid --fork --kill-child --mount-proc bash "$0" "$@"
fi

hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # without a second address, getaddrinfo takes IPv4 to be off

site=$(mktemp -d)
trap 'kill $(jobs -p); wait; rm -rf "$site"' EXIT
chmod 755 "$site"  # munged insists that its socket can be reached
mkdir "$site/state" "$site/spool"

# The node poses as the manual's: two jobs of 8 CPUs fit. Limits are announced to jobs, and not enforced.
export SLURM_CONF=$site/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmUser=root
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$site/munge.socket
StateSaveLocation=$site/state
SlurmdSpoolDir=$site/spool
SlurmctldPidFile=$site/slurmctld.pid
SlurmdPidFile=$site/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=20000
PartitionName=test Nodes=ALL Default=YES State=UP
CONF

await() {
    for _ in {1..120}; do
        "$@" 2>/dev/null && return
        sleep 0.5
    done
    echo "SLURM did not start." >&2
    tail -n 20 "$site"/*.log >&2
    exit 1
}
node_is_idle() { [[ $(sinfo --noheader --format=%T) == idle ]]; }

mungekey --create --keyfile="$site/munge.key"
munged --foreground --key-file="$site/munge.key" --socket="$site/munge.socket" --pid-file="$site/munge.pid" \
    --seed-file="$site/munge.seed" &>"$site/munged.log" &
await test -S "$site/munge.socket"
slurmctld -D &>"$site/slurmctld.log" &
slurmd -D &>"$site/slurmd.log" &
await node_is_idle

GTFHSR_TEST_SLURM=1 "$@"
