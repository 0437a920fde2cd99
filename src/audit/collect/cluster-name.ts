import type { Connection } from '../../cluster/session.ts';

/** Identifies the cluster in a report. Reports get shared, so neither field may hold a credential. */
export interface ClusterName {
  readonly name: string;
  /** The API server's host and port only. The full URL may hold a password, or a token in its path. */
  readonly server: string;
}

/**
 * Returns the name for a report: `given`, else the kubeconfig's cluster name, else the host. A kubeconfig name that
 * looks like a URL or a login is skipped, since it may hold a credential. EKS ARNs are accepted.
 */
export function nameCluster({ server, name }: Pick<Connection, 'server' | 'name'>, given?: string): ClusterName {
  const host = URL.parse(server)?.host ?? 'an unknown server';
  const isOnlyName =
    name !== undefined && /^[\w .:/-]+$/.test(name) && !name.includes('//') && !name.includes(`${host}/`);
  return { name: given || (isOnlyName ? name : host), server: host };
}
