import { isAmong, type OpenPgpKey } from '../../signature/openpgp/key.ts';
import { getOrCreate } from '../../support/maps.ts';
import type { Policy } from '../policy.ts';
import { flatten } from '../requirement.ts';
import { allScopes } from '../scopes.ts';

const keysByPolicy = new WeakMap<Policy, OpenPgpKey[]>();

/** Returns the GPG signing keys and subkeys that a policy names, including expired and revoked ones. */
export function signingKeys(policy: Policy): OpenPgpKey[] {
  return getOrCreate(keysByPolicy, policy, () => {
    const requirements = new Set(allScopes(policy.scopes).flatMap((scope) => flatten(scope.requirements)));
    const keys = [...requirements].flatMap((requirement) => {
      if (requirement.type !== 'signedBy') return [];
      const { keyring, fingerprints } = requirement;
      return keyring.filter((key) => (key.canSign || key.revoked) && isAmong(key, fingerprints));
    });
    return [...new Map(keys.map((key) => [key.fingerprint, key])).values()];
  });
}

/**
 * Returns the earliest future expiry among a policy's unrevoked GPG keys or, if all have expired, the latest past one.
 * Undefined if there is no such date, as when the keys that are still valid never expire.
 */
export function nextKeyExpiry(policy: Policy): number | undefined {
  const expiries = signingKeys(policy).flatMap(({ revoked, expiresAt }) => (revoked ? [] : expiresAt));
  const ahead = expiries.filter((expiry) => expiry > Date.now());
  const next = ahead.length > 0 ? Math.min(...ahead) : Math.max(...expiries);
  return Number.isFinite(next) ? next : undefined;
}
