import { mkdirSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { must, scratch, start, writeFiles } from '../../../support/process.ts';
import { tool } from '../tools.ts';
import { CGROUP_VERSION, makeCgroups, removeCgroups } from './cgroups.ts';
import { BRIDGE, NODE_IP, POD_RANGE } from './network.ts';

const KUBELET = {
  apiVersion: 'kubelet.config.k8s.io/v1beta1',
  kind: 'KubeletConfiguration',
  containerRuntimeEndpoint: 'unix:///run/containerd/containerd.sock',
  authentication: { anonymous: { enabled: true }, webhook: { enabled: false } },
  authorization: { mode: 'AlwaysAllow' },
  clusterDNS: [NODE_IP],
  clusterDomain: 'cluster.local',
  resolvConf: '',
  failCgroupV1: false,
  failSwapOn: false,
  // Lowering the score takes a capability that root may lack.
  oomScoreAdj: 0,
  volumePluginDir: '/var/lib/volume-plugins',
  // A contributor's full disk must not evict pods, or drop an image that a test expects on the node.
  evictionHard: { 'nodefs.available': '100Mi' },
  imageGCHighThresholdPercent: 100,
};

const CNI = {
  cniVersion: '1.0.0',
  name: 'pods',
  plugins: [
    {
      type: 'bridge',
      bridge: BRIDGE,
      isDefaultGateway: true,
      hairpinMode: true,
      ipam: { type: 'host-local', subnet: POD_RANGE, gateway: NODE_IP },
    },
  ],
};

/** A real kubelet, containerd and kube-proxy. See node.sh. */
export class Node {
  constructor({ kubeconfigs, registry, sandboxImage, logs }) {
    this.directory = scratch({ 'kubelet.json': KUBELET, 'cni/pods.conflist': CNI, 'ca.crt': registry.tls.ca });
    mkdirSync(path.join(this.directory, 'lib'));
    writeFiles(this.directory, {
      'containerd.toml': `version = 2
        disabled_plugins = ["io.containerd.internal.v1.opt"]
        [plugins."io.containerd.grpc.v1.cri"]
        sandbox_image = "${sandboxImage.ref}"
        restrict_oom_score_adj = true
        cni = { bin_dir = "/usr/lib/cni", conf_dir = "${this.directory}/cni" }`,
    });
    this.env = {
      CGROUP_VERSION,
      NODE_IP,
      POD_RANGE,
      LOGS: logs,
      SSL_CERT_FILE: path.join(this.directory, 'ca.crt'),
      KUBELET: tool('kubelet'),
      KUBELET_KUBECONFIG: kubeconfigs.kubelet,
      KUBE_PROXY: tool('kube-proxy'),
      KUBE_PROXY_KUBECONFIG: kubeconfigs['kube-proxy'],
    };
  }

  powerOn() {
    this.cgroups = makeCgroups(`countersign-e2e-${process.pid}`);
    // Only the node's first process joins the cgroups, and it does so before they become the root of its namespace.
    const boot = 'for folder; do echo 0 >"$folder/cgroup.procs"; done; exec unshare --cgroup bash "$0"';
    const namespaces = ['--mount', '--pid', '--uts', '--ipc', '--fork', '--kill-child'];
    const script = path.join(import.meta.dirname, 'node.sh');
    this.init = start('unshare', [...namespaces, 'sh', '-ec', boot, script, ...this.cgroups], {
      cwd: this.directory,
      env: this.env,
    });
  }

  async powerOff() {
    await this.init.stop();
    await removeCgroups(this.cgroups);
  }

  /** The containers run on meanwhile. */
  restartDaemons() {
    return this.run('sh', '-c', 'kill $(cat /run/kubelet.pid /run/containerd.pid /run/kube-proxy.pid)');
  }

  /**
   * Sends SIGTERM to a container's main process, from the node. `kubectl exec … kill 1` would race: when PID 1 exits,
   * the kernel kills every other process in the container, and kubectl fails if its own was still among them.
   */
  terminate({ containerID }) {
    const id = containerID.replace('containerd://', '');
    return this.run('ctr', '--namespace=k8s.io', 'tasks', 'kill', '--signal=SIGTERM', id);
  }

  /** Runs a command with the node's view of processes and files. */
  run(...command) {
    const pid = readFileSync(path.join(this.directory, 'pid'), 'utf8').trim();
    return must('nsenter', ['--target', pid, '--pid', '--mount', ...command]);
  }
}
