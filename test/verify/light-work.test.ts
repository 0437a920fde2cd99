// What may run on the main thread, where it could hold up every review.
import { afterEach, expect, test, vi } from 'vitest';
import { MainThreadBudget } from '../../src/compat/main-thread-budget.ts';
import { isLightPolicy, isLightSignature } from '../../src/verify/workers/light-work.ts';
import { CosignSigner } from '../support/cosign.ts';
import { scoped, sourceOf } from '../support/judge.ts';

afterEach(() => vi.useRealTimers());

test('only a small cluster policy is light', () => {
  const files = { 'policy.json': scoped({ 'a.example': new CosignSigner().requirement() }) };
  expect(isLightPolicy(sourceOf(files))).toBe(true);
  expect(isLightPolicy(sourceOf(files, { namespace: 'shop' }))).toBe(false);
  expect(isLightPolicy(sourceOf({ ...files, 'large.pub': Buffer.alloc(70_000) }))).toBe(false);
});

const small = { bytes: Buffer.alloc(300), annotations: {} };
const large = { bytes: Buffer.alloc(70_000), annotations: {} };

test.each([
  ['a small signature', true, { stored: small }],
  ['a large one', false, { stored: large }],
  ['large annotations', false, { stored: { ...small, annotations: { bundle: 'x'.repeat(70_000) } } }],
  ['a large signature of its manifest', false, { stored: { ...small, manifest: { signature: large } } }],
  ['a large revocation list', false, { stored: small, answers: new Map([['crl', large.bytes]]) }],
])('%s is light: %s', (_, expected, request) => {
  expect(isLightSignature(request)).toBe(expected);
});

test("0.2.0's MainThreadBudget gives a tenth of each second", async () => {
  vi.useFakeTimers({ toFake: ['performance'] });
  const budget = new MainThreadBudget();
  await budget.spend(async () => vi.advanceTimersByTime(100));
  expect(budget.hasRoom).toBe(false);
  vi.advanceTimersByTime(900);
  expect(budget.hasRoom).toBe(true);
});
