// The caches behind the two registry steps. They hold only fresh results: what outlasts an outage is in the receipts.
import { LoadingCache } from '../../concurrency/loading-cache.ts';
import { allow, type Allow, allowsFallback, type Denial, toUndecided } from '../../image/verdict.ts';
import { Ledger } from '../../receipts/ledger.ts';
import type { Location } from '../../registry/client.ts';
import { defaultMs, DEFAULTS } from '../../defaults.ts';
import { interner } from '../../support/intern.ts';
import { Backlog } from './backlog.ts';
import { PolicyVersions } from './policy-versions.ts';

const sharedText = interner<string>((text) => text);
const sharedList = interner<readonly string[]>((list) => list.join());

export interface CacheSettings {
  /** Short, so that a push is seen quickly. */
  readonly tagMs: number;
  /** Short, so that signing and trying again works. */
  readonly denialMs: number;
  /** Bounds how long a signature that was deleted goes on counting. */
  readonly allowMs: number;
  /** How long a receipt lasts. With 0, none stands in. */
  readonly staleMs: number;
  readonly maxBytes: number;
  /** The receipts that are shared through the cluster. Without it, they are kept in memory. */
  readonly ledger: Ledger | undefined;
}

export class LookupCaches {
  readonly tags: LoadingCache<Location>;
  readonly verdicts: LoadingCache<Allow | Denial>;
  readonly versions = new PolicyVersions();
  readonly backlog = new Backlog();
  readonly ledger: Ledger | undefined;
  /** Whether a receipt may stand in for the registry. */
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
      sizeOf: ({ reason }) => 200 + reason.length,
      lifetime: (verdict, loadMs) =>
        verdict.verdict === 'allow'
          ? { freshMs: allowMs, notAfter: verdict.validUntil }
          : { freshMs: stretched(denialMs, loadMs) },
      refreshAhead: true,
      keepsStale,
    });
  }
}

/** What took long to get is kept longer, or a retry after a timeout would find it gone and time out again. */
function stretched(ms: number, loadMs: number): number {
  return ms === 0 ? 0 : ms + Math.min(3 * loadMs, 25_000);
}

/** A refresh that fails in this way leaves the entry as it is, until its lifetime ends. */
export function keepsStale(error: unknown): boolean {
  return allowsFallback(toUndecided(error));
}

/** An allow sheds its lists of signers, since tens of thousands are kept. */
export function toCacheEntry(verdict: Allow | Denial): Allow | Denial {
  if (verdict.verdict === 'deny') return verdict;
  const { reason, validUntil, scope, digest, steps, readsClock, sources } = verdict;
  const { signers, signerSets } = allow();
  // Written out, since an object made by spreading takes more memory.
  return {
    verdict: 'allow',
    reason: sharedText(reason),
    validUntil,
    signers,
    signerSets,
    scope,
    digest,
    steps,
    readsClock,
    sources: sources && sharedList(sources),
  };
}
