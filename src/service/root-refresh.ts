import { backoffMs, repeat } from '../concurrency/timing.ts';
import { messageOf } from '../support/errors.ts';
import type { Log } from '../support/log.ts';
import type { PublicRoot, TufFlags } from '../verify/public-root.ts';

export interface RootRefreshOptions {
  readonly root: PublicRoot;
  readonly flags: TufFlags & { readonly tufRefresh: number };
  readonly isUsed: () => boolean;
  readonly log: Log;
  readonly signal: AbortSignal;
}

const IDLE_CHECK_MS = 1000;
const FIRST_RETRY_MS = 30_000;

/**
 * Refreshes Sigstore's public trusted root in the background, and only while a policy uses it. No request ever waits
 * for this.
 */
export function keepRootFresh({ root, flags, isUsed, log, signal }: RootRefreshOptions): void {
  if (flags.tufRefresh === 0) return;
  let failures = 0;
  repeat(async () => {
    if (!isUsed()) return IDLE_CHECK_MS;
    try {
      if (await root.refresh(flags)) log.info({}, 'the public Sigstore root changed');
      failures = 0;
      return flags.tufRefresh;
    } catch (error) {
      log.warn({ problem: messageOf(error) }, 'cannot refresh the public Sigstore root; the current one stays');
      return backoffMs(failures++, FIRST_RETRY_MS, flags.tufRefresh);
    }
  }, signal);
}
