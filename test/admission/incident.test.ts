// What the webhook answers about break-glass, bans, lost enforcement and custom workloads.
import { afterAll, afterEach, describe, expect, test } from 'vitest';
import { customWorkloadsWith } from '../../src/image/custom-workloads.ts';
import { readBreakGlass, toLease } from '../../src/policy/break-glass.ts';
import { startAdmission } from '../support/admission.ts';
import { CosignSigner } from '../support/cosign.ts';
import { ACCEPT, compile, REJECT, scoped } from '../support/judge.ts';
import { policyConfigMap } from '../support/kube-api.ts';
import { Registry } from '../support/registry.ts';
import { containers, deployment, patchOf, pod } from '../support/webhook.ts';

const registry = await Registry.start();
afterAll(registry.close);
afterEach(() => (registry.intercept = undefined));
const ci = new CosignSigner();
const [signed, unsigned] = [await ci.sign(registry.push()), registry.push()];
const HOUR = 3_600_000;
const ADMITTED = { uid: 'the-uid', allowed: true };
const update = (oldObject) => ({ operation: 'UPDATE', oldObject });
const policy = (settings, requirement = ci.requirement(), name = 'main') =>
  compile(
    { ...registry.policyFiles, 'policy.json': scoped({ [registry.host]: requirement }), 'countersign.yaml': settings },
    { name },
  );

const TERMS = { image: unsigned.ref, namespace: 'default', reason: 'CI is down', user: 'developer', durationMs: HOUR };
const lease = (terms) => toLease({ ...TERMS, ...terms }, { namespace: 'countersign', name: 'one' });
const stored = (object, metadata) => ({
  ...object,
  metadata: { ...object.metadata, creationTimestamp: new Date().toISOString(), ...metadata },
});

describe('a break-glass Lease', async () => {
  const breakGlass = {
    maxMs: 2 * HOUR,
    mayOpen: async ({ username }, namespace) => username === 'developer' && namespace !== 'bank',
  };
  const { validate } = await startAdmission({ breakGlass });
  const refusalOf = async (...args) => (await validate(...args)).status?.message;

  test('is admitted up to the longest duration', async () => {
    expect(await validate(lease({ durationMs: 2 * HOUR }))).toEqual(ADMITTED);
  });

  test.each([
    [{ user: 'admin' }, 'it names "admin", and you are "developer"'],
    [{ user: '' }, 'it names no user'],
    [{ durationMs: 2 * HOUR + 1000 }, 'it would last 7201s, and breakGlass.maxDuration is 2h'],
    [{ durationMs: 0 }, 'out of range'],
    [{ durationMs: NaN }, 'out of range'],
    [{ namespace: 'bank' }, 'may not open one for the namespace bank'],
    [{ namespace: '' }, 'not the name of one namespace'],
    [{ reason: ' ' }, 'the reason must have'],
    [{ reason: 'x'.repeat(201) }, 'the reason must have'],
    [{ image: '' }, 'the name is empty'],
    [{ image: `${unsigned.name}:*` }, 'never a pattern'],
    [{ image: unsigned.name }, 'never a whole repository'],
    [{ image: `${unsigned.name}@sha512:${'a'.repeat(128)}` }, 'must be sha256'],
  ])('is refused with %o', async (terms, cause) => expect(await refusalOf(lease(terms))).toContain(cause));

  test('is refused in an unknown format, while break-glass is off, and if RBAC cannot be asked', async () => {
    expect(await refusalOf(stored(lease(), { labels: { 'countersign.dev/break-glass': '2' } }))).toContain(
      'its format is "2"',
    );
    expect((await (await startAdmission({})).validate(lease())).status.message).toContain('turned off');
    const failing = await startAdmission({
      breakGlass: { ...breakGlass, mayOpen: () => Promise.reject(new Error('no answer')) },
    });
    expect((await failing.validate(lease())).allowed).toBe(false);
  });

  test('may be updated only if its terms stay, or it stops being one', async () => {
    const plain = stored(lease(), { labels: {} });
    expect(await validate(stored(lease(), { finalizers: [] }), update(lease()))).toEqual(ADMITTED);
    expect(await validate(plain, update(lease()))).toEqual(ADMITTED);
    expect(await refusalOf(lease({ durationMs: 2 * HOUR }), update(lease()))).toContain('cannot be changed');
    expect(await refusalOf(lease(), update(plain))).toContain('cannot be changed');
  });

  test('once stored, lasts no longer than the limit, and ends when it is deleted whatever its finalizers', () => {
    const long = stored(lease({ durationMs: 99 * HOUR }));
    expect(readBreakGlass(long, HOUR).until).toBe(Date.parse(long.metadata.creationTimestamp) + HOUR);
    expect(() => readBreakGlass(stored(lease(), { deletionTimestamp: '2020-01-01T00:00:00Z' }))).toThrow(
      'being deleted',
    );
    expect(() => readBreakGlass(lease())).toThrow('no creation time');
  });

  test('of format 1 is read from the very text that was first stored', () => {
    const text = `{"metadata":{"name":"b","creationTimestamp":"2030-01-31T18:00:00Z","labels":{"countersign.dev/break-glass":"1"},
      "annotations":{"countersign.dev/image":"docker.io/library/redis:7","countersign.dev/namespace":"shop","countersign.dev/reason":"r"}},
      "spec":{"holderIdentity":"ada","leaseDurationSeconds":60}}`;
    const terms = {
      image: 'docker.io/library/redis:7',
      namespace: 'shop',
      reason: 'r',
      user: 'ada',
      durationMs: 60_000,
    };
    expect(readBreakGlass(JSON.parse(text))).toEqual({
      ...terms,
      name: 'b',
      openedAt: Date.parse('2030-01-31T18:00:00Z'),
      until: Date.parse('2030-01-31T18:01:00Z'),
    });
  });
});

describe('an open break-glass', () => {
  const admissionWith = (terms, policies = [policy(), policy({}, REJECT, 'team')]) => {
    const entries = [readBreakGlass(stored(lease(terms)))];
    return startAdmission({ policies, pin: true, breakGlass: { entriesFor: () => entries } });
  };
  const WARNING = expect.stringMatching(/waived by a break-glass that "developer" opened until .*: CI is down$/);

  test('is an exception to every policy, with one warning on a pod or a template', async () => {
    const { validate, mutate } = await admissionWith();
    for (const object of [pod(unsigned), deployment('app', unsigned)])
      expect(await validate(object)).toEqual({
        ...ADMITTED,
        warnings: [WARNING],
        auditAnnotations: { 'break-glass': WARNING },
      });
    expect(patchOf(await mutate(pod(unsigned)))).toEqual([]);
  });

  test('covers no other tag, repository or namespace, and no other digest under its tag', async () => {
    const { validate } = await admissionWith();
    const other = registry.push(unsigned.path, `${unsigned.tag}.1`);
    for (const image of [other.ref, `${unsigned.name}/sub:${unsigned.tag}`, `${unsigned.ref}@${other.digest}`])
      expect((await validate(pod(image))).allowed, image).toBe(false);
    expect((await validate(pod(unsigned), { namespace: 'bank' })).allowed).toBe(false);
  });

  test('for a digest pins a tag that leads to it', async () => {
    const { mutate, validate } = await admissionWith({ image: unsigned.pinned });
    expect(patchOf(await mutate(pod(unsigned)))[0].value).toBe(unsigned.pinned);
    expect((await validate(pod(unsigned.pinned))).warnings).toEqual([WARNING]);
  });

  test('does not lift an invalid policy, whose bans cannot be read', async () => {
    const { validate } = await admissionWith({}, [compile({})]);
    expect((await validate(pod(unsigned))).status.message).toContain('no-policy');
  });

  test('stops counting as soon as it is gone, whatever was cached', async () => {
    const entries = [readBreakGlass(stored(lease()))];
    const { validate } = await startAdmission({
      policies: [policy({}, REJECT)],
      breakGlass: { entriesFor: () => [...entries] },
    });
    expect((await validate(pod(unsigned))).allowed).toBe(true);
    entries.pop();
    expect((await validate(pod(unsigned))).allowed).toBe(false);
  });
});

describe('under a policy with bans', () => {
  const bans = [{ digest: signed.digest }];

  test('an unchecked image is neither pinned nor refused for lack of a pin', async () => {
    const { mutate, validate } = await startAdmission({ policies: [policy({ bans }, ACCEPT)], pin: true });
    expect(await mutate(pod(unsigned))).toEqual(ADMITTED);
    expect(await validate(pod(unsigned))).toEqual(ADMITTED);
  });

  test.each([
    ['enforce', [expect.stringContaining("could not be checked against the policy's bans")]],
    ['audit', undefined],
  ])('a failed look-up in %s mode admits, and warns unless the policy only records', async (mode, warnings) => {
    const { validate } = await startAdmission({ policies: [policy({ bans, mode }, ACCEPT)] });
    expect(await validate(pod(`${unsigned.name}:gone`))).toMatchObject({ allowed: true, warnings });
  });
});

describe('the review records', () => {
  const waiving = { exceptions: [{ images: [unsigned.name] }] };

  test.each([
    ['verified', signed, [policy(), policy({}, ACCEPT, 'open')]],
    ['verified', signed, [policy(), policy({ mode: 'audit' }, REJECT, 'trial')]],
    ['waived', unsigned, [policy(waiving), policy({}, ACCEPT, 'open')]],
    ['unchecked', unsigned, [policy({}, ACCEPT)]],
    ['unchecked', unsigned, [policy({ mode: 'warn' })]],
    ['unchecked', unsigned, [policy({ namespaces: ['other'] })]],
  ])('an admitted image as %s (%#)', async (assurance, image, policies) => {
    const { reviewOf } = await startAdmission({ policies });
    expect((await reviewOf(pod(image, image))).assurances).toEqual([assurance]);
  });

  test("a waived image's digest, and says nothing if that cannot be looked up", async () => {
    const { reviewOf } = await startAdmission({ policies: [policy(waiving)], pin: true });
    expect((await reviewOf(pod(unsigned))).findings).toMatchObject([{ verdict: 'allow', seenDigest: unsigned.digest }]);
    registry.intercept = () => true;
    expect((await reviewOf(pod(`${unsigned.name}:2`))).response).toEqual(ADMITTED);
  });
});

describe('a change to a ConfigMap', async () => {
  const { reviewOf } = await startAdmission({});
  const configMap = (mode, metadata) => {
    const plain = policyConfigMap('countersign', 'main', { 'policy.json': scoped({}), 'countersign.yaml': { mode } });
    return { ...plain, metadata: { ...plain.metadata, ...metadata } };
  };
  const change = (before, after, namespace = 'countersign') =>
    reviewOf(
      after ?? before,
      after ? { ...update(before), namespace } : { operation: 'DELETE', object: null, oldObject: before, namespace },
    );

  test.each([
    [undefined, 'it is deleted'],
    [configMap('warn'), 'its mode is now warn'],
    [configMap('enforce', { labels: {} }), 'it has lost the label'],
    [configMap('enforce', { labels: { 'countersign.dev/policy': 'True' } }), 'it has lost the label'],
  ])('that ends enforcement is admitted with a warning (%#)', async (after, cause) => {
    const { response, loss } = await change(configMap(undefined), after);
    expect(response.allowed).toBe(true);
    expect(response.warnings[0]).toContain(`countersign/main no longer enforces, since ${cause}`);
    expect(loss.policy).toBe('countersign/main');
  });

  test('draws none if the policy goes on enforcing, never did, or is a namespace policy', async () => {
    const quiet = [
      [configMap(undefined), configMap('enforce')],
      [configMap('audit'), undefined],
      [configMap('enforce'), undefined, 'shop'],
    ];
    for (const args of quiet) expect((await change(...args)).response).toEqual(ADMITTED);
  });

  test.each([
    [{}, { namespaces: ['a'] }, 'namespaces'],
    [{ namespaces: ['a', 'b'] }, { namespaces: ['a'] }, 'namespaces'],
    [{}, { namespaceSelector: { matchLabels: { stage: 'prod' } } }, 'namespaceSelector'],
    [{ namespaces: ['a'] }, { namespaces: ['a', 'b'] }, undefined],
    [{ namespaces: ['a'] }, {}, undefined],
    [{ mode: 'audit' }, { namespaces: ['a'] }, undefined],
  ])('from %j to %j warns of fewer namespaces by: %s', async (before, after, field) => {
    const placed = (settings) =>
      policyConfigMap('countersign', 'main', { 'policy.json': scoped({}), 'countersign.yaml': settings });
    const { response } = await change(placed(before), placed(after));
    expect(response.warnings).toEqual(
      field && [`this policy may stop enforcing in some namespaces, by its new ${field}`],
    );
  });

  test('draws none if it is refused, and one if the deleted policy was unreadable', async () => {
    const broken = { ...configMap('audit'), data: { 'policy.yaml': '{' } };
    expect(await change(configMap('enforce'), broken)).toMatchObject({ response: { allowed: false }, loss: undefined });
    expect((await change(configMap('{'), undefined)).loss).toBeDefined();
  });

  test.each([
    [{ labels: { 'countersign.dev/policy': 'True' } }, 'its label has the value "True"'],
    [{ labels: { 'countersign.dev/Policy': 'true' } }, 'its label is spelt "countersign.dev/Policy"'],
    [{ labels: {}, annotations: { 'countersign.dev/policy': 'true' } }, 'is an annotation'],
    [{ labels: { app: 'x' } }, 'it has a policy.json but not the label'],
  ])('that nearly makes a policy draws a warning: %o', async (metadata, cause) => {
    const { response } = await reviewOf(configMap('enforce', metadata), { namespace: 'countersign' });
    expect(response.warnings).toEqual([expect.stringContaining(cause)]);
  });

  test('that is plainly no policy draws none', async () => {
    const off = configMap('enforce', { labels: { 'countersign.dev/policy': 'false' } });
    for (const object of [off, { apiVersion: 'v1', kind: 'ConfigMap', metadata: {} }])
      expect((await reviewOf(object, { namespace: 'countersign' })).response).toEqual(ADMITTED);
  });
});

describe('a custom workload', async () => {
  const customWorkloads = customWorkloadsWith(['example.com/v1/Pod/pods=spec.inner']);
  const { validate } = await startAdmission({ policies: [policy()], pin: true, customWorkloads });
  const template = (image) => ({ spec: { containers: containers(image) } });

  test.each([
    ['argoproj.io/v1alpha1', 'Rollout', (value) => ({ template: value })],
    ['serving.knative.dev/v1', 'Service', (value) => ({ template: value })],
    ['apps.openshift.io/v1', 'DeploymentConfig', (value) => ({ template: value })],
    ['keda.sh/v1alpha1', 'ScaledJob', (value) => ({ jobTargetRef: { template: value } })],
    ['apps.kruise.io/v1alpha1', 'CloneSet', (value) => ({ template: value })],
    ['example.com/v1', 'Pod', (value) => ({ inner: value })],
  ])('%s %s is judged as a Deployment is', async (apiVersion, kind, specWith) => {
    const object = (value, more) => ({
      apiVersion,
      kind,
      metadata: { name: 'a' },
      spec: { ...specWith(value), ...more },
    });
    expect((await validate(object(template(unsigned)))).status.message).toContain('unsigned');
    for (const value of [template(signed), template(' '), undefined, { spec: { containers: null } }])
      expect(await validate(object(value)), JSON.stringify(value)).toEqual(ADMITTED);
    expect(await validate(object(template(unsigned), { replicas: 3 }), update(object(template(unsigned))))).toEqual(
      ADMITTED,
    );
  });

  test('must be written in full', () => {
    expect(() => customWorkloadsWith(['Rollout=spec.template'])).toThrow('is not a custom workload');
  });
});
