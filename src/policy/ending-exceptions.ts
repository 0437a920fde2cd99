import type { Exception, LoadedPolicy } from './policy.ts';

/** How long before its end an exception counts as ending soon. */
export const ENDING_SOON_DAYS = 7;

/** Returns the exceptions that have not lapsed, and will within `ENDING_SOON_DAYS`. The soonest comes first. */
export function exceptionsEndingSoon(policy: LoadedPolicy): Exception[] {
  const now = Date.now();
  const exceptions = policy.valid ? policy.exceptions : [];
  return exceptions
    .filter(({ until }) => now < until && until <= now + ENDING_SOON_DAYS * 86_400_000)
    .sort((a, b) => a.until - b.until);
}
