// Runs Admission in this process, with a real verifier and a loopback registry. admission.test.ts covers the built server.
import { afterAll, afterEach, describe, expect, test, vi } from 'vitest';
import { Admission } from '../../src/admission/admission.ts';
import { readReview, readReviewStart } from '../../src/admission/wire.ts';
import { startAdmission } from '../support/admission.ts';
import { CosignSigner } from '../support/cosign.ts';
import { ACCEPT, compile, newVerifier, REJECT, scoped } from '../support/judge.ts';
import { policyConfigMap } from '../support/kube-api.ts';
import { Registry } from '../support/registry.ts';
import { containers, deployment, patchOf, pod, podWith, review } from '../support/webhook.ts';

const registry = await Registry.start();
afterAll(registry.close);
afterEach(() => {
  registry.intercept = undefined;
  vi.useRealTimers();
});

const ci = new CosignSigner();
const signed = await ci.sign(registry.push());
const unsigned = registry.push();

const ADMITTED = { uid: 'the-uid', allowed: true };
const refused = (message) => ({ uid: 'the-uid', allowed: false, status: { code: 403, reason: 'Forbidden', message } });
const never = () => new Promise(() => undefined);
const update = (oldObject) => ({ operation: 'UPDATE', oldObject });

function policy(settings, document = scoped({ [registry.host]: ci.requirement(), 'open.example': ACCEPT })) {
  return compile({ ...registry.policyFiles, 'policy.json': document, 'countersign.yaml': settings });
}

function takeRegistryDown() {
  registry.intercept = (_, response) => response.writeHead(503).end();
}

const admissionWith = (options) => startAdmission({ policies: [policy()], ...options });

describe('/validate', async () => {
  const { validate } = await admissionWith();

  test('admits a signed image with no warning or annotation', async () => {
    expect(await validate(pod(signed))).toEqual(ADMITTED);
  });

  test('refuses an unsigned image once, and names every container that uses it', async () => {
    const response = await validate(pod(unsigned, signed, unsigned));
    expect(response).toEqual(
      refused(expect.stringMatching(/^container "c0", container "c2", image .*: unsigned: .*$/)),
    );
  });

  test.each(['DELETE', 'CONNECT'])('admits a %s, whatever the image', async (operation) => {
    expect(await validate(pod(unsigned), { operation })).toEqual(ADMITTED);
  });

  test("admits another group's kind that is also called Pod", async () => {
    expect(await validate({ ...pod(unsigned), apiVersion: 'example.com/v1' })).toEqual(ADMITTED);
  });

  test('refuses the probe Event, and no other Event', async () => {
    const event = (labels) => ({ apiVersion: 'v1', kind: 'Event', metadata: { labels } });
    expect(await validate(event({ 'countersign.dev/probe': 'true' }))).toEqual(refused('Countersign is answering'));
    expect(await validate(event({}))).toEqual(ADMITTED);
  });

  test('checks only the changed images of an updated Pod', async () => {
    expect(await validate(pod(unsigned, signed), update(pod(unsigned, 'open.example/app')))).toEqual(ADMITTED);
    expect(await validate(pod(unsigned), update(pod(signed)))).toEqual(refused(expect.stringContaining('unsigned')));
  });

  test('ignores an oldObject that comes with a CREATE', async () => {
    const response = await validate(pod(unsigned), { oldObject: pod(unsigned) });
    expect(response).toEqual(refused(expect.stringContaining('unsigned')));
  });

  test('checks a template after any change to it, and not after scaling', async () => {
    const old = deployment('web', unsigned);
    const edited = deployment('web', unsigned, { hostname: 'web' });
    expect(await validate(edited, update(old))).toEqual(refused(expect.stringContaining('unsigned')));
    expect(await validate({ ...old, spec: { ...old.spec, replicas: 0 } }, update(old))).toEqual(ADMITTED);
  });

  test.each([
    ['the request names no kind', { kind: undefined }],
    ['the request carries no object', { object: null }],
    ['the pod spec is not an object', { object: podWith('text') }],
    ['containers is not a list', { object: podWith({ containers: { image: unsigned.ref } }) }],
    ['the image of containers[0] is not a string', { object: podWith({ containers: [{ image: [unsigned.ref] }] }) }],
  ])('refuses a request as malformed if %s', async (problem, fields) => {
    expect(await validate(pod(signed), fields)).toEqual(refused(`malformed request: ${problem}`));
  });

  test('admits 256 images, and refuses one more by the name of the limit', async () => {
    const podOf = (count) => pod(...Array(count).fill('open.example/app'));
    expect(await validate(podOf(256))).toEqual(ADMITTED);
    expect(await validate(podOf(257))).toEqual(refused(expect.stringMatching(/^limit-exceeded: .*imagesPerPod/)));
  });
});

describe('when loading the policies', () => {
  test.each([
    ['takes too long', never, "timeout: this namespace's policies are still loading; try again"],
    ['fails', () => Promise.reject(new Error('a bug')), 'internal: a bug'],
  ])('%s, /validate refuses and /mutate admits unchanged', async (_, policiesFor, message) => {
    const admission = new Admission({ policies: { policiesFor }, addsPins: true, demandsPins: () => true });
    const request = readReview(review(pod(signed), { uid: 'the-uid' }));
    expect((await admission.review('validate', request, 10)).response).toEqual(refused(message));
    expect((await admission.review('mutate', request, 10)).response).toEqual(ADMITTED);
  });
});

describe('modes', () => {
  test('warn admits with a warning and an audit annotation', async () => {
    const { validate } = await admissionWith({ policies: [policy({ mode: 'warn' })] });
    expect(await validate(pod(unsigned))).toEqual({
      ...ADMITTED,
      warnings: [expect.stringContaining('unsigned')],
      auditAnnotations: { warn: expect.stringContaining('unsigned') },
    });
  });

  test('audit admits with only an audit annotation', async () => {
    const { validate } = await admissionWith({ policies: [policy({ mode: 'audit' })] });
    expect(await validate(pod('other.example/app'))).toEqual({
      ...ADMITTED,
      auditAnnotations: { audit: expect.stringContaining('rejected') },
    });
  });

  test('warnings are cut to fit in 4 KiB, and those left out are counted', async () => {
    const { validate } = await admissionWith({ policies: [policy({ mode: 'warn' })] });
    const podOf = (count) => pod(...Array.from({ length: count }, (_, n) => `other.example/${'a'.repeat(200)}${n}`));

    const few = await validate(podOf(14));
    expect(few.warnings).toEqual(Array(14).fill(expect.stringMatching(/^.{255}…$/)));

    const many = await validate(podOf(40));
    expect(many.warnings.at(-1)).toBe("and 26 more; see Countersign's log");
    expect(Buffer.byteLength(many.warnings.join(''))).toBeLessThanOrEqual(4096);
    expect(many.auditAnnotations.warn).toHaveLength(8192);
  });
});

describe('during a registry outage', () => {
  test('an image is refused by default', async () => {
    const { validate } = await admissionWith();
    takeRegistryDown();
    expect(await validate(pod(signed))).toEqual(refused(expect.stringContaining('unreachable')));
  });

  test('onError: allow admits with a warning, but not after a definitive error', async () => {
    const { validate } = await admissionWith({ policies: [policy({ onError: 'allow' })] });
    expect(await validate(pod(`${signed.name}:missing`))).toEqual(refused(expect.stringContaining('image-not-found')));
    takeRegistryDown();
    expect(await validate(pod(signed))).toMatchObject({
      allowed: true,
      warnings: [expect.stringContaining('unreachable')],
    });
  });

  /** Verifies an image, and returns the response for the same image `seconds` later, with the registry down. */
  async function responseAfter(seconds, settings) {
    vi.useFakeTimers({ toFake: ['Date'] });
    const verifier = newVerifier({ cache: { tagMs: 0, allowMs: 0, staleMs: 86_400_000 } });
    const { validate } = await admissionWith({ verifier, policies: [policy(settings)] });
    expect(await validate(pod(signed.byDigest))).toEqual(ADMITTED);
    await verifier.receiptsRecorded();
    takeRegistryDown();
    vi.setSystemTime(Date.now() + seconds * 1000);
    return validate(pod(signed.byDigest));
  }

  test.each([
    [30, /from \d\d seconds ago stands in$/],
    [600, /from 10 minutes ago stands in$/],
    [10_800, /from 3 hours ago stands in$/],
  ])('a receipt from %i s ago admits, and the warning gives its age', async (seconds, warning) => {
    expect(await responseAfter(seconds)).toEqual({
      ...ADMITTED,
      warnings: [expect.stringMatching(warning)],
      auditAnnotations: { stale: expect.stringMatching(warning) },
    });
  });

  test('a receipt raises no warning in audit mode', async () => {
    expect(await responseAfter(30, { mode: 'audit' })).toEqual(ADMITTED);
  });
});

describe('pinning', async () => {
  const { validate, mutate } = await admissionWith({ pin: true });
  const replace = (path, value) => ({ op: 'replace', path, value });

  test('/mutate pins only the tags that were verified', async () => {
    const response = await mutate(
      podWith({
        containers: containers('open.example/app', signed, unsigned, signed.byDigest, ''),
        volumes: [{ name: 'data', image: { reference: signed.ref } }],
      }),
    );
    expect(response).toMatchObject({ allowed: true, patchType: 'JSONPatch' });
    expect(patchOf(response)).toEqual([
      replace('/spec/containers/1/image', signed.pinned),
      replace('/spec/volumes/0/image/reference', signed.pinned),
    ]);
  });

  test.each([
    ['a template', deployment('web', signed), {}],
    ['a deletion', pod(signed), { operation: 'DELETE' }],
    ['an unchanged image', pod(signed), update(pod(signed))],
    ['a mirror pod', podWith(pod(signed).spec, { annotations: { 'kubernetes.io/config.mirror': '' } }), {}],
  ])('/mutate leaves %s alone', async (_, object, fields) => {
    expect(await mutate(object, fields)).toEqual(ADMITTED);
  });

  test('/mutate changes nothing while pinning is off', async () => {
    expect(await (await admissionWith()).mutate(pod(signed))).toEqual(ADMITTED);
  });

  test('/mutate restores the pins of a Pod whose manifest is applied again', async () => {
    const before = [`${signed.ref}@${unsigned.digest}`, `${signed.name}:latest@${unsigned.digest}`];
    expect(patchOf(await mutate(pod(signed.ref, signed.name), update(pod(...before))))).toEqual([
      replace('/spec/containers/0/image', before[0]),
      replace('/spec/containers/1/image', before[1]),
    ]);
  });

  test('/validate refuses a Pod without its pin, and admits a pinned Pod or a template', async () => {
    expect(await validate(pod(signed))).toEqual(refused(expect.stringContaining(`add @${signed.digest} to the image`)));
    expect(await validate(pod(signed.pinned, 'open.example/app'))).toEqual(ADMITTED);
    expect(await validate(deployment('web', signed))).toEqual(ADMITTED);
  });

  test('an image in pinExceptions is neither pinned nor refused', async () => {
    const exempt = await admissionWith({
      pin: true,
      policies: [policy({ pinExceptions: [{ images: [signed.name] }] })],
    });
    expect(await exempt.mutate(pod(signed))).toEqual(ADMITTED);
    expect(await exempt.validate(pod(signed))).toEqual(ADMITTED);
  });

  test('an image that another policy refuses is not pinned, and the refusal gives only that cause', async () => {
    const both = await admissionWith({ pin: true, policies: [policy(), policy(undefined, scoped({}))] });
    expect(await both.mutate(pod(signed))).toEqual(ADMITTED);
    expect(await both.validate(pod(signed))).toEqual(refused(expect.stringMatching(/^.*: rejected: .*$/)));
  });

  test('/mutate warns of a denial only if the pin would hide it from /validate', async () => {
    const warnOf = (requirement) => policy({ mode: 'warn' }, scoped({ [registry.host]: requirement }));
    const policies = [policy(), warnOf({ type: 'pinnedByDigest' }), warnOf(REJECT), warnOf(ACCEPT)];
    const response = await (await admissionWith({ pin: true, policies })).mutate(pod(signed));
    expect(response.warnings).toEqual([expect.stringContaining('pinnedByDigest')]);
    expect(patchOf(response)).toEqual([replace('/spec/containers/0/image', signed.pinned)]);
  });
});

describe('a policy ConfigMap', async () => {
  const { validate } = await admissionWith();
  const configMap = (document, files) => policyConfigMap('default', 'p', { 'policy.json': document, ...files });
  const broken = configMap('{');
  const unlabelled = { ...broken, metadata: { name: 'p' } };
  const invalid = refused(expect.stringContaining('this is not a valid Countersign policy'));

  test('is admitted if it is valid, with its warnings', async () => {
    expect(await validate(configMap(scoped({})))).toEqual(ADMITTED);
    expect(await validate(configMap(scoped({ busybox: ACCEPT })))).toEqual({
      ...ADMITTED,
      warnings: [expect.stringContaining('never match')],
    });
  });

  test('is refused if it is invalid, when created, edited or labelled', async () => {
    expect(await validate(broken)).toEqual(invalid);
    expect(await validate(broken, update(configMap(scoped({}))))).toEqual(invalid);
    expect(await validate(broken, update(unlabelled))).toEqual(invalid);
  });

  test('is not checked if it has no policy label, or its content is unchanged', async () => {
    expect(await validate(unlabelled)).toEqual(ADMITTED);
    expect(await validate(broken, update(broken))).toEqual(ADMITTED);
  });

  test("may configure registries only in Countersign's own namespace", async () => {
    const withRegistries = configMap(scoped({}), registry.policyFiles);
    expect(await validate(withRegistries, { namespace: 'countersign' })).toMatchObject({ allowed: true });
    expect(await validate(withRegistries)).toEqual(refused(expect.stringContaining('may not carry')));
  });

  test.each([
    ['takes too long', never],
    ['could not be finished', async () => ({ valid: false, isUnfinished: true, problem: 'no worker' })],
  ])('is admitted with a warning if its check %s', async (_, compile) => {
    const slow = await admissionWith({ timeoutMs: 10, policyGate: { ownNamespace: 'countersign', compile } });
    expect(await slow.validate(broken)).toEqual({
      ...ADMITTED,
      warnings: ['Countersign could not check this policy in time; watch its Events'],
    });
  });
});

describe('reading a review', () => {
  test.each([[null], [[]], [{ request: 'text' }], [{ request: { uid: 7 } }]])('%j is rejected', (body) => {
    expect(() => readReview(body)).toThrow('expected an AdmissionReview with a request and a uid');
  });

  test('a namespace that Kubernetes cannot have is rejected', () => {
    expect(() => readReview({ request: { uid: 'the-uid', namespace: 'a'.repeat(254) } })).toThrow('more than 253');
  });

  test("missing fields come from the object's metadata, or have a default", () => {
    const object = { metadata: { namespace: 'shop', generateName: 'web-' } };
    expect(readReview({ request: { uid: 'the-uid', dryRun: 'true', object } })).toMatchObject({
      apiVersion: 'admission.k8s.io/v1',
      namespace: 'shop',
      name: 'web-',
      user: '',
      dryRun: false,
    });
  });

  test('the start of an oversized review is enough if it reaches the object', () => {
    const text = JSON.stringify(review(pod(signed), { uid: 'the-uid' }));
    expect(readReviewStart(text.slice(0, -20))).toMatchObject({
      uid: 'the-uid',
      operation: 'CREATE',
      user: 'developer',
    });
    expect(readReviewStart(text.slice(0, 100))).toBeUndefined();
  });
});
