// The guard against SSRF. Pod authors choose the hosts that are dialled, so connections to loopback, link-local and
// cloud metadata addresses are refused unless an administrator's policy (never a namespace's) names the host. Private
// ranges such as 10.0.0.0/8 are not refused.
import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { BlockList, isIP } from 'node:net';
import { LRUCache } from 'lru-cache';
import { Budget } from '../../concurrency/budget.ts';
import type { Job } from '../../concurrency/job.ts';
import { LoadingCache } from '../../concurrency/loading-cache.ts';
import { within } from '../../concurrency/timing.ts';
import { UndecidedError } from '../../image/verdict.ts';
import { familyOf } from '../../network/proxies.ts';

export type Resolve = (hostname: string) => Promise<LookupAddress[]>;

const DNS_CACHE_MS = 10_000;
/** How long a proxied request waits for the local DNS check before it goes ahead unchecked. */
const DNS_TIMEOUT_MS = 500;
/**
 * A lookup blocks one of libuv's threads until it ends, and cannot be cancelled. Half of those threads may do lookups,
 * which is 32 under cli/heap.ts. The rest are left for the hosts that the administrator names.
 */
const LOOKUPS = { total: 24, share: 4 };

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
  readonly #lookups = new Budget(LOOKUPS);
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
   * Starts the DNS lookup of `hostname` once the job's namespace has room for one, unless the name is known or is being
   * looked up. It does not wait for the result, since a connection that is already open needs none.
   */
  async beginLookup(hostname: string, job: Job): Promise<void> {
    const isNeeded = (): boolean =>
      isIP(withoutBrackets(hostname)) === 0 &&
      this.#dnsCache.peek(hostname) === undefined &&
      this.#dnsCache.loadingForMs(hostname) === 0;
    if (!isNeeded()) return;
    const giveBack = await this.#lookups.take(job);
    if (isNeeded()) this.#addressesOfName(hostname).then(giveBack, giveBack);
    else giveBack();
  }

  /**
   * The SSRF check for a proxied request. If `hostname` is a local address, or resolves to one on this machine, throws
   * an error that no fallback may override.
   *
   * This is best effort, because behind a proxy DNS often cannot resolve outside names. A lookup that fails or times
   * out passes, and that name is not checked again for a minute. Success does not prove that the proxy, which does its
   * own lookup, will reach the same address.
   */
  async refuseIfKnownLocal(hostname: string, job?: Job): Promise<void> {
    if (this.#unresolved.has(hostname)) return;
    if (job) await this.beginLookup(hostname, job);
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
    const bare = withoutBrackets(hostname);
    const family = isIP(bare);
    const addresses = family ? [{ address: bare, family }] : await this.#addressesOfName(bare);
    const local = addresses.find(({ address }) => localAddresses.check(address.replace(/%.*/, ''), familyOf(address)));
    if (!local || mayBeLocal) return addresses;
    const rule = 'a local address is dialled only for a host and port that a cluster or directory policy names';
    throw new UndecidedError('unreachable', `refused to dial ${hostname} at ${local.address}: ${rule}`, {
      kind: 'definitive',
      remedy: 'If that server is meant, name its host and port in such a policy',
    });
  }

  #addressesOfName(hostname: string): Promise<LookupAddress[]> {
    return this.#dnsCache.get(hostname, () => this.#resolve(hostname));
  }
}

/** A URL writes an IPv6 address in brackets. */
function withoutBrackets(hostname: string): string {
  return hostname.replace(/^\[|\]$/g, '');
}
