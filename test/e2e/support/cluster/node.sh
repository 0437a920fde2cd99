#!/usr/bin/env bash
# The first process of the node, in mount, pid, cgroup, uts and ipc namespaces of its own. It works in a folder that
# node.ts has filled. Killing it is a power cut: every container and mount goes with it, and only the folder stays.
set -euo pipefail

# The machine's /proc is still mounted, so this is the ID by which the suite can enter the node.
read -r outer_pid _ </proc/self/stat
echo "$outer_pid" >pid

hostname node
mount -t proc proc /proc
mount -t tmpfs tmpfs /run
mount --bind lib /var/lib
mount --bind "$LOGS" /var/log

# Mounted again, each cgroup hierarchy has the node's own cgroup as its root.
umount --recursive /sys
mount -t sysfs sysfs /sys
if [[ $CGROUP_VERSION == 2 ]]; then
  mount -t cgroup2 cgroup2 /sys/fs/cgroup
  # A cgroup that holds processes cannot pass controllers on to its children.
  mkdir -p /sys/fs/cgroup/init
  echo $$ >/sys/fs/cgroup/init/cgroup.procs
  sed -E 's/[^ ]+/+&/g' /sys/fs/cgroup/cgroup.controllers >/sys/fs/cgroup/cgroup.subtree_control
else
  mount -t tmpfs tmpfs /sys/fs/cgroup
  while IFS=: read -r _ hierarchy _; do
    [[ -n $hierarchy ]] || continue
    folder=/sys/fs/cgroup/${hierarchy#name=}
    mkdir "$folder"
    if [[ $hierarchy == name=* ]]; then hierarchy=none,$hierarchy; fi
    mount -t cgroup -o "$hierarchy" cgroup "$folder"
  done </proc/self/cgroup
fi

# The kubelet would change these settings of the whole machine, unless it finds them as it wants them.
pretend() {
  echo "$2" >"/run/${1//\//.}"
  mount --bind "/run/${1//\//.}" "/proc/sys/$1"
}
pretend kernel/panic 10
pretend kernel/panic_on_oops 1
pretend kernel/keys/root_maxkeys 1000000
pretend kernel/keys/root_maxbytes 25000000
pretend vm/overcommit_memory 1
pretend vm/panic_on_oom 0

mount --make-rshared /

# As an init system would, this starts a daemon again whenever it ends.
supervise() {
  local name=${1##*/}
  while :; do
    "$@" >>"/var/log/$name.log" 2>&1 &
    echo $! >"/run/$name.pid"
    wait $! || sleep 0.5
  done &
}
supervise containerd --config containerd.toml
supervise "$KUBELET" --config=kubelet.json --kubeconfig="$KUBELET_KUBECONFIG" --node-ip="$NODE_IP"
supervise "$KUBE_PROXY" --kubeconfig="$KUBE_PROXY_KUBECONFIG" --cluster-cidr="$POD_RANGE" \
  --conntrack-max-per-core=0 --oom-score-adj=0
wait
