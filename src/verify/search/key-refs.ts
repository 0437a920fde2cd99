import { gravest, STAGE, toUndecided, UndecidedError, type Verdict } from '../../image/verdict.ts';
import type { SignatureRequirement } from '../../policy/requirement.ts';
import type { RemoteKeys } from '../remote-keys.ts';
import { selectionOf } from './select.ts';

/** The requirement, with the keys that its `keyRef`s stand for now. */
export function withRemoteKeys(requirement: SignatureRequirement, remoteKeys: RemoteKeys): SignatureRequirement {
  if (!('keyRefs' in requirement) || requirement.keyRefs.length === 0) return requirement;
  return { ...requirement, keys: requirement.keyRefs.flatMap((ref) => remoteKeys.get(ref).keys) };
}

/** A key that was never read may be the one that signed, so that is no denial. A key that is gone explains one. */
export function inViewOfRemoteKeys(
  verdict: Verdict,
  requirement: SignatureRequirement,
  remoteKeys: RemoteKeys,
): Verdict {
  const refs = 'keyRefs' in requirement ? requirement.keyRefs : [];
  const states = refs.map((ref) => ({ ...ref, ...remoteKeys.get(ref) }));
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
  if (error && selectionOf(requirement) !== 'any') return error;
  if (verdict.verdict === 'allow') return error ? { ...verdict, incomplete: error } : verdict;
  if (verdict.stage === STAGE.nothingFound) return verdict;
  if (error) return { ...error, remedy: 'Check the key, and that Countersign may read it' };
  return gone
    ? { ...verdict, reason: `${verdict.reason}; the key ${gone.uri} no longer counts (${gone.problem ?? ''})` }
    : verdict;
}
