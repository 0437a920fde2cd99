// What may run on the main thread, where it could hold up every review.
import { afterEach, expect, test, vi } from 'vitest';
import { isLightPolicy, isLightSignature, MainThreadBudget } from '../../src/verify/workers/light-work.ts';
import { CosignSigner } from '../support/cosign.ts';
import { scoped, sourceOf } from '../support/judge.ts';

afterEach(() => vi.useRealTimers());

test('only a small cluster policy is light', () => {
  const files = { 'policy.json': scoped({ 'a.example': new CosignSigner().requirement() }) };
  expect(isLightPolicy(sourceOf(files))).toBe(true);
  expect(isLightPolicy(sourceOf(files, { namespace: 'shop' }))).toBe(false);
  expect(isLightPolicy(sourceOf({ ...files, 'large.pub': Buffer.alloc(40_000) }))).toBe(false);
});

test.each([
  ['a small signature under one key', true, {}, {}],
  ['a large one', false, {}, { bytes: Buffer.alloc(20_000) }],
  ['large annotations', false, {}, { annotations: { bundle: 'x'.repeat(20_000) } }],
  ['many keys', false, { keys: Array(5).fill({}) }, {}],
  ['a certificate', false, { certificate: {} }, {}],
  ['an attestation', false, { type: 'attested' }, {}],
])('%s is light: %s', (_, expected, more, stored) => {
  const requirement = { type: 'cosignSigned', keys: [{}], ...more };
  expect(isLightSignature({ requirement, stored: { bytes: Buffer.alloc(300), annotations: {}, ...stored } })).toBe(
    expected,
  );
});

test('light work gets a tenth of each second', async () => {
  vi.useFakeTimers({ toFake: ['performance'] });
  const budget = new MainThreadBudget();
  await budget.spend(async () => vi.advanceTimersByTime(100));
  expect(budget.hasRoom).toBe(false);
  vi.advanceTimersByTime(900);
  expect(budget.hasRoom).toBe(true);
});
