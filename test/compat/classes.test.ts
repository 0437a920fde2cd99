// The classes of release 0.2.0 that the product no longer uses, as a program would use them: from their paths in dist/.
import { afterAll, afterEach, expect, test } from 'vitest';
import { ANONYMOUS } from '../../dist/image/keychain.js';
import { parseImage } from '../../dist/image/reference.js';
import { allow, deny, UndecidedError } from '../../dist/image/verdict.js';
import { Ledger } from '../../dist/receipts/ledger.js';
import { RegistryClient } from '../../dist/registry/client.js';
import { CachedSteps } from '../../dist/verify/caching/cached-steps.js';
import { QueryReceipts } from '../../dist/verify/caching/receipts.js';
import { keepsStale, StepCaches } from '../../dist/verify/caching/step-caches.js';
import { PublicRoot } from '../../dist/verify/public-root.js';
import { verifyImage } from '../../dist/verify/rules/image.js';
import { inlineExecutor } from '../../dist/verify/workers/executor.js';
import { CosignSigner } from '../support/cosign.ts';
import { DAY } from '../support/gpg.ts';
import { effectivePolicy, scoped } from '../support/judge.ts';
import { Registry } from '../support/registry.ts';

const [registry, ci] = [await Registry.start(), new CosignSigner()];
afterAll(registry.close);
afterEach(() => void (registry.intercept = undefined));
const policy = await effectivePolicy({
  ...registry.policyFiles,
  'policy.json': scoped({ [registry.host]: ci.requirement() }),
});
const newTools = () => ({
  registry: new RegistryClient({ env: {} }),
  executor: inlineExecutor,
  publicRoot: new PublicRoot(),
});
const queryFor = ({ ref }) => ({
  image: ref,
  policy,
  namespace: 'shop',
  willBePinned: true,
  keychain: async () => ANONYMOUS,
});

test.each([
  ['a 503', (_, response) => response.writeHead(503).end(), new Ledger(DAY)],
  ['a hang', () => true, new Ledger(DAY)],
  ['a 503, with no ledger', (_, response) => response.writeHead(503).end(), undefined],
])('CachedSteps verifies, and stands in for %s', async (_, outage, ledger) => {
  const [image, caches] = [await ci.sign(registry.push()), new StepCaches({ ledger, tagMs: 0, allowMs: 0 })];
  const [query, reference] = [queryFor(image), parseImage(image.ref)];
  const first = new CachedSteps(query, caches, newTools());
  expect(await first.holdsAllow(reference, image.digest)).toBe(false);
  expect(await verifyImage(query, first)).toMatchObject({ verdict: 'allow', digest: image.digest });
  expect(first).toMatchObject({ keychainId: '', hasOtherError: false, staleSince: undefined });
  if (ledger) await first.writeReceipts();

  registry.intercept = outage;
  const second = new CachedSteps({ ...query, patienceMs: 20 }, caches, newTools());
  expect(await second.holdsAllow(reference, image.digest)).toBe(true);
  expect(await verifyImage(query, second)).toMatchObject({ verdict: 'allow', digest: image.digest });
  expect(second).toMatchObject({ staleSince: expect.any(Number), steadyUntil: 0 });
});

test.each([
  [
    'a denial',
    (receipts, reference, { digest }, at) =>
      receipts.noteDenial(reference, digest, deny('unsigned', 'nothingFound', ''), at),
  ],
  ['a moved tag', (receipts, reference, _, at) => receipts.noteTag(reference, registry.push().digest, at)],
  ['a missing tag', (receipts, reference, _, at) => receipts.noteTag(reference, undefined, at)],
])('QueryReceipts writes and finds a receipt, which %s voids', async (_, contradict) => {
  const image = registry.push();
  const [{ digest }, reference, seenAt] = [image, parseImage(image.ref), Date.now() - 1000];
  const receipts = new QueryReceipts(new Ledger(DAY), queryFor(image), newTools());
  await receipts.write({ reference, digest, verdict: allow(), seenAt, isSingleImage: true });
  expect(receipts.find(reference)).toMatchObject({ digest, seenAt, members: [] });
  expect(receipts.find(reference, digest)).toMatchObject({ digest, seenAt, members: [] });
  contradict(receipts, reference, image, Date.now());
  expect(receipts.find(reference)).toBe(undefined);
  expect(receipts.isSuperseded(reference, digest, seenAt)).toBe(true);
});

test.each([true, false])('an outage that a program made with keepsStale: %s keeps that value', (value) => {
  expect(keepsStale(new UndecidedError('unreachable', 'down', { keepsStale: value }))).toBe(value);
});
