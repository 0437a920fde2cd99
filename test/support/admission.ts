import { Admission } from '../../src/admission/admission.ts';
import { readReview } from '../../src/admission/wire.ts';
import { ANONYMOUS } from '../../src/logins/keychain.ts';
import { compilePolicy } from '../../src/policy/compile/policy.ts';
import { PolicySet } from '../../src/policy/in-force/policy-set.ts';
import { newVerifier } from './judge.ts';
import { review } from './webhook.ts';

/** Returns `validate` and `mutate`, which take an object and fields of the request, and return the response. `reviewOf` returns all of /validate's review. */
export async function startAdmission({ policies = [], pin = false, timeoutMs = 30_000, ...options } = {}) {
  const set = new PolicySet(await Promise.all(policies));
  const admission = new Admission({
    verifier: newVerifier({ cache: { tagMs: 0 } }),
    policies: { policiesFor: async (namespace) => set.select(namespace) },
    keychainFor: async () => ANONYMOUS,
    policyGate: { ownNamespace: 'countersign', compile: compilePolicy },
    addsPins: pin,
    demandsPins: () => pin,
    ...options,
  });
  const reviewOf = (object, { bytes, ...fields } = {}, route = 'validate') =>
    admission.review(route, readReview(review(object, { uid: 'the-uid', ...fields }), bytes), timeoutMs);
  const send = (route) => async (object, fields) => (await reviewOf(object, fields, route)).response;
  return { validate: send('validate'), mutate: send('mutate'), reviewOf };
}
