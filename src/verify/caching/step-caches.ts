// The caches behind the two registry steps. Concurrent queries share one load, and errors are never kept.
//
// A *stale* entry is one past its lifetime. It is used only if all of these hold:
// - it is a tag's digest or an allow, and never a denial, nor an allow whose conditions read `now`;
// - loading it anew has met an outage, a timeout, a limit or a TLS failure, or has taken longer than the query's patience;
// - it went stale less than `staleMs` ago, and the allow's `validUntil` has not passed;
// - no later receipt of this namespace is void, or has the tag lead elsewhere;
// - for a tag, the pod names the digest or pinning is on, so under an enforcing policy the node pulls nothing else.
// Any other failure, such as a refused login, removes the entry. A changed policy, root or login has other keys.
import { LoadingCache } from '../../concurrency/loading-cache.ts';
import { type Allow, type Denial, UndecidedError } from '../../image/verdict.ts';
import type { Ledger } from '../../receipts/ledger.ts';
import type { Location } from '../../registry/client.ts';
import { defaultMs, DEFAULTS } from '../../support/defaults.ts';
import { Backlog } from './backlog.ts';

export interface CacheSettings {
  /** Short, so that a push is seen quickly. */
  readonly tagMs: number;
  /** Short, so that signing and trying again works. */
  readonly denialMs: number;
  /** Bounds how long a signature that was deleted goes on counting. */
  readonly allowMs: number;
  readonly staleMs: number;
  readonly maxBytes: number;
  /** Where receipts are read and written, if they are. */
  readonly ledger: Ledger | undefined;
}

export class StepCaches {
  readonly tags: LoadingCache<Location>;
  readonly verdicts: LoadingCache<Allow | Denial>;
  readonly backlog = new Backlog();
  readonly ledger: Ledger | undefined;
  /** Whether anything may stand in for the registry. */
  readonly standsIn: boolean;

  constructor({
    tagMs = defaultMs('tagTtl'),
    denialMs = defaultMs('denyTtl'),
    allowMs = defaultMs('allowTtl'),
    staleMs = defaultMs('staleTtl'),
    maxBytes = DEFAULTS.cacheMib * 2 ** 20,
    ledger,
  }: Partial<CacheSettings> = {}) {
    this.ledger = ledger;
    this.standsIn = staleMs > 0;
    this.tags = new LoadingCache({
      maxBytes: Math.ceil(maxBytes * 0.45),
      sizeOf: ({ digest, endpoint }) => 250 + digest.length + endpoint.name.length,
      lifetime: (_, loadMs) => ({ freshMs: stretched(tagMs, loadMs), staleMs }),
      refreshAhead: true,
      keepsStale,
    });
    this.verdicts = new LoadingCache({
      maxBytes: Math.ceil(maxBytes * 0.55),
      sizeOf: ({ reason }) => 200 + reason.length,
      lifetime: (verdict, loadMs) =>
        verdict.verdict === 'allow'
          ? { freshMs: allowMs, staleMs: verdict.readsClock ? 0 : staleMs, notAfter: verdict.validUntil }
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

export function keepsStale(error: unknown): boolean {
  return error instanceof UndecidedError && error.keepsStale;
}
