import { gravest, STAGE, toUndecided, UndecidedError, type Verdict } from '../../image/verdict.ts';
import { needsOf, type SignatureRequirement } from '../../policy/requirement.ts';
import type { RemoteKeys } from '../remote-keys.ts';

/** The requirement, with the keys that its `keyRef`s stand for now. */
export function withRemoteKeys(requirement: SignatureRequirement, remoteKeys: RemoteKeys): SignatureRequirement {
  const { keyRefs } = needsOf(requirement);
  if (keyRefs.length === 0) return requirement;
  const keys = { keys: keyRefs.flatMap((ref) => remoteKeys.get(ref).keys) };
  return { ...requirement, ...keys };
}

/** A key that was never read may be the one that signed, so that is no denial. A key that is gone explains one. */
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
