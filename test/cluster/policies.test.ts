import { afterAll, afterEach, describe, expect, onTestFinished, test } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { gpgSigner } from '../support/gpg.ts';
import { ACCEPT, REJECT, scoped } from '../support/judge.ts';
import { FakeKubeApi, policyConfigMap } from '../support/kube-api.ts';
import { until } from '../support/process.ts';
import { listen, Registry } from '../support/registry.ts';
import { pod, startWebhook } from '../support/webhook.ts';

const [registry, api] = [await Registry.start(), await FakeKubeApi.start()];
afterAll(() => Promise.all([registry.close(), api.close()]));
const [ci, release] = [new CosignSigner(), await gpgSigner()];
const [signed, unsigned] = [await ci.sign(registry.push()), registry.push()];
const webhook = await startWebhook(['--kubeconfig', api.kubeconfig]);
const [OWN, BROKEN] = ['countersign', { 'policy.json': '{' }];
const requiring = (requirement, files) => ({ 'policy.json': scoped({}, requirement), ...files });
const base = (files) => requiring(ci.requirement(), { ...registry.policyFiles, ...files });
const loads = () =>
  webhook.logs().filter(({ msg }) => msg === 'policy loaded' || msg.startsWith('invalid policy')).length;
const policyCount = async () =>
  (
    await Promise.all(
      ['valid', 'outdated', 'invalid'].map((state) => webhook.metric('countersign_policies', { state })),
    )
  ).reduce((a, b) => a + b);
const refusalOf = async (image, namespace) =>
  (await webhook.validate(pod(image), { namespace })).status?.message ?? 'admitted';

async function apply(namespace, name, files, metadata) {
  const before = loads();
  const configMap = policyConfigMap(namespace, name, files);
  api.put('configmaps', { ...configMap, metadata: { ...configMap.metadata, ...metadata } });
  await until('the policy to load', () => loads() > before);
}

afterEach(async () => {
  for (const key of [...api.all('configmaps').keys()]) api.remove('configmaps', key);
  await until('the policies to go', async () => (await policyCount()) === 0);
});

test('with no cluster policy the answer is no-policy, whatever a namespace says', async () => {
  await apply('team', 'open', requiring(ACCEPT));
  expect(await refusalOf(signed, 'team')).toContain('no-policy: no cluster policy is installed');
});

test('an edit applies to the next request, and so does removing the label', async () => {
  await apply(OWN, 'main', base());
  expect(await webhook.admits(signed)).toBe(true);
  expect(await webhook.admits(unsigned)).toBe(false);
  await apply(OWN, 'main', base(requiring(new CosignSigner().requirement())));
  expect(await refusalOf(signed)).toMatch(/untrusted-signer.*policy "countersign\/main"/);
  api.put('configmaps', { metadata: { namespace: OWN, name: 'main' } });
  await expect.poll(() => refusalOf(signed)).toContain('no-policy');
});

describe('a namespace policy', () => {
  test("tightens its own namespace, through the cluster's registries and lookaside", async () => {
    await apply(OWN, 'main', base());
    await apply('strict', 'gpg', requiring(release.requirement()));
    expect(await refusalOf(signed, 'strict')).toEqual(expect.stringMatching(/unsigned.*"strict\/gpg"/));
    expect(await refusalOf(signed, 'other')).toBe('admitted');
    expect(await refusalOf(await release.sign(await ci.sign(registry.push())), 'strict')).toBe('admitted');
    expect(await webhook.metric('countersign_decisions_total', { policy: '(namespace)', verdict: 'deny' })).toBe(1);
  });

  test('is not redirected by a cluster policy on trial', async () => {
    await apply(OWN, 'main', base());
    await apply('team', 'own', requiring(ci.requirement()));
    const moved = `[[registry]]\nprefix = "${registry.host}/team"\nlocation = "${registry.host}/empty"\ninsecure = true`;
    await apply(OWN, 'a-trial', base({ 'registries.conf': moved, 'countersign.yaml': 'mode: audit' }));
    expect(await refusalOf(signed, 'team')).toBe('admitted');
  });

  test('cannot loosen, by any setting', async () => {
    await apply(OWN, 'main', base());
    await apply(
      'loose',
      'open',
      requiring(ACCEPT, { 'countersign.yaml': { mode: 'audit', onError: 'allow', exceptions: [{ images: [''] }] } }),
    );
    expect(await refusalOf(unsigned, 'loose')).toContain('unsigned');
  });

  test('cannot plant a signature or a result for anyone else', async () => {
    const image = registry.push();
    await release.sign({ ...image, path: `planted/${image.path}` });
    const planted = requiring(release.requirement(), {
      'own.yaml': { 'default-docker': { lookaside: `${registry.url}/lookaside/planted` } },
    });
    await apply(
      OWN,
      'main',
      base({ ...requiring(release.requirement()), 'countersign.yaml': { namespaces: ['victim'] } }),
    );
    await apply(OWN, 'access', base(requiring(ACCEPT)));
    await apply('tenant', 'own', planted);
    expect(await refusalOf(image, 'tenant')).toBe('admitted');
    expect(await refusalOf(image, 'victim')).toEqual(expect.stringContaining('unsigned'));
  });

  test('cannot have a local address dialled', async () => {
    let hits = 0;
    const local = await listen((_, response) => response.end(String(hits++)));
    onTestFinished(local.close);
    await apply(OWN, 'main', base());
    await apply(
      'tenant',
      'probe',
      requiring(release.requirement(), { 'own.yaml': { 'default-docker': { lookaside: local.url } } }),
    );
    expect(await refusalOf(signed, 'tenant')).toEqual(expect.stringContaining('refused to dial'));
    expect(hits).toBe(0);
  });

  test('that is built to be expensive delays no other namespace', async () => {
    const predicate = {
      list: Array(5000).fill(1),
      big: Object.fromEntries(Array.from({ length: 20_000 }, (_, index) => [index, index])),
    };
    const image = await ci.attest(await ci.sign(registry.push()), { predicate: { ...predicate, twin: predicate.big } });
    const costly = (index) =>
      ci.requirement({
        type: 'attested',
        predicateType: 'vuln',
        conditions: [{ expression: `predicate.list.all(i, predicate.big == predicate.twin) && ${index} < 0` }],
      });
    await apply(OWN, 'main', base());
    await apply(
      'costly',
      'cel',
      requiring({ type: 'atLeast', count: 1, of: Array.from({ length: 60 }, (_, index) => costly(index)) }),
    );
    await apply('modest', 'key', requiring(ci.requirement()));
    expect((await webhook.validate(pod(image), { namespace: 'costly', timeout: '2s' })).status.message).toContain(
      'timeout',
    );
    for (const namespace of ['modest', 'other'])
      expect(await refusalOf(await ci.sign(registry.push()), namespace)).toBe('admitted');
    // Two minutes of work are queued there, so the others were answered while it ran.
    expect(await webhook.metric('countersign_verifications_in_progress')).toBe(1);
  });

  test('past the limit for one namespace denies there alone', async () => {
    await apply(OWN, 'main', requiring(ACCEPT));
    for (let count = 0; count < 33; count++)
      api.put('configmaps', policyConfigMap('many', `p${count}`, requiring(ACCEPT)));
    await expect.poll(() => refusalOf(signed, 'many')).toContain('policiesPerNamespace');
    expect(await refusalOf(signed, 'other')).toBe('admitted');
  });
});

describe('a cluster policy applies where it selects', () => {
  const label = (name, labels, options) => api.put('namespaces', { metadata: { name, labels } }, options);
  const rejecting = async (settings) => apply(OWN, 'main', requiring(REJECT, { 'countersign.yaml': settings }));
  const appliesIn = async (namespace) => !(await webhook.admits(signed, { namespace }));
  const expression = (operator, values) => ({
    namespaceSelector: { matchExpressions: [{ key: 'stage', operator, values }] },
  });

  test.each([
    [{ namespaces: ['prod', 'bare'] }, [true, false, true]],
    [{ namespaceSelector: { matchLabels: { stage: 'prod' } } }, [true, false, false]],
    [expression('In', ['dev', 'prod']), [true, true, false]],
    [expression('NotIn', ['dev']), [true, false, true]],
    [expression('Exists'), [true, true, false]],
    [expression('DoesNotExist'), [false, false, true]],
    [{ namespaces: ['dev', 'bare'], ...expression('Exists') }, [false, true, false]],
    [{ namespaceSelector: {} }, [true, true, true]],
  ])('%j', async (settings, expected) => {
    for (const [name, labels] of Object.entries({ prod: { stage: 'prod' }, dev: { stage: 'dev' }, bare: {} }))
      label(name, labels);
    await rejecting(settings);
    expect(await Promise.all(['prod', 'dev', 'bare'].map(appliesIn))).toEqual(expected);
  });

  test('labels are followed, a brand-new namespace is asked for, and an unknown one is covered', async () => {
    await rejecting({ namespaceSelector: { matchLabels: { stage: 'prod' } } });
    label('changing', {});
    expect(await appliesIn('changing')).toBe(false);
    label('changing', { stage: 'prod' });
    await expect.poll(() => appliesIn('changing')).toBe(true);
    label('new', {}, { silently: true });
    expect(await appliesIn('new')).toBe(false);
    expect(await appliesIn('unknown')).toBe(true);
  });
});

describe('an invalid policy', () => {
  test('leaves the last good version, and raises an Event and a metric', async () => {
    await apply(OWN, 'edited', base());
    await apply(OWN, 'edited', BROKEN);
    expect(await webhook.admits(signed)).toBe(true);
    expect(await webhook.admits(unsigned)).toBe(false);
    expect(await webhook.metric('countersign_policy_errors_total', { policy: 'countersign/edited' })).toBe(1);
    await expect
      .poll(() => [...api.all('events').values()].filter(({ involvedObject }) => involvedObject.name === 'edited'))
      .toMatchObject([{ reason: 'InvalidPolicy', message: expect.stringContaining('policy.json: line 1') }]);
    await apply(OWN, 'edited', BROKEN, { uid: 'made anew' });
    expect(await refusalOf(signed)).toContain('no-policy: the policy is invalid: policy.json');
  });

  test('with no good version denies wherever it could apply', async () => {
    await apply(OWN, 'main', requiring(ACCEPT));
    await apply('team', 'broken', BROKEN);
    await apply(OWN, 'narrow', { ...BROKEN, 'countersign.yaml': { namespaces: ['prod'] } });
    expect(
      await Promise.all(['team', 'prod', 'other'].map((namespace) => webhook.admits(signed, { namespace }))),
    ).toEqual([false, false, true]);
    await apply(OWN, 'trial', requiring(ACCEPT, { 'countersign.yaml': { mode: 'audit', onErorr: 'allow' } }));
    expect(await webhook.validate(pod(signed), { namespace: 'other' })).toMatchObject({
      allowed: true,
      auditAnnotations: { audit: expect.stringContaining('no-policy') },
    });
    await apply(OWN, 'wide', requiring(ACCEPT, { 'countersign.yaml': 'namespace: [prod]' }));
    expect(await webhook.admits(signed, { namespace: 'other' })).toBe(false);
  });

  test('is refused when applied; mending, unlabelling, finalising and deleting never are', async () => {
    const broken = policyConfigMap('team', 'p', BROKEN);
    const ask = (object, fields) => webhook.validate(object, { namespace: object.metadata.namespace, ...fields });
    expect((await ask(broken)).status.message).toContain('not a valid Countersign policy: policy.json: line 1');
    expect((await ask(policyConfigMap('team', 'p', base()))).status.message).toContain('may not carry');
    expect(await ask(policyConfigMap(OWN, 'p', base({ 'policy.json': scoped({ busybox: ACCEPT }) })))).toMatchObject({
      allowed: true,
      warnings: [expect.stringContaining('never match')],
    });
    const unlabelled = { ...broken, metadata: { namespace: 'team' } };
    for (const object of [policyConfigMap('team', 'p', requiring(ACCEPT)), unlabelled, broken])
      expect((await ask(object, { operation: 'UPDATE', oldObject: broken })).allowed).toBe(true);
    expect((await ask(broken, { operation: 'UPDATE', oldObject: unlabelled })).allowed).toBe(false);
    expect((await ask(broken, { operation: 'DELETE', object: null, oldObject: broken })).allowed).toBe(true);
  });
});
