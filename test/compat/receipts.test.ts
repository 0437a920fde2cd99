// Users have receipts of release 0.2.0 in their clusters, and an upgrade must not void them. That release wrote the pages in
// the fixture, by verifying one image under each kind of requirement. If a test here fails, mend the code: never the fixture.
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { ANONYMOUS } from '../../src/logins/keychain.ts';
// CEL notes the class Date as it loads, which must be before the clock is faked.
import '../../src/policy/expressions/cel.ts';
import { Ledger } from '../../src/receipts/ledger.ts';
import { readPublicKeys } from '../../src/signature/sigstore/public-key.ts';
import { readTrustedRoot } from '../../src/signature/sigstore/trusted-root.ts';
import { RemoteKeys } from '../../src/verify/remote-keys.ts';
import golden from '../fixtures/receipts-0.2.0.json' with { type: 'json' };
import { DAY } from '../support/gpg.ts';
import { effectivePolicy, newVerifier } from '../support/judge.ts';

beforeAll(() => void vi.useFakeTimers({ toFake: ['Date'], now: Date.parse(golden.writtenAt) + DAY / 2 }));
afterAll(() => vi.useRealTimers());

/** The registry's name does not resolve, so only a receipt can admit. */
async function verifyInOutage({ image, files }, pages) {
  const ledger = new Ledger(DAY);
  for (const [number, text] of Object.entries(pages)) ledger.setStored(Number(number), text);
  const policy = await effectivePolicy({ ...golden.files, ...files });
  const remoteKeys = new RemoteKeys(async () => readPublicKeys(Buffer.from(golden.files['ci.pub']), 'kms'));
  for (const ref of policy.keyRefs) await remoteKeys.refresh(ref);
  // The real public root changes with time, and the receipts that depend on it are meant to end then.
  const current = readTrustedRoot(golden.files['root.json']);
  const publicRoot = { current, idFor: () => current.id };
  const verifier = newVerifier({ remoteKeys, publicRoot, cache: { ledger, staleMs: DAY } });
  return verifier.verify(image, policy, { namespace: 'shop', willBePinned: true, keychain: async () => ANONYMOUS });
}

test.each(golden.cases)('a receipt of 0.2.0 stands in: $name', async (each) => {
  expect(await verifyInOutage(each, golden.pages)).toMatchObject({ verdict: 'allow', digest: each.digest });
  expect(await verifyInOutage(each, {})).toMatchObject({ code: 'unreachable' });
});

test('writing a page again changes none of them', () => {
  for (const [number, text] of Object.entries(golden.pages))
    expect(new Ledger(DAY).rewrite(Number(number), text).text.split('\n').sort()).toEqual(text.split('\n').sort());
});
