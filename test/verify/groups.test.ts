import { afterAll, afterEach, expect, test } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { judgeWith, outcomeWith, REJECT } from '../support/judge.ts';
import { Registry } from '../support/registry.ts';

const registry = await Registry.start();
afterAll(registry.close);
afterEach(() => void (registry.intercept = undefined));
const [judge, outcome] = [judgeWith(registry), outcomeWith(registry)];
const signers = [new CosignSigner(), new CosignSigner(), new CosignSigner()];
const [a, b, c] = signers.map((signer) => signer.requirement());
const [anyOf, allOf] = ['anyOf', 'allOf'].map((type) => (...of) => ({ type, of }));
const twoOf = (...of) => ({ type: 'atLeast', count: 2, of });
const NON_ROOT = { type: 'nonRootUser' };

async function signedBy(...indexes) {
  const image = registry.push();
  for (const index of indexes) await signers[index].sign(image);
  return image;
}

test.each([
  ['anyOf, by its second', anyOf(a, b), [1], 'allow'],
  ['anyOf, by neither', anyOf(a, b), [2], 'untrusted-signer'],
  ['allOf, by both', allOf(a, b), [0, 1], 'allow'],
  ['allOf, by one', allOf(a, b), [0], 'untrusted-signer'],
  ['one signer in two anyOf', twoOf(anyOf(a, b), anyOf(a, c)), [0], 'untrusted-signer'],
  ['two signers in two anyOf', twoOf(anyOf(a, b), anyOf(a, c)), [0, 2], 'allow'],
  ['a signer inside allOf and beside it', twoOf(allOf(a, b), b), [0, 1], 'untrusted-signer'],
  ['a third signer beside allOf', twoOf(allOf(a, b), c), [0, 1, 2], 'allow'],
  [
    'one signer with different rules',
    twoOf(allOf(a, NON_ROOT), allOf(a, { type: 'tagNotIn', tags: ['x'] })),
    [0],
    'untrusted-signer',
  ],
  ['two signers with the same rule', twoOf(allOf(a, NON_ROOT), allOf(b, NON_ROOT)), [0, 1], 'allow'],
])('%s', async (_, requirement, by, expected) =>
  expect(await outcome(await signedBy(...by), requirement)).toBe(expected),
);

test('a denial of anyOf gives the reason for each part', async () => {
  const { reason } = await judge(registry.push(), anyOf(a, { type: 'pinnedByDigest' }));
  expect(reason).toMatch(/anyOf needs 1 of 2.*no digest.*no cosign signature/);
});

test('in an outage, only a group that could still hold is undecided', async () => {
  const image = await signedBy(0);
  registry.intercept = (_, response) => response.writeHead(503).end();
  expect(await judge(image, anyOf(REJECT, a))).toMatchObject({ verdict: 'error', outage: true });
  for (const hopeless of [allOf(a, REJECT), anyOf(REJECT, allOf(REJECT, a)), twoOf(REJECT, a)])
    expect(await outcome(image, hopeless)).toBe('rejected');
  expect(await outcome(image, anyOf({ type: 'pinnedByDigest' }, { type: 'tagNotIn', tags: ['latest'] }))).toBe('allow');
});
