// Pod authors choose the hosts that are dialled. No connection goes to this machine or to a cloud's metadata service,
// unless a cluster or directory policy names that host.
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
const DNS_PATIENCE_MS = 500;

/** Loopback, link-local and unspecified addresses, and the cloud metadata services that lie outside those ranges. */
const LOCAL_IPV4 = ['0.0.0.0/8', '127.0.0.0/8', '169.254.0.0/16', '100.100.100.200/32'];
const LOCAL_IPV6 = ['::/96', 'fe80::/10', 'fd00:ec2::/32', 'fd20:ce::254/128'];

const localAddresses = new BlockList();
for (const range of [...LOCAL_IPV4, ...LOCAL_IPV6]) {
  const [network = '', bits] = range.split('/');
  localAddresses.addSubnet(network, Number(bits), familyOf(network));
  // A BlockList covers IPv4-mapped addresses by itself, but not those that NAT64 translates.
  if (isIP(network) === 4) localAddresses.addSubnet(`64:ff9b::${network}`, 96 + Number(bits), 'ipv6');
}

export class AddressGuard {
  readonly #resolve: Resolve;
  /** Lookups share a few threads; one lookup per name keeps a slow name from taking them all. */
  readonly #answers = new LoadingCache<LookupAddress[]>({
    maxBytes: 2 ** 20,
    sizeOf: ({ length }) => 100 * length,
    lifetime: () => ({ freshMs: DNS_CACHE_MS }),
  });

  readonly #unresolved = new LRUCache<string, true>({ max: 4096, ttl: 60_000 });

  constructor(resolve: Resolve = (hostname) => lookup(hostname, { all: true })) {
    this.#resolve = resolve;
  }

  /**
   * For a request through a proxy, which resolves names by itself. This is a best effort: behind a proxy, DNS often knows
   * no outside name, or does not answer at all.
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
    if (!(await within(check, DNS_PATIENCE_MS, () => false))) this.#unresolved.set(hostname, true);
  }

  /** The addresses to dial. The connection must use exactly these, or a second lookup could answer differently. */
  async addressesOf(hostname: string, mayBeLocal: boolean): Promise<LookupAddress[]> {
    const bare = hostname.replace(/^\[|\]$/g, '');
    const family = isIP(bare);
    const addresses = family ? [{ address: bare, family }] : await this.#answers.get(bare, () => this.#resolve(bare));
    const local = addresses.find(({ address }) => localAddresses.check(address.replace(/%.*/, ''), familyOf(address)));
    if (!local || mayBeLocal) return addresses;
    const rule = 'a local address is dialled only for a host and port that a cluster or directory policy names';
    throw new UndecidedError('unreachable', `refused to dial ${hostname} at ${local.address}: ${rule}`, {
      kind: 'definitive',
    });
  }
}
