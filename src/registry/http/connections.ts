import type { LookupAddress } from 'node:dns';
import type { LookupFunction } from 'node:net';
import tls from 'node:tls';
import { LRUCache } from 'lru-cache';
import { buildConnector, type Dispatcher, EnvHttpProxyAgent } from 'undici';
import { UndecidedError } from '../../image/verdict.ts';
import { getOrCreate } from '../../parse/values.ts';
import { contentId } from '../../support/bytes.ts';
import { AddressGuard, type Resolve } from './address-guard.ts';

export interface ConnectionRules {
  readonly insecure: boolean;
  readonly authorities: readonly string[];
  readonly mayBeLocal: boolean;
}

export interface NetworkOptions {
  readonly resolve?: Resolve;
  /** Opens a socket to one of `addresses`, which have passed the guard. */
  readonly connector?: (addresses: LookupAddress[], options: tls.ConnectionOptions) => buildConnector.connector;
  /** Where HTTPS_PROXY, HTTP_PROXY and NO_PROXY are read. */
  readonly env?: NodeJS.ProcessEnv;
}

const CONNECT_TIMEOUT_MS = 5000;
const KEEP_ALIVE_MS = 60_000;

/** Keep-alive pools. A connection is reused only under the rules that it was opened with. */
export class Connections {
  readonly #guard: AddressGuard;
  readonly #connector: NonNullable<NetworkOptions['connector']>;
  readonly #proxies: { httpProxy: string; httpsProxy: string; noProxy: string };
  readonly #pools = new LRUCache<string, Dispatcher>({
    max: 64,
    dispose: (pool) => void pool.close().catch(() => undefined),
  });

  constructor({ resolve, connector = connectorTo, env = process.env }: NetworkOptions) {
    const setting = (name: string): string => env[name.toLowerCase()] ?? env[name] ?? '';
    const proxy = (name: string): string => setting(name).replace(/^(?!\w+:\/\/)(?=.)/, 'http://');
    this.#guard = new AddressGuard(resolve);
    this.#connector = connector;
    this.#proxies = { httpProxy: proxy('HTTP_PROXY'), httpsProxy: proxy('HTTPS_PROXY'), noProxy: setting('NO_PROXY') };
  }

  async dispatcherFor(url: URL, rules: ConnectionRules): Promise<Dispatcher> {
    if (!rules.mayBeLocal && (this.#proxies.httpProxy || this.#proxies.httpsProxy)) {
      // A proxy resolves names by itself, so this is a best effort: a name unknown here may be known there.
      await this.#guard.addressesOf(url.hostname, false).catch((error: unknown) => {
        if (error instanceof UndecidedError) throw error;
      });
    }
    const key = contentId(String([rules.insecure, rules.mayBeLocal]), ...rules.authorities);
    return getOrCreate(this.#pools, key, () => this.#createPool(rules));
  }

  async close(): Promise<void> {
    await Promise.all([...this.#pools.values()].map((pool) => pool.destroy()));
  }

  #createPool({ insecure, authorities, mayBeLocal }: ConnectionRules): Dispatcher {
    const ca = authorities.length > 0 ? [...tls.getCACertificates('default'), ...authorities] : undefined;
    const tlsOptions = {
      rejectUnauthorized: !insecure,
      secureContext: tls.createSecureContext({ ca }),
      allowH2: false,
    };
    const connect: buildConnector.connector = (options, callback) => {
      this.#guard
        .addressesOf(options.hostname, mayBeLocal)
        .then((addresses) => this.#connector(addresses, tlsOptions)(options, callback))
        .catch((error: unknown) => callback(error as Error, null));
    };
    return new EnvHttpProxyAgent({
      ...this.#proxies,
      connect,
      requestTls: tlsOptions,
      keepAliveTimeout: KEEP_ALIVE_MS,
    });
  }
}

function connectorTo(addresses: LookupAddress[], options: tls.ConnectionOptions): buildConnector.connector {
  const lookup: LookupFunction = (_hostname, _options, answer) => process.nextTick(answer, null, addresses);
  return buildConnector({ ...options, lookup, autoSelectFamily: true, timeout: CONNECT_TIMEOUT_MS });
}
