// The guard against SSRF. Pod authors choose the hosts that are dialled, so connections to loopback, link-local and
// cloud metadata addresses are refused unless an administrator's policy (never a namespace's) names the host. Private
// ranges such as 10.0.0.0/8 are not refused.
import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { BlockList, isIP } from 'node:net';
import { LRUCache } from 'lru-cache';
import { LoadingCache } from '../../concurrency/loading-cache.ts';
import { within } from '../../concurrency/timing.ts';
import { UndecidedError } from '../../image/verdict.ts';
import { familyOf } from '../../network/proxies.ts';

export type Resolve = (hostname: string) => Promise<LookupAddress[]>;

const DNS_CACHE_MS = 10_000;
/** How long a proxied request waits for the local DNS check before it goes ahead unchecked. */
const DNS_TIMEOUT_MS = 500;

/** Loopback, link-local and unspecified addresses, and the cloud metadata services that lie outside those ranges. */
const LOCAL_IPV4 = ['0.0.0.0/8', '127.0.0.0/8', '169.254.0.0/16', '100.100.100.200/32'];
const LOCAL_IPV6 = ['::/96', 'fe80::/10', 'fd00:ec2::/32', 'fd20:ce::254/128'];

const localAddresses = new BlockList();
for (const range of [...LOCAL_IPV4, ...LOCAL_IPV6]) {
  const [network = '', bits] = range.split('/');
  localAddresses.addSubnet(network, Number(bits), familyOf(network));
  // A BlockList matches the IPv4-mapped form of an IPv4 range automatically, but not its NAT64 form.
  if (isIP(network) === 4) localAddresses.addSubnet(`64:ff9b::${network}`, 96 + Number(bits), 'ipv6');
}

export class AddressGuard {
  readonly #resolve: Resolve;
  /** DNS results. Lookups run on a small thread pool, and one lookup per name stops a slow name from filling it. */
  readonly #dnsCache = new LoadingCache<LookupAddress[]>({
    maxBytes: 2 ** 20,
    sizeOf: ({ length }) => 100 * length,
    lifetime: () => ({ freshMs: DNS_CACHE_MS }),
  });

  /** Names whose lookup recently failed or timed out. `refuseIfKnownLocal` skips them. */
  readonly #unresolved = new LRUCache<string, true>({ max: 4096, ttl: 60_000 });

  constructor(resolve: Resolve = (hostname) => lookup(hostname, { all: true })) {
    this.#resolve = resolve;
  }

  /**
   * The SSRF check for a proxied request. If `hostname` is a local address, or resolves to one on this machine, throws
   * an error that no fallback may override.
   *
   * This is best effort, because behind a proxy DNS often cannot resolve outside names. A lookup that fails or times
   * out passes, and that name is not checked again for a minute. Success does not prove that the proxy, which does its
   * own lookup, will reach the same address.
   */
  async refuseIfKnownLocal(hostname: string): Promise<void> {
    if (this.#unresolved.has(hostname)) return;
    const check = this.addressesOf(hostname, false).then(
      () => true,
      (error: unknown) => {
        if (error instanceof UndecidedError) throw error;
        return false;
      },
    );
    if (!(await within(check, DNS_TIMEOUT_MS, () => false))) this.#unresolved.set(hostname, true);
  }

  /**
   * Returns the addresses of `hostname`, which may be an IP literal. If any of them is local and `mayBeLocal` is not
   * set, throws an error that no fallback may override. A DNS failure is thrown unchanged.
   *
   * The calling code must dial only these addresses. A second DNS lookup could return others (DNS rebinding).
   */
  async addressesOf(hostname: string, mayBeLocal: boolean): Promise<LookupAddress[]> {
    const bare = hostname.replace(/^\[|\]$/g, '');
    const family = isIP(bare);
    const addresses = family ? [{ address: bare, family }] : await this.#dnsCache.get(bare, () => this.#resolve(bare));
    const local = addresses.find(({ address }) => localAddresses.check(address.replace(/%.*/, ''), familyOf(address)));
    if (!local || mayBeLocal) return addresses;
    const rule = 'a local address is dialled only for a host and port that a cluster or directory policy names';
    throw new UndecidedError('unreachable', `refused to dial ${hostname} at ${local.address}: ${rule}`, {
      kind: 'definitive',
      remedy: 'If that server is meant, name its host and port in such a policy',
    });
  }
}
