// One replica verifies and is gone. Another, which has only the stored pages, meets an outage.
import { afterAll, afterEach, describe, expect, test, vi } from 'vitest';
import { Ledger } from '../../src/receipts/ledger.ts';
import { slotOf } from '../../src/receipts/receipt.ts';
import { readPublicKeys } from '../../src/signature/sigstore/public-key.ts';
import { RemoteKeys } from '../../src/verify/remote-keys.ts';
import { inlineExecutor } from '../../src/verify/workers/executor.ts';
import { CosignSigner } from '../support/cosign.ts';
import { DAY, gpgSigner, signerOf } from '../support/gpg.ts';
import { ACCEPT, judgeWith, keychainOf, newVerifier, REJECT, scoped } from '../support/judge.ts';
import { until } from '../support/process.ts';
import { newStore as storeFor } from '../support/receipts.ts';
import { Registry } from '../support/registry.ts';
import { Sigstore } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
const [ci, other] = [new CosignSigner(), new CosignSigner()];
const judge = judgeWith(registry);
const policy = (more, own = ci.requirement()) => scoped({ [registry.host]: own, ...more });
const answerWith = (status) => (registry.intercept = status && ((_, response) => response.writeHead(status).end()));
const later = (ms) => vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + ms });
afterEach(() => (answerWith(undefined), vi.useRealTimers()));

function newStore(pages = new Map()) {
  const store = storeFor(registry, pages);
  const ask = (image, document = policy(), options = {}) => store.ask(image, document, options);
  const inOutage = async (...args) => {
    answerWith(503);
    return (await ask(...args).finally(() => answerWith(undefined))).outcome;
  };
  return { pages, ask, inOutage };
}

/** A replica that lives on, with its caches. Those that share a ledger see each other's receipts at once. */
function newReplica(ledger, tools) {
  const verifier = newVerifier({ ...tools, cache: { ledger, staleMs: DAY } });
  return async (image, document = policy(), options = {}) => {
    const { outcome } = await judge(image, document, { verifier, namespace: 'shop', willBePinned: true, ...options });
    await verifier.receiptsRecorded();
    return outcome;
  };
}

const deleteSignature = ({ path, digest }) =>
  registry.routes.delete(`/v2/${path}/manifests/${digest.replace(':', '-')}.sig`);

async function verified(document, image) {
  const store = newStore();
  image ??= await ci.sign(registry.push());
  expect((await store.ask(image, document)).outcome).toBe('allow');
  return { ...store, image };
}

test('it gives the digest and the time of the verification, and is not renewed by standing in', async () => {
  const before = Date.now();
  const { image, ask, inOutage, pages } = await verified();
  const [after, written] = [Date.now(), [...pages]];
  later(DAY / 2);
  answerWith(503);
  expect(await ask(image)).toMatchObject({
    outcome: 'allow',
    digest: image.digest,
    staleSince: expect.toSatisfy((time) => before <= time && time <= after),
  });
  expect(await inOutage(image.pinned)).toBe('allow');
  expect([...pages]).toEqual(written);
});

test('it stands in for a registry that hangs', async () => {
  const { image, ask } = await verified();
  registry.intercept = () => true;
  expect((await ask(image, policy(), { patienceMs: 50 })).outcome).toBe('allow');
});

describe('it does not stand in for', async () => {
  const { image, inOutage, ask } = await verified();
  const unverified = await ci.sign(registry.push(image.path, 'next'));

  test.each([
    ['an image that was never verified', unverified, {}],
    ['another digest under its tag', `${image.ref}@${unverified.digest}`, {}],
    ['its digest in another repository', `${registry.host}/elsewhere@${image.digest}`, {}],
    ['another namespace', image, { namespace: 'bank' }],
    ['a tag that will not be pinned', image, { willBePinned: false }],
    ['a tag in pinExceptions', image, { files: { 'countersign.yaml': { pinExceptions: [{ images: [image.name] }] } } }],
  ])('%s', async (_, asked, options) => expect(await inOutage(asked, policy(), options)).toBe('unreachable'));

  test('a refused login', async () => {
    answerWith(401);
    expect((await ask(image)).outcome).toBe('unauthorized');
  });
});

describe.each([
  ['voids', 'unreachable', 'another key', () => [policy({}, other.requirement())]],
  ['voids', 'unreachable', 'another field', () => [policy({}, ci.requirement({ annotations: { env: 'prod' } }))]],
  ['voids', 'unreachable', 'one more requirement', () => [policy({}, [ci.requirement(), other.requirement()])]],
  ['voids', 'unreachable', 'a narrower scope', ({ name }) => [policy({ [name]: other.requirement() })]],
  [
    'voids',
    'unreachable',
    'other platforms',
    () => [policy(), { files: { 'countersign.yaml': { platforms: ['linux/arm64'] } } }],
  ],
  [
    'voids',
    'unreachable',
    'a mirror',
    ({ name }) => {
      const mirror = `[[registry.mirror]]\nlocation = "${registry.host}/mirror"\ninsecure = true`;
      return [
        policy(),
        { files: { 'registries.conf': `[[registry]]\nlocation = "${name}"\ninsecure = true\n${mirror}` } },
      ];
    },
  ],
  ['voids', 'rejected', 'a ban on its digest', ({ byDigest }) => [policy({ [byDigest]: REJECT })]],
  // The pinned image might still pass by its digest alone, which only the registry can tell.
  ['voids', 'unreachable', 'a ban on its tag', ({ ref }) => [policy({ [ref]: REJECT })]],
  ['keeps', 'allow', 'another scope', () => [policy({ 'other.example': other.requirement() })]],
  ['keeps', 'allow', 'another default', () => [{ ...policy(), default: [ACCEPT] }]],
  [
    'keeps',
    'allow',
    'a ban on another build',
    ({ name }) => [policy({ [`${name}@sha256:${'e'.repeat(64)}`]: REJECT })],
  ],
  ['keeps', 'allow', 'another mode', () => [policy(), { files: { 'countersign.yaml': 'mode: audit' } }]],
  ['keeps', 'allow', 'a rotated login', () => [policy(), { keychain: keychainOf({ username: 'a', password: 'b' }) }]],
  [
    'keeps',
    'allow',
    'the same key in a file',
    () => [policy({}, { type: 'cosignSigned', keyPath: 'ci.pub' }), { files: { 'ci.pub': ci.pem } }],
  ],
])('a change that %s it (%s)', (_, expected, change, changed) => {
  test(change, async () => {
    const { image, inOutage } = await verified();
    expect(await inOutage(image.pinned, ...changed(image))).toBe(expected);
  });
});

test("a ban on one platform's image voids the receipt of its index", async () => {
  const index = await ci.sign(registry.pushIndex());
  const { inOutage } = await verified(policy(), index);
  expect(await inOutage(index, policy({ [`${index.name}@sha256:${'e'.repeat(64)}`]: REJECT }))).toBe('allow');
  expect(await inOutage(index, policy({ [index.images[1].byDigest]: REJECT }))).toBe('unreachable');
});

test('a revocation voids it, even in the keyring of another scope', async () => {
  const release = await gpgSigner();
  const revoked = signerOf(await release.privateKey.revoke());
  const document = (more) => policy(more, release.requirement());
  const { image, inOutage } = await verified(document(), await release.sign(registry.push()));
  expect(await inOutage(image, document())).toBe('allow');
  expect(await inOutage(image, policy({}, revoked.requirement()))).toBe('unreachable');
  expect(await inOutage(image, document({ 'other.example': revoked.requirement() }))).toBe('unreachable');
});

test('it ends with its term', async () => {
  const { image, inOutage } = await verified();
  later(DAY - 60_000);
  expect(await inOutage(image)).toBe('allow');
  later(120_000);
  expect(await inOutage(image)).toBe('unreachable');
});

test('it ends when the key expires', async () => {
  const release = await gpgSigner({ keyExpirationTime: (10.25 * DAY) / 1000 });
  const document = policy({}, release.requirement());
  const { image, inOutage } = await verified(document, await release.sign(registry.push()));
  later(0.2 * DAY);
  expect(await inOutage(image, document)).toBe('allow');
  later(0.1 * DAY);
  expect(await inOutage(image, document)).toBe('unreachable');
});

test('it ends with a maxAge, and an allow that read the clock leaves none', async () => {
  const sigstore = await Sigstore.create();
  const [signer, options] = [await sigstore.keyless(), { files: sigstore.files() }];
  const attested = (more) => policy({}, signer.requirement({ type: 'attested', predicateType: 'vuln', ...more }));
  const [image, { ask, inOutage, pages }] = [await signer.attest(registry.push()), newStore()];
  const conditions = [{ expression: "now > timestamp('2020-01-01T00:00:00Z')" }];
  expect((await ask(image, attested({ conditions }), options)).outcome).toBe('allow');
  expect(pages.size).toBe(0);

  const document = attested({ maxAge: '6h' });
  await ask(image, document, options);
  expect(await inOutage(image, document, options)).toBe('allow');
  later(DAY / 4);
  expect(await inOutage(image, document, options)).toBe('unreachable');
});

test.each(['after', 'during'])('a KMS key that changes %s the verification voids it', async (when) => {
  let signer = ci;
  const remoteKeys = new RemoteKeys(async () => readPublicKeys(Buffer.from(signer.pem), 'kms'));
  const [keyRef, ledger] = ['awskms:///alias/release', new Ledger(DAY)];
  const rotate = () => ((signer = other), remoteKeys.refresh({ uri: keyRef }));
  await remoteKeys.refresh({ uri: keyRef });
  const [image, document] = [await ci.sign(registry.push()), policy({}, { type: 'cosignSigned', keyRef })];
  const acceptSignature = (request) =>
    inlineExecutor.acceptSignature(request).finally(() => when === 'during' && rotate());
  expect(await newReplica(ledger, { remoteKeys, executor: { acceptSignature } })(image, document)).toBe('allow');

  answerWith(503);
  if (when === 'after') expect(await newReplica(ledger, { remoteKeys })(image, document)).toBe('allow');
  await rotate();
  expect(await newReplica(ledger, { remoteKeys })(image, document)).toBe('unreachable');
});

test('a deleted signature, once seen, voids it in every namespace, until it is signed again', async () => {
  const { image, ask, inOutage } = await verified();
  deleteSignature(image);
  expect(await inOutage(image)).toBe('allow');
  expect((await ask(image.byDigest, policy(), { namespace: 'bank' })).outcome).toBe('unsigned');
  expect(await inOutage(image)).toBe('unreachable');
  expect(await inOutage(image.pinned)).toBe('unreachable');
  await ask(await ci.sign(image));
  expect(await inOutage(image)).toBe('allow');
});

test.each(['shop', 'bank'])('a tag that %s saw move no longer leads to the old image', async (namespace) => {
  const { image, ask, inOutage } = await verified();
  registry.push(image.path, image.tag);
  expect((await ask(image, policy(), { namespace })).outcome).toBe('unsigned');
  expect(await inOutage(image)).toBe('unreachable');
});

test('a tag that one namespace cannot find is void there alone, since its login may be why', async () => {
  const { image, ask, inOutage } = await verified();
  const bank = { namespace: 'bank', keychain: keychainOf({ username: 'bank', password: 'secret' }) };
  await ask(image, policy(), bank);
  registry.routes.delete(`/v2/${image.path}/manifests/${image.tag}`);
  expect((await ask(image, policy(), bank)).outcome).toBe('image-not-found');
  expect(await inOutage(image, policy(), bank)).toBe('unreachable');
  expect(await inOutage(image)).toBe('allow');
});

test('what a slow registry says of the tag counts, though it comes after the review', async () => {
  const [image, ledger, answered] = [await ci.sign(registry.push()), new Ledger(DAY), Promise.withResolvers()];
  await newReplica(ledger)(image);
  registry.intercept = () => answered.promise;
  registry.routes.delete(`/v2/${image.path}/manifests/${image.tag}`);
  expect(await newReplica(ledger)(image, policy(), { patienceMs: 5 })).toBe('allow');
  const slot = slotOf({ namespace: 'shop', policy: 'test', repository: image.name, tag: image.tag });
  expect(ledger.find(slot)).toBeDefined();
  answered.resolve();
  await until('its voiding', () => !ledger.find(slot), 3000);
});

test.each([
  ['a deleted signature', 'byDigest', deleteSignature],
  ['a moved tag', 'ref', ({ path, tag }) => registry.push(path, tag)],
])('once one replica has seen %s, another does not admit it in an outage', async (_, spelling, withdraw) => {
  const [image, ledger] = [await ci.sign(registry.push()), new Ledger(DAY)];
  const [first, second] = [newReplica(ledger), newReplica(ledger)];
  expect(await first(image[spelling])).toBe('allow');
  later(DAY / 2);
  withdraw(image);
  expect(await second(image[spelling])).toBe('unsigned');
  answerWith(503);
  expect(await first(image[spelling])).toBe('unreachable');
});

test('a dry run and a denial leave none', async () => {
  const { ask, pages } = newStore();
  await ask(await ci.sign(registry.push()), policy(), { dryRun: true });
  await ask(registry.push());
  expect(pages.size).toBe(0);
});

test('no damage to one byte lets it admit another image, or throws', async () => {
  const { image, pages } = await verified();
  const [[number, text]] = pages;
  const twin = `${image.ref}@sha256:${'e'.repeat(64)}`;
  for (let at = 0; at < text.length; at += 23) {
    const damaged = new Map([[number, `${text.slice(0, at)}9${text.slice(at + 1)}`]]);
    answerWith(503);
    expect((await newStore(damaged).ask(twin, policy(), { patienceMs: 5 })).outcome).toBe('unreachable');
  }
});

test('another trusted root voids it', async () => {
  const [ours, theirs] = [await Sigstore.create(), await Sigstore.create()];
  const [signer, { ask, inOutage }] = [await ours.keyless(), newStore()];
  const [image, document] = [await signer.bundle(registry.push()), policy({}, signer.requirement())];
  expect((await ask(image, document, { files: ours.files() })).outcome).toBe('allow');
  expect(await inOutage(image.pinned, document, { files: ours.files() })).toBe('allow');
  expect(await inOutage(image.pinned, document, { files: theirs.files() })).toBe('unreachable');
});
