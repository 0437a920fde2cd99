import type { Connection } from '../../cluster/session.ts';

/** Which cluster a report is of. Reports are passed around, so neither field may hold a credential. */
export interface ClusterName {
  readonly name: string;
  /** The API server's host and port. Its URL may have a password in it, or a token in its path. */
  readonly server: string;
}

/** Some tools name a cluster after its URL or its login, and such a name is passed over. Amazon's ARNs are fine. */
export function nameCluster({ server, name }: Pick<Connection, 'server' | 'name'>, given?: string): ClusterName {
  const host = URL.parse(server)?.host ?? 'an unknown server';
  const isOnlyName =
    name !== undefined && /^[\w .:/-]+$/.test(name) && !name.includes('//') && !name.includes(`${host}/`);
  return { name: given || (isOnlyName ? name : host), server: host };
}
