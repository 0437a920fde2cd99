// The cluster's network lies inside the suite's own namespace, from which no route leads out.
import { appendFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { must, run, scratch, scratchFile, start } from '../../../support/process.ts';

export const BRIDGE = 'pods0';
export const NODE_IP = '10.200.0.1';
export const POD_RANGE = '10.200.0.0/24';
export const SERVICE_RANGE = '10.201.0.0/24';
export const API_SERVICE_IP = '10.201.0.1';
/** The docs' registry, so that their commands run as they are printed. */
export const REGISTRY_NAME = 'registry.example.com';
/** Queries for `*.silent.test` go to this port on loopback, where a test can leave them unanswered. */
export const SILENT_DNS_PORT = 5353;
/**
 * kube-proxy drops its rule that refuses a Service with no endpoints a moment before it adds the rule that routes to the
 * new pod. A connection in between would wait three seconds for an ARP reply from the Service's address, and hold up
 * the webhook's activation past `helm install --wait`. This rule refuses such a connection at once.
 */
const REFUSE_UNROUTED = `OUTPUT -d ${SERVICE_RANGE} -p tcp -j REJECT --reject-with tcp-reset`.split(' ');

/** Starts a bridge, and a name server that forwards nothing to the outside. `setServices` takes Service objects. */
export async function startNetwork() {
  // With no address of its own, a bridge's would change as pods come and go.
  await must('ip', ['link', 'add', BRIDGE, 'address', '02:00:00:00:00:01', 'up', 'type', 'bridge']);
  await must('ip', ['address', 'add', `${NODE_IP}/24`, 'dev', BRIDGE]);
  // A connection needs some route before kube-proxy's rules see it.
  await must('ip', ['route', 'add', SERVICE_RANGE, 'dev', BRIDGE]);
  await must('iptables', ['--wait', '--append', ...REFUSE_UNROUTED]);
  const hosts = `127.0.0.1 localhost\n${NODE_IP} ${REGISTRY_NAME} node\n`;
  const hostsFile = scratchFile('hosts', hosts);
  await must('mount', ['--bind', hostsFile, '/etc/hosts']);
  const services = scratch();
  const flags = ['--no-daemon', '--conf-file=/dev/null', '--no-resolv', '--local=/#/', `--hostsdir=${services}`];
  const dns = start('dnsmasq', [...flags, `--server=/silent.test/127.0.0.1#${SILENT_DNS_PORT}`], { stdio: 'ignore' });
  return {
    setServices(items) {
      const lines = items.map(
        ({ metadata, spec }) => `${spec.clusterIP} ${metadata.name}.${metadata.namespace}.svc.cluster.local\n`,
      );
      writeFileSync(path.join(services, 'services'), lines.join(''));
    },
    /** Gives a name an address of its own beside the node's, for this machine and for the pods. */
    async addHost(name, address) {
      await must('ip', ['address', 'add', `${address}/24`, 'dev', BRIDGE]);
      for (const file of [hostsFile, path.join(services, name)]) appendFileSync(file, `${address} ${name}\n`);
    },
    async stop() {
      await dns.stop();
      await run('umount', ['/etc/hosts']);
      await must('iptables', ['--wait', '--delete', ...REFUSE_UNROUTED]);
      await must('ip', ['link', 'delete', BRIDGE]);
    },
  };
}
