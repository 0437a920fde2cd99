import { gravest, STAGE, toUndecided, UndecidedError, type Verdict } from '../../image/verdict.ts';
import type { KeyRef } from '../../policy/keys/key-ref.ts';
import { needsOf, type SignatureRequirement } from '../../policy/requirement.ts';
import type { AcceptRequest, Unrelated } from '../accept/request.ts';
import type { Unanswered } from '../accept/revocation-questions.ts';
import type { RemoteKeys } from '../remote-keys.ts';

/** Returns the requirement with `keys` set to the current public keys of its `keyRef`s. */
export function withRemoteKeys(requirement: SignatureRequirement, remoteKeys: RemoteKeys): SignatureRequirement {
  const { keyRefs } = needsOf(requirement);
  if (keyRefs.length === 0) return requirement;
  const resolved = { keys: keyRefs.flatMap((ref) => remoteKeys.get(ref).keys) };
  return { ...requirement, ...resolved };
}

const ROTATION_REMEDY = 'Sign the image again, or name the earlier key in the policy beside the newest';

/**
 * Adds to the denial of a signature by an unknown key that an earlier version of a `keyRef` made it, or may have.
 * `acceptWith` checks the signature once more. That only chooses the words: the result is the same denial.
 */
export async function explainRotation(
  result: Verdict | Unrelated,
  requirement: SignatureRequirement,
  remoteKeys: RemoteKeys,
  acceptWith: (changes: Pick<AcceptRequest, 'requirement'>) => Promise<Verdict | Unrelated | Unanswered>,
): Promise<Verdict | Unrelated> {
  if (result.verdict !== 'deny' || result.stage !== STAGE.signer) return result;
  const { keyRefs } = needsOf(requirement);
  for (const ref of keyRefs) {
    const former = { keys: remoteKeys.get(ref).formerKeys ?? [] };
    if (former.keys.length === 0) continue;
    const again = await acceptWith({ requirement: { ...requirement, ...former } });
    if (again.verdict !== 'allow' && !(again.verdict === 'deny' && again.stage > STAGE.signer)) continue;
    const reason = `signed by an earlier version of the key ${ref.uri}, which has been rotated; only its newest version counts`;
    return { ...result, reason, remedy: ROTATION_REMEDY };
  }
  const moving = keyRefs.find(mayHaveRotatedUnseen);
  if (!moving) return result;
  const remedy = `${result.remedy}. If ${moving.uri} was rotated since, name the earlier version too, since only the newest counts`;
  return { ...result, remedy };
}

/** True if the URI stands for the newest key, and its service does not show the earlier ones with it. */
function mayHaveRotatedUnseen(ref: KeyRef): boolean {
  if (ref.service === 'aws') return ref.id.includes('alias/');
  return (ref.service === 'google' || ref.service === 'azure') && ref.version === undefined;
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
        remedy: unread.remedy ?? 'Check the key, and that Countersign may read it',
      }),
    );

  if (verdict.verdict === 'error') return gravest([verdict, error ?? verdict]) ?? verdict;
  if (error && everyAttestation) return error;
  if (verdict.verdict === 'allow') return error ? { ...verdict, incomplete: error } : verdict;
  if (verdict.stage === STAGE.nothingFound) return verdict;
  if (error) return error;
  return gone
    ? {
        ...verdict,
        reason: `${verdict.reason}; the key ${gone.uri} no longer counts (${gone.problem ?? ''})`,
        remedy: `If that key was withdrawn by mistake, restore it. Otherwise: ${verdict.remedy}`,
      }
    : verdict;
}
