import type { LookupAddress } from 'node:dns';
import tls from 'node:tls';
import { LRUCache } from 'lru-cache';
import { Agent, type buildConnector, type Dispatcher, ProxyAgent } from 'undici';
import type { Job } from '../../concurrency/job.ts';
import { takeTurn, WHOLE_TURN } from '../../concurrency/turns.ts';
import { Proxies } from '../../network/proxies.ts';
import { systemCas } from '../../network/system-cas.ts';
import { contentId } from '../../support/bytes.ts';
import { getOrCreate } from '../../support/maps.ts';
import { AddressGuard, type Resolve } from './address-guard.ts';
import { connectorTo } from './dial.ts';
import { Issuers, type TlsRules } from './issuers.ts';
import { isTrustedOnlyByLocalCa } from './local-trust.ts';

export interface ConnectionRules extends TlsRules {
  readonly mayBeLocal: boolean;
}

export interface NetworkOptions {
  readonly resolve?: Resolve;
  /** Opens a socket to one of `addresses`, which `AddressGuard` has already checked. */
  readonly connector?: (addresses: LookupAddress[], options: tls.ConnectionOptions) => buildConnector.connector;
  /** Where HTTPS_PROXY, HTTP_PROXY and NO_PROXY are read. */
  readonly env?: NodeJS.ProcessEnv;
  /**
   * Called for each host whose certificate is trusted only through a CA installed on this machine. Not called for
   * proxied connections.
   */
  readonly onLocalCa?: ((host: string) => void) | undefined;
}

const KEEP_ALIVE_MS = 60_000;
const MOST_KEPT_CONNECTIONS = 512;

/** Keep-alive pools. A connection is reused only by requests with the same `ConnectionRules` and proxy. */
export class Connections {
  readonly #guard: AddressGuard;
  readonly #connector: NonNullable<NetworkOptions['connector']>;
  readonly #proxies: Proxies;
  readonly #onLocalCa: NetworkOptions['onLocalCa'];
  readonly #pools = new LRUCache<string, Dispatcher>({
    max: 64,
    dispose: (pool) => void pool.close().catch(() => undefined),
  });

  #openCount = 0;

  constructor({ resolve, connector = connectorTo, env = process.env, onLocalCa }: NetworkOptions) {
    this.#guard = new AddressGuard(resolve);
    this.#connector = connector;
    this.#proxies = new Proxies(env);
    this.#onLocalCa = onLocalCa;
  }

  /** True if no more connections should be kept open. Pod authors can name any number of hosts, and each takes memory. */
  get isCrowded(): boolean {
    return this.#openCount > MOST_KEPT_CONNECTIONS;
  }

  /**
   * Returns the pool to use for `url`. A direct pool runs the SSRF guard each time it opens a connection. For a proxied
   * URL the guard's best-effort check runs here instead, and throws if the host is known to be local.
   */
  async dispatcherFor(url: URL, rules: ConnectionRules, job?: Job): Promise<Dispatcher> {
    const { insecure, mayBeLocal, client, authorities } = rules;
    const proxy = this.#proxies.for(url);
    const key = contentId(String([insecure, mayBeLocal, proxy]), client?.cert ?? '', ...authorities);
    // A new pool parses some 150 CAs, and a namespace policy can ask for one pool for each host.
    if (job && authorities.length > 0 && !this.#pools.has(key)) await takeTurn(job, WHOLE_TURN);
    // The administrator names few hosts, so their lookups need no budget.
    if (!mayBeLocal && proxy !== undefined) await this.#guard.refuseIfKnownLocal(url.hostname, job);
    else if (!mayBeLocal && job) await this.#guard.beginLookup(url.hostname, job);
    return getOrCreate(this.#pools, key, () =>
      this.#createPool(rules, proxy)
        .on('connect', () => this.#openCount++)
        .on('disconnect', () => this.#openCount--),
    );
  }

  async close(): Promise<void> {
    await Promise.all([...this.#pools.values()].map((pool) => pool.destroy()));
  }

  #createPool(rules: ConnectionRules, proxy: string | undefined): Dispatcher {
    const { insecure, authorities, mayBeLocal } = rules;
    const issuers = new Issuers(rules);
    if (proxy !== undefined) {
      const proxyTls = proxy.startsWith('https:') ? { ca: systemCas() } : {};
      return new ProxyAgent({ uri: proxy, proxyTls, requestTls: issuers.all, keepAliveTimeout: KEEP_ALIVE_MS });
    }
    const connect: buildConnector.connector = (options, callback) => {
      this.#guard
        .addressesOf(options.hostname, mayBeLocal)
        .then((addresses) =>
          issuers.connector((tlsOptions) => this.#connector(addresses, tlsOptions))(options, callback),
        )
        .catch((error: unknown) => callback(error as Error, null));
    };
    return new Agent({
      connect: insecure ? connect : this.#watchingCa(connect, authorities),
      keepAliveTimeout: KEEP_ALIVE_MS,
    });
  }

  #watchingCa(connect: buildConnector.connector, authorities: readonly string[]): buildConnector.connector {
    const onLocalCa = this.#onLocalCa;
    if (!onLocalCa) return connect;
    return (options, callback) =>
      connect(options, (...result) => {
        const [, socket] = result;
        if (socket instanceof tls.TLSSocket && isTrustedOnlyByLocalCa(socket, authorities))
          onLocalCa(options.host ?? options.hostname);
        callback(...result);
      });
  }
}
