// The caches of tags' digests and of verdicts. They never serve an expired result. In an outage, the fallback is a
// receipt (a saved record that the image was allowed).
import { LoadingCache } from '../../concurrency/loading-cache.ts';
import { allow, type Allow, allowsFallback, type Denial, toUndecided } from '../../image/verdict.ts';
import { Ledger } from '../../receipts/ledger.ts';
import type { Location } from '../../registry/client.ts';
import { defaultMs, DEFAULTS } from '../../defaults.ts';
import { interner } from '../../support/intern.ts';
import type { Members } from '../image-facts.ts';
import { Backlog } from './backlog.ts';
import { PolicyVersions } from './policy-versions.ts';

const sharedText = interner<string>((text) => text);
const sharedList = interner<readonly string[]>((list) => list.join());
const sharedAllow = interner<Allow>((verdict) => JSON.stringify(verdict));

/** What a digest contains never changes. The TTL only lets the entries of images that are no longer used go. */
const MEMBERS_MS = 86_400_000;

export interface CacheSettings {
  /** The TTL of a tag's digest. It is short, so that a push is seen quickly. */
  readonly tagMs: number;
  /** The TTL of a denial. It is short, so that a user can sign the image and retry. */
  readonly denialMs: number;
  /** The TTL of an allow, which bounds how long a deleted signature is still accepted. */
  readonly allowMs: number;
  /** The TTL of a receipt. 0 turns the fallback off. */
  readonly staleMs: number;
  readonly maxBytes: number;
  /**
   * Holds the receipts that replicas share through the cluster. If unset, receipts are kept in this process's memory.
   */
  readonly ledger: Ledger | undefined;
}

export class LookupCaches {
  readonly tags: LoadingCache<Location>;
  readonly verdicts: LoadingCache<Allow | Denial>;
  /** The manifests inside each image. It stays empty unless a policy has bans. */
  readonly members: LoadingCache<Members>;
  readonly versions = new PolicyVersions();
  readonly backlog = new Backlog();
  readonly ledger: Ledger | undefined;
  /** True if receipts may be used as a fallback. */
  readonly standsIn: boolean;

  constructor({
    tagMs = defaultMs('tagTtl'),
    denialMs = defaultMs('denyTtl'),
    allowMs = defaultMs('allowTtl'),
    staleMs = defaultMs('staleTtl'),
    maxBytes = DEFAULTS.cacheMib * 2 ** 20,
    ledger,
  }: Partial<CacheSettings> = {}) {
    this.standsIn = staleMs > 0;
    this.ledger = ledger ?? (this.standsIn ? new Ledger(staleMs, 'in memory') : undefined);
    this.tags = new LoadingCache({
      maxBytes: Math.ceil(maxBytes * 0.45),
      sizeOf: ({ digest, endpoint }) => 250 + digest.length + endpoint.name.length,
      lifetime: (_, loadMs) => ({ freshMs: stretched(tagMs, loadMs) }),
      refreshAhead: true,
      keepsStale,
    });
    this.verdicts = new LoadingCache({
      maxBytes: Math.ceil(maxBytes * 0.55),
      sizeOf: ({ reason }) => 220 + reason.length,
      lifetime: (verdict, loadMs) =>
        verdict.verdict === 'allow'
          ? { freshMs: allowMs, notAfter: verdict.validUntil }
          : { freshMs: stretched(denialMs, loadMs) },
      refreshAhead: true,
      keepsStale,
    });
    this.members = new LoadingCache({
      maxBytes: Math.ceil(maxBytes * 0.25),
      sizeOf: ({ digests }) => 60 + 100 * digests.length,
      lifetime: ({ problem }) => ({ freshMs: problem === undefined ? MEMBERS_MS : 0 }),
    });
  }
}

/**
 * Lengthens the TTL of a result that was slow to load. Otherwise a client that timed out waiting for it could find it
 * already expired on retrying, and time out again.
 */
function stretched(ms: number, loadMs: number): number {
  return ms === 0 ? 0 : ms + Math.min(3 * loadMs, 25_000);
}

/** True if a cache entry should survive this error from its background refresh, until its TTL ends. */
export function keepsStale(error: unknown): boolean {
  return allowsFallback(toUndecided(error));
}

/**
 * Shrinks a verdict for the cache. Tens of thousands of allows are cached, and most differ only in their digest, which
 * is in their key. So each drops that and what only `atLeast` needs, and shares the rest with the others.
 */
export function toCacheEntry(verdict: Allow | Denial): Allow | Denial {
  if (verdict.verdict === 'deny') return verdict;
  const { reason, validUntil, scope, steps, readsClock, sources, assurance, signedBy } = verdict;
  const { signers, signerSets } = allow();
  // List the fields, because V8 uses more memory for an object that is made by spreading.
  return sharedAllow({
    verdict: 'allow',
    reason: sharedText(reason),
    validUntil,
    assurance,
    signedBy: signedBy.map(({ id, name, signedAt }) => ({ id: sharedText(id), name: sharedText(name), signedAt })),
    signers,
    signerSets,
    scope,
    steps,
    readsClock,
    sources: sources && sharedList(sources),
  });
}
