import { gravest, STAGE, toUndecided, UndecidedError, type Verdict } from '../../image/verdict.ts';
import { needsOf, type SignatureRequirement } from '../../policy/requirement.ts';
import type { RemoteKeys } from '../remote-keys.ts';

/** Returns the requirement with `keys` set to the current public keys of its `keyRef`s. */
export function withRemoteKeys(requirement: SignatureRequirement, remoteKeys: RemoteKeys): SignatureRequirement {
  const { keyRefs } = needsOf(requirement);
  if (keyRefs.length === 0) return requirement;
  const resolved = { keys: keyRefs.flatMap((ref) => remoteKeys.get(ref).keys) };
  return { ...requirement, ...resolved };
}

/**
 * Corrects a verdict for the `keyRef`s that could not be used. A key that has never been read may be the one that
 * signed, so the denial of a signature becomes an error. With `select: newest` or `all`, so does any verdict. If a key
 * is disabled or deleted, the denial's reason says so.
 */
export function adjustForRemoteKeys(
  verdict: Verdict,
  requirement: SignatureRequirement,
  remoteKeys: RemoteKeys,
): Verdict {
  const { keyRefs, everyAttestation } = needsOf(requirement);
  const states = keyRefs.map((ref) => ({ ...ref, ...remoteKeys.get(ref) }));
  const unread = states.find(({ confirmedAt }) => confirmedAt === undefined);
  const gone = states.find(({ isGone }) => isGone);
  const error =
    unread &&
    toUndecided(
      new UndecidedError('unreachable', `cannot read the key ${unread.uri}: ${unread.problem ?? ''}`, {
        kind: 'definitive',
      }),
    );

  if (verdict.verdict === 'error') return gravest([verdict, error ?? verdict]) ?? verdict;
  if (error && everyAttestation) return error;
  if (verdict.verdict === 'allow') return error ? { ...verdict, incomplete: error } : verdict;
  if (verdict.stage === STAGE.nothingFound) return verdict;
  if (error) return { ...error, remedy: 'Check the key, and that Countersign may read it' };
  return gone
    ? { ...verdict, reason: `${verdict.reason}; the key ${gone.uri} no longer counts (${gone.problem ?? ''})` }
    : verdict;
}
