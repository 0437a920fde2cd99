import tls from 'node:tls';
import { Agent, type Dispatcher, ProxyAgent } from 'undici';
import { getOrCreate } from '../support/maps.ts';
import { Proxies } from './proxies.ts';
import { systemCas } from './system-cas.ts';

const byExtraCa = new Map<string, Dispatcher>();

/**
 * Returns the dispatcher for hosts that an operator has configured, such as a TUF mirror or a KMS. It honours the proxy
 * variables and has no SSRF guard, so never use it for a URL from a pod or a namespace policy.
 */
export function outbound(extraCa = ''): Dispatcher {
  return getOrCreate(byExtraCa, extraCa, () => createDispatcher(extraCa));
}

function createDispatcher(extraCa: string): Dispatcher {
  const proxies = new Proxies(process.env);
  const trust = { secureContext: tls.createSecureContext({ ca: systemCas().concat(extraCa || []) }) };
  const agents = new Map<string, ProxyAgent>();
  return new Agent({ connect: trust }).compose((direct) => (options, handler) => {
    const uri = proxies.for(new URL(String(options.origin)));
    if (uri === undefined) return direct(options, handler);
    return getOrCreate(agents, uri, () => new ProxyAgent({ uri, requestTls: trust, proxyTls: trust })).dispatch(
      options,
      handler,
    );
  });
}
