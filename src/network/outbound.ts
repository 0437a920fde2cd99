import tls from 'node:tls';
import { LRUCache } from 'lru-cache';
import { Agent, type Dispatcher, ProxyAgent } from 'undici';
import { contentId } from '../support/bytes.ts';
import { getOrCreate } from '../support/maps.ts';
import { Proxies } from './proxies.ts';
import { systemCas } from './system-cas.ts';

export interface OutboundSettings {
  /** CAs to trust beside the system's, in PEM. */
  readonly ca?: string | undefined;
  /** A client certificate and its key, in PEM. */
  readonly client?: { readonly cert: string; readonly key: string } | undefined;
  /** The name that the server's certificate must have, if it is not the URL's. */
  readonly servername?: string | undefined;
  /** A proxy to use whatever the proxy variables say. */
  readonly proxy?: string | undefined;
  /** True to pass over the proxy variables. */
  readonly isDirect?: boolean;
}

/** Bounded, because a client certificate that rotates makes new settings each time. */
const dispatchers = new LRUCache<string, Dispatcher>({ max: 16 });

/**
 * Returns the dispatcher for hosts that an operator has configured, such as a TUF mirror or a KMS. It honours the proxy
 * variables and has no SSRF guard, so never use it for a URL from a pod or a namespace policy. A string gives `ca` alone.
 */
export function outbound(settings: OutboundSettings | string = {}): Dispatcher {
  const full = typeof settings === 'string' ? { ca: settings } : settings;
  return getOrCreate(dispatchers, contentId(JSON.stringify(full)), () => createDispatcher(full));
}

function createDispatcher({ ca, client, servername, proxy, isDirect }: OutboundSettings): Dispatcher {
  const proxies = new Proxies(isDirect ? {} : process.env);
  const authorities = systemCas().concat(ca || []);
  const proxyTls = { secureContext: tls.createSecureContext({ ca: authorities }) };
  // The client certificate is for the server alone.
  const secureContext = client ? tls.createSecureContext({ ca: authorities, ...client }) : proxyTls.secureContext;
  const requestTls = { secureContext, ...(servername && { servername }) };
  const agents = new Map<string, ProxyAgent>();
  return new Agent({ connect: requestTls }).compose((direct) => (options, handler) => {
    const uri = proxy ?? proxies.for(new URL(String(options.origin)));
    if (uri === undefined) return direct(options, handler);
    return getOrCreate(agents, uri, () => new ProxyAgent({ uri, requestTls, proxyTls })).dispatch(options, handler);
  });
}
