import type { StoredSignature } from '../../image/stored-signature.ts';
import { STAGE, toUndecided, UndecidedError, type Verdict } from '../../image/verdict.ts';
import { needsOf, type SignatureRequirement, usesPublicRoot } from '../../policy/requirement.ts';
import { jobOf } from '../../registry/caller.ts';
import { getOrCreate } from '../../support/maps.ts';
import type { AcceptRequest, Unrelated } from '../accept/request.ts';
import type { Target } from '../target.ts';
import type { Executor } from '../workers/executor.ts';
import { fetchAnswer, keepLists } from './fetch-revocation.ts';
import { explainRotation, withRemoteKeys } from './key-refs.ts';

/** Bounds the revocation requests for one signature. A real certificate chain needs far fewer. */
const MAX_QUESTIONS = 64;

/**
 * Runs `acceptSignature` on one signature, supplying its KMS keys and revocation data, and records the result for
 * `--explain`.
 */
export async function examine(
  target: Target,
  requirement: SignatureRequirement,
  stored: StoredSignature,
  digest: string,
): Promise<Verdict | Unrelated> {
  // Catch a timeout or an out-of-memory worker here, so that the image's other signatures are still checked.
  const result = await accept(target, requirement, stored, digest).catch(toUndecided);
  target.steps?.push(
    `${requirement.type}: ${stored.store} ${stored.label} of ${digest.slice(0, 19)} ${describeResult(result)}`,
  );
  if (result.verdict !== 'unrelated') target.tools.onSignature?.(requirement, result);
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
  const owner = {
    tenant: query.policy.namespace ?? '',
    namespace: query.namespace ?? '',
    job: jobOf(repository.caller),
    // Notation's signatures are checked again with each revocation answer, and a KMS key's under its former versions.
    givesUpBytes: requirement.type !== 'notationSigned' && needsOf(requirement).keyRefs.length === 0,
  };
  const answers = new Map<string, Uint8Array | string>();
  const request = {
    requirement: withRemoteKeys(requirement, tools.remoteKeys),
    stored,
    reference,
    digest,
    publicRoot: usesPublicRoot(requirement) ? tools.publicRoot.current : undefined,
    descriptor: requirement.type === 'notationSigned' ? await repository.describe(digest) : undefined,
  };
  const acceptWith = (more: Partial<AcceptRequest>): ReturnType<Executor['acceptSignature']> =>
    tools.executor.acceptSignature({ ...request, ...more }, owner);
  const asked = new Map<string, Promise<unknown>>();
  for (;;) {
    // A copy, since more answers may arrive while this check waits for a worker.
    const result = await acceptWith({ answers: new Map(answers) });
    if (result.verdict !== 'unanswered') {
      if (result.verdict === 'allow' || (result.verdict === 'deny' && result.code === 'revoked'))
        keepLists(answers, target);
      return explainRotation(result, requirement, tools.remoteKeys, acceptWith);
    }
    const pending = result.questions.map((question) => {
      const key = JSON.stringify(question);
      return getOrCreate(asked, key, async () => {
        if (asked.size >= MAX_QUESTIONS) throw tooManyQuestions();
        answers.set(key, await fetchAnswer(question, target));
      });
    });
    // One answer may settle the matter, or lead to the next question, so do not wait for the slowest.
    await Promise.race(pending);
  }
}

function tooManyQuestions(): UndecidedError {
  return new UndecidedError('limit-exceeded', `its revocation takes more than ${MAX_QUESTIONS} requests to check`, {
    remedy: 'Sign with a shorter certificate chain',
  });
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
