// Reads HTTPS_PROXY, HTTP_PROXY and NO_PROXY. Clusters put CIDR ranges in NO_PROXY, which Go supports and undici does
// not.
import { BlockList, isIP } from 'node:net';

type Exemption = (hostname: string, port: string) => boolean;

export class Proxies {
  readonly #http: string;
  readonly #https: string;
  readonly #exemptions: readonly Exemption[];

  constructor(env: NodeJS.ProcessEnv) {
    const setting = (name: string): string => env[name.toLowerCase()] || env[name] || '';
    const withScheme = (proxy: string): string => proxy.replace(/^(?!\w+:\/\/)(?=.)/, 'http://');
    this.#http = withScheme(setting('HTTP_PROXY'));
    this.#https = withScheme(setting('HTTPS_PROXY')) || this.#http;
    this.#exemptions = setting('NO_PROXY')
      .toLowerCase()
      .split(/[,\s]+/)
      .filter(Boolean)
      .map(toExemption);
  }

  /** Returns the URL of the proxy to use for `url`, or undefined for a direct connection. */
  for(url: URL): string | undefined {
    const isSecure = url.protocol === 'https:';
    const hostname = url.hostname.replace(/^\[|\]$/g, '');
    const port = url.port || (isSecure ? '443' : '80');
    if (this.#exemptions.some((exempts) => exempts(hostname, port))) return undefined;
    return (isSecure ? this.#https : this.#http) || undefined;
  }
}

/** True for a URL on this machine. Go uses no proxy for one, and so neither do kubectl, cosign and the kubelet. */
export function isLoopbackUrl({ hostname }: URL): boolean {
  return /^(?:localhost|127(?:\.\d+){3}|\[::1\])$/.test(hostname);
}

/** Parses a NO_PROXY entry: `*`, or an IP address, CIDR range or domain (with its subdomains) and an optional port. */
function toExemption(entry: string): Exemption {
  if (entry === '*') return () => true;
  const hasPort = !isIP(entry) && /:\d+$/.test(entry);
  const [host, wantedPort] = hasPort ? entry.split(/:(?=\d+$)/) : [entry];
  const [name = '', bits] = (host ?? '').replace(/[[\]]/g, '').split('/');
  const domain = name.replace(/^\*?\./, '');
  const matches = isIP(name) ? rangeOf(name, bits) : (hostname: string) => `.${hostname}`.endsWith(`.${domain}`);
  return (hostname, port) => (wantedPort ?? port) === port && matches(hostname);
}

function rangeOf(address: string, bits: string | undefined): (hostname: string) => boolean {
  const width = isIP(address) === 4 ? 32 : 128;
  const range = new BlockList();
  if (bits === undefined || (/^\d+$/.test(bits) && Number(bits) <= width))
    range.addSubnet(address, Number(bits ?? width), familyOf(address));
  return (hostname) => isIP(hostname) !== 0 && range.check(hostname, familyOf(hostname));
}

export function familyOf(address: string): 'ipv4' | 'ipv6' {
  return isIP(address) === 4 ? 'ipv4' : 'ipv6';
}
