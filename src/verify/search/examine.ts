import type { StoredSignature } from '../../image/stored-signature.ts';
import { STAGE, toUndecided, UndecidedError, type Verdict } from '../../image/verdict.ts';
import { type SignatureRequirement, usesPublicRoot } from '../../policy/requirement.ts';
import type { Unrelated } from '../accept/request.ts';
import type { Target } from '../target.ts';
import { fetchAnswer } from './fetch-revocation.ts';
import { withRemoteKeys } from './key-refs.ts';

/** Far more than the addresses in any real chain. */
const MOST_QUESTIONS = 32;

/** Hands one signature to `acceptSignature`, with all that it needs from outside. */
export async function examine(
  target: Target,
  requirement: SignatureRequirement,
  stored: StoredSignature,
  digest: string,
): Promise<Verdict | Unrelated> {
  // A check that runs out of time or memory spoils no other.
  const result = await accept(target, requirement, stored, digest).catch(toUndecided);
  target.steps?.push(
    `${requirement.type}: ${stored.store} ${stored.label} of ${digest.slice(0, 19)} ${describeResult(result)}`,
  );
  const isUnreadable = result.verdict === 'deny' && result.stage === STAGE.format && stored.url !== undefined;
  return isUnreadable ? { ...result, reason: `${stored.url}: ${result.reason}` } : result;
}

async function accept(
  target: Target,
  requirement: SignatureRequirement,
  stored: StoredSignature,
  digest: string,
): Promise<Verdict | Unrelated> {
  const { query, reference, repository, tools } = target;
  const owner = { tenant: query.policy.namespace ?? '', namespace: query.namespace ?? '' };
  const answers = new Map<string, Uint8Array | string>();
  const request = {
    requirement: withRemoteKeys(requirement, tools.remoteKeys),
    stored,
    reference,
    digest,
    publicRoot: usesPublicRoot(requirement) ? tools.publicRoot.current : undefined,
    descriptor: requirement.type === 'notationSigned' ? await repository.describe(digest) : undefined,
    answers,
  };
  while (answers.size < MOST_QUESTIONS) {
    const result = await tools.executor.acceptSignature(request, owner);
    if (result.verdict !== 'unanswered') return result;
    answers.set(JSON.stringify(result.question), await fetchAnswer(result.question, target));
  }
  throw new UndecidedError('limit-exceeded', `its revocation takes more than ${MOST_QUESTIONS} requests to check`);
}

function describeResult(result: Verdict | Unrelated): string {
  switch (result.verdict) {
    case 'allow':
      return `counts: ${result.reason}`;
    case 'deny':
      return `does not count (${result.code}): ${result.reason}`;
    case 'unrelated':
      return `does not count: it is ${result.what}`;
    case 'error':
      return `could not be checked (${result.code}): ${result.reason}`;
  }
}
