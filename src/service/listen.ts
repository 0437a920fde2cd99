import type { AddressInfo } from 'node:net';
import { located, systemCodeOf } from '../support/errors.ts';

interface Listenable {
  listen(options: { host: string; port: number }): Promise<string>;
  readonly server: { address(): AddressInfo | string | null };
}

/** Listens and returns the bound port. Without a host it binds dual-stack, or IPv4 only if the node has no IPv6. */
export async function listen(app: Listenable, host: string | undefined, port: number): Promise<number> {
  try {
    await app.listen({ host: host ?? '::', port });
    return (app.server.address() as AddressInfo).port;
  } catch (error) {
    if (host === undefined && ['EAFNOSUPPORT', 'EADDRNOTAVAIL'].includes(systemCodeOf(error) ?? ''))
      return listen(app, '0.0.0.0', port);
    throw located(`cannot listen on port ${port}`, error);
  }
}
