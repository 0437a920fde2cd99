import { Undecided } from '../image/verdict.ts';
import type { Location } from '../registry/client.ts';
import { LoadingCache } from '../support/loading-cache.ts';
import type { ImageVerdict } from './image-verdict.ts';

export interface CacheSettings {
  /** Short, so that a push is seen quickly. */
  readonly tagMs: number;
  /** Short, so that signing and trying again works. */
  readonly denialMs: number;
  /** Bounds how long a signature that was deleted goes on counting. */
  readonly allowMs: number;
  /** How much longer an allow stands while its registry is down. */
  readonly staleMs: number;
  readonly maxBytes: number;
}

export const DEFAULT_CACHE_SETTINGS: CacheSettings = {
  tagMs: 3000,
  denialMs: 3000,
  allowMs: 300_000,
  staleMs: 3_600_000,
  maxBytes: 64 * 2 ** 20,
};

/** What took long to get is kept longer, or a retry after a timeout would find it gone and time out again. */
function stretched(ms: number, loadMs: number): number {
  return ms === 0 ? 0 : ms + Math.min(3 * loadMs, 25_000);
}

/** Being too busy to check again says no more about an image than an outage does. */
function allowsStale(error: unknown): boolean {
  return error instanceof Undecided && (error.outage || error.code === 'limit-exceeded' || error.code === 'timeout');
}

export function createTagCache({ tagMs, staleMs, maxBytes }: CacheSettings): LoadingCache<Location> {
  return new LoadingCache({
    maxBytes: Math.ceil(maxBytes * 0.45),
    sizeOf: ({ digest, endpoint }) => 250 + digest.length + endpoint.name.length,
    lifetime: (_, loadMs) => ({ freshMs: stretched(tagMs, loadMs), staleMs }),
    refreshAhead: true,
    isOutage: allowsStale,
  });
}

export function createVerdictCache({
  allowMs,
  denialMs,
  staleMs,
  maxBytes,
}: CacheSettings): LoadingCache<ImageVerdict> {
  return new LoadingCache({
    maxBytes: Math.ceil(maxBytes * 0.55),
    sizeOf: ({ reason }) => 200 + reason.length,
    lifetime: ({ verdict, validUntil }, loadMs) =>
      verdict === 'allow'
        ? { freshMs: allowMs, staleMs, notAfter: validUntil }
        : { freshMs: stretched(denialMs, loadMs) },
    refreshAhead: true,
    isOutage: allowsStale,
  });
}
