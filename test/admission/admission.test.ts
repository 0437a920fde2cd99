import { afterAll, describe, expect, test } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { ACCEPT, scoped } from '../support/judge.ts';
import { scratch } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { containers, deployment, patchOf, pod, podWith, review, startWebhook } from '../support/webhook.ts';

const registry = await Registry.start();
afterAll(registry.close);
const ci = new CosignSigner();
const [good, bad] = [await ci.sign(registry.push()), registry.push()];
const policy = (settings, document = scoped({ [registry.host]: ci.requirement(), 'open.example': ACCEPT })) => [
  '--policy',
  scratch({ ...registry.policyFiles, 'policy.json': document, 'countersign.yaml': settings }),
];
const webhook = await startWebhook(policy());

describe('every image is judged', () => {
  const template = (spec) => ({ template: { spec } });
  const KINDS = [
    ['v1', 'Pod', (spec) => ({ spec })],
    ['v1', 'PodTemplate', template],
    ['v1', 'ReplicationController', (spec) => ({ spec: template(spec) })],
    ...['Deployment', 'ReplicaSet', 'StatefulSet', 'DaemonSet'].map((kind) => [
      'apps/v1',
      kind,
      (spec) => ({ spec: template(spec) }),
    ]),
    ['batch/v1', 'Job', (spec) => ({ spec: template(spec) })],
    ['batch/v1', 'CronJob', (spec) => ({ spec: { jobTemplate: { spec: template(spec) } } })],
  ];

  test.each(KINDS)('in a %s %s', async (apiVersion, kind, wrap) => {
    const admits = async (spec) =>
      (await webhook.validate({ apiVersion, kind, metadata: {}, ...wrap({ containers: containers(good), ...spec }) }))
        .allowed;
    const places = (image) => [
      ...['containers', 'initContainers', 'ephemeralContainers'].map((list) => ({ [list]: containers(good, image) })),
      {
        volumes: [
          { name: 'scratch', rbd: { image: 'Unrelated' } },
          { name: 'data', image: { reference: image.ref } },
        ],
      },
    ];
    expect(await Promise.all(places(good).map(admits))).toEqual([true, true, true, true]);
    expect(await Promise.all(places(bad).map(admits))).toEqual([false, false, false, false]);
  });

  test('and one denial names each offender, its policy and scope, what was found and what to do', async () => {
    const { status } = await webhook.validate(
      podWith({
        containers: containers(good, bad, 'other.example/app'),
        initContainers: [{ name: 'setup', image: bad.ref }],
      }),
    );
    expect(status.message.replaceAll(/policy "[^"]+"/g, 'policy P').split('\n')).toEqual([
      `container "c1", init container "setup", image "${bad.ref}": unsigned: ${bad.digest} has no cosign signature (policy P, scope "${registry.host}"). Sign the image with cosign sign.`,
      expect.stringMatching(
        /^container "c2", image "other.example\/app": rejected: .* \(policy P, scope default\)\. Use an image/,
      ),
    ]);
  });

  test('a template may leave an image blank, and a Pod may not', async () => {
    expect((await webhook.validate(deployment('web', ''))).allowed).toBe(true);
    expect((await webhook.validate(pod(''))).status.message).toContain('invalid-reference');
  });

  test("a template may say auto for Istio's injector, and a Pod may not", async () => {
    expect((await webhook.validate(deployment('gateway', 'auto'))).allowed).toBe(true);
    expect((await webhook.validate(deployment('gateway', 'auto:1'))).allowed).toBe(false);
    expect((await webhook.validate(pod('auto'))).status.message).toContain('rejected');
  });
});

describe('updates', () => {
  const update = async (object, oldObject, fields) =>
    (await webhook.validate(object, { operation: 'UPDATE', oldObject, ...fields })).allowed;

  test('of a Pod, only changed images are judged', async () => {
    expect(await update(pod(bad, good), pod(bad, 'open.example/app'))).toBe(true);
    expect(await update(pod(good, bad), pod(bad, good))).toBe(false);
  });

  test('any change to a template has all its images judged, and no other change has', async () => {
    const [old, restarted] = [deployment('web', bad), deployment('web', bad)];
    restarted.spec.template.metadata.annotations = { restartedAt: 'now' };
    expect(await update(deployment('web', bad, { hostname: 'x' }), old)).toBe(false);
    expect(await update(restarted, old)).toBe(false);
    expect(await update({ ...old, metadata: { labels: { a: 'b' } }, spec: { ...old.spec, replicas: 0 } }, old)).toBe(
      true,
    );
  });

  test('a debug container is judged even if the pod already runs its image', async () => {
    const debugged = podWith({ containers: containers(bad), ephemeralContainers: containers(bad) });
    expect(await update(debugged, pod(bad), { subResource: 'ephemeralcontainers' })).toBe(false);
  });

  test('nothing on the pod exempts it', async () => {
    const metadata = {
      deletionTimestamp: '2030-01-01T00:00:00Z',
      ownerReferences: [{ kind: 'Node' }],
      annotations: { 'kubernetes.io/config.mirror': 'x' },
    };
    expect(await update(podWith({ containers: containers(bad) }, metadata), pod(good))).toBe(false);
    expect((await webhook.validate(pod(bad), { oldObject: pod(bad), dryRun: true })).allowed).toBe(false);
  });
});

describe('bad requests', () => {
  test.each([
    [{ object: null }],
    [{ kind: undefined }],
    [{ object: podWith(undefined) }],
    [{ object: podWith({ containers: { image: bad.ref } }) }],
    [{ object: podWith({ containers: [{ image: [bad.ref] }] }) }],
    [{ object: podWith({ containers: [null] }) }],
  ])('%j is refused', async (fields) => {
    expect(await webhook.validate(pod(good), fields)).toMatchObject({
      allowed: false,
      status: { message: expect.stringContaining('malformed request') },
    });
  });

  test.each(['{', '[]', '{"request": {}}'])('%s is no review', async (body) =>
    expect((await webhook.post('/validate', body)).status).toBe(400),
  );

  test('the answer echoes the uid and version', async () => {
    const sent = review(pod(good));
    expect((await webhook.post('/validate', sent)).body).toEqual({
      apiVersion: sent.apiVersion,
      kind: sent.kind,
      response: { uid: sent.request.uid, allowed: true },
    });
  });

  test('7 MiB is judged, and more is refused by name', async () => {
    const padded = (mebibytes) =>
      review(
        podWith({ containers: containers(good) }, { annotations: { ['__proto__']: 'x'.repeat(mebibytes * 2 ** 20) } }),
      );
    expect((await webhook.post('/validate', padded(7))).body.response.allowed).toBe(true);
    expect(await webhook.post('/validate', padded(9))).toMatchObject({
      status: 413,
      body: { message: expect.stringContaining('reviewBytes') },
    });
  });

  test("a controller's pod past that size is denied, since its webhook may fail open", async () => {
    const object = podWith({ containers: containers(good) }, { annotations: { padding: 'x'.repeat(9 * 2 ** 20) } });
    const body = review(object, { userInfo: { username: 'system:serviceaccount:kube-system:job-controller' } });
    const response = {
      uid: body.request.uid,
      allowed: false,
      status: { message: expect.stringContaining('reviewBytes') },
    };
    expect(await webhook.post('/validate', body)).toMatchObject({ status: 200, body: { response } });
    expect((await webhook.post('/mutate', body)).status).toBe(413);
  });

  test('too many images are refused by name', async () => {
    expect((await webhook.validate(pod(...Array(257).fill(good)))).status.message).toMatch(
      /^limit-exceeded: .*imagesPerPod/,
    );
  });

  test('text from a pod stays text', async () => {
    const { status, uid } = await webhook.validate(
      podWith({ containers: [{ name: 'a\n"b', image: 'x\u001b[2J\u202e\n' }] }),
    );
    expect(status.message).toMatch(
      /^container "a\\u\{a\}\\"b", image "x\\u\{1b\}\[2J\\u\{202e\}\\u\{a\}": invalid-reference/,
    );
    await expect
      .poll(() => webhook.logs().filter((line) => line.uid === uid))
      .toMatchObject([{ allowed: false, images: [{ code: 'invalid-reference' }] }]);
  });
});

describe('modes and onError', () => {
  test.each([
    [
      'warn',
      {
        allowed: true,
        warnings: [expect.stringContaining('unsigned')],
        auditAnnotations: { warn: expect.stringContaining(bad.ref) },
      },
    ],
    ['audit', { allowed: true, auditAnnotations: { audit: expect.stringContaining('unsigned') } }],
  ])('%s admits, records, and never pins', async (mode, expected) => {
    const server = await startWebhook([...policy({ mode }), '--pin']);
    expect(await server.validate(pod(bad, good))).toEqual({ uid: expect.any(String), ...expected });
    expect(patchOf(await server.mutate(pod(good)))).toEqual([]);
    expect(await server.metric('countersign_decisions_total', { verdict: 'deny', code: 'unsigned', mode })).toBe(1);
    const { warnings = [] } = await server.validate(
      pod(...Array.from({ length: 40 }, (_, index) => `other.example/${index}`)),
    );
    expect(warnings.join('').length).toBeLessThanOrEqual(4096);
    await server.stop();
  });

  test('a stricter policy can be tried beside the enforced one', async () => {
    const server = await startWebhook([...policy(), ...policy({ mode: 'warn' }, scoped({}))]);
    expect(await server.validate(pod(good))).toMatchObject({
      allowed: true,
      warnings: [expect.stringContaining('rejected')],
    });
    expect(await server.admits(bad)).toBe(false);
    await server.stop();
  });

  test('a deadline is waived only if the registry is slow, so a short one gets nothing in', async () => {
    const [lenient, patient] = await Promise.all(
      ['100ms', '1m'].map((stall) => startWebhook([...policy({ onError: 'allow' }), '--registry-stall', stall])),
    );
    registry.intercept = () => true;
    const hurried = (server) => server.validate(pod(registry.push()), { timeout: '2s' });
    expect(await hurried(lenient)).toMatchObject({ allowed: true, warnings: [expect.stringContaining('timeout')] });
    expect(await hurried(patient)).toMatchObject({
      allowed: false,
      status: { message: expect.stringContaining('timeout') },
    });
    registry.intercept = undefined;
    await Promise.all([lenient.stop(), patient.stop()]);
  });

  test('an audit policy whose registry hangs does not hold a pod for the whole deadline', async () => {
    const server = await startWebhook(policy({ mode: 'audit' }));
    registry.intercept = () => true;
    expect((await server.validate(pod(registry.push()), { timeout: '30s' })).auditAnnotations.audit).toContain(
      'no verdict within 3.0 s',
    );
    registry.intercept = undefined;
    await server.stop();
  });

  test('a trial policy reports the spelling that a pin would hide from it, and a refusal names its real cause', async () => {
    const rule = scoped({ [`${registry.host}/team`]: { type: 'pinnedByDigest' } }, ACCEPT);
    const server = await startWebhook([
      ...policy(),
      ...policy({ mode: 'warn' }, rule),
      ...policy(undefined, scoped({ [`${registry.host}/banned`]: { type: 'reject' } }, ACCEPT)),
      '--pin',
    ]);
    const response = await server.mutate(pod(good));
    expect(patchOf(response).length).toBe(1);
    expect(response.warnings).toEqual([expect.stringContaining('pinnedByDigest')]);
    expect(await server.metric('countersign_decisions_total', { mode: 'warn', code: 'condition-failed' })).toBe(1);
    expect((await server.validate(pod(await ci.sign(registry.push('banned/app'))))).status.message).toMatch(
      /^[^\n]*rejected[^\n]*$/,
    );
    await server.stop();
  });

  test('onError: allow admits with a warning during an outage, and for nothing else', async () => {
    const lenient = await startWebhook(policy({ onError: 'allow' }));
    const answering = (status) => (
      (registry.intercept = (_, response) => response.writeHead(status).end()),
      pod(registry.push())
    );
    expect(await lenient.validate(answering(503))).toMatchObject({
      allowed: true,
      warnings: [expect.stringContaining('unreachable')],
    });
    expect((await lenient.validate(answering(429))).allowed).toBe(true);
    expect((await webhook.validate(answering(503))).allowed).toBe(false);
    for (const status of [401, 404]) expect((await lenient.validate(answering(status))).allowed).toBe(false);
    registry.intercept = undefined;
    expect(await lenient.admits(bad)).toBe(false);
    await lenient.stop();
  });

  test('onError: allow does not admit a banned digest behind an excepted tag', async () => {
    const [excepted, banned] = [registry.push('with-ban/app'), registry.push('with-ban/app', 'other')];
    const scopes = scoped({ [registry.host]: ci.requirement(), [banned.byDigest]: { type: 'reject' } });
    const lenient = await startWebhook(policy({ onError: 'allow', exceptions: [{ images: [excepted.ref] }] }, scopes));
    registry.intercept = (_, response) => response.writeHead(503).end();
    const admitted = [
      await lenient.admits(`${excepted.ref}@${excepted.digest}`),
      await lenient.admits(`${excepted.ref}@${banned.digest}`),
    ];
    registry.intercept = undefined;
    await lenient.stop();
    expect(admitted).toEqual([true, false]);
  });

  test('onError: allow does not open a repository that is rejected but for one tag or digest', async () => {
    const [byTag, byDigest] = [
      await ci.sign(registry.push('one-tag/app')),
      await ci.sign(registry.push('one-digest/app')),
    ];
    const [besideTag, besideDigest] = [registry.push('one-tag/app', 'other'), registry.push('one-digest/app', 'other')];
    const scopes = scoped({ [byTag.ref]: ci.requirement(), [byDigest.byDigest]: ci.requirement() });
    const lenient = await startWebhook(policy({ onError: 'allow' }, scopes));
    const admitted = () =>
      Promise.all(
        [byTag.ref, `${byTag.ref}@${besideTag.digest}`, besideDigest.ref].map(
          async (image) => (await lenient.validate(pod(image), { timeout: '3s' })).allowed,
        ),
      );
    const gate = Promise.withResolvers();
    registry.intercept = (_, response) => response.writeHead(503).end();
    const whileFailing = await admitted();
    registry.intercept = () => gate.promise;
    const whileHanging = await admitted();
    gate.resolve((registry.intercept = undefined));
    await lenient.stop();
    expect({ whileFailing, whileHanging }).toEqual({
      whileFailing: [true, false, false],
      whileHanging: [true, false, false],
    });
  });
});

test('the deadline gives a clear timeout, and the work goes on so that the retry is warm', async () => {
  const image = await ci.sign(registry.push());
  const gate = Promise.withResolvers();
  registry.intercept = () => gate.promise;
  const { status } = await webhook.validate(pod(image, 'other.example/app'), { timeout: '2s' });
  expect(status.message).toMatch(/timeout: no verdict within 0\.8 s.*\n.*rejected/);
  gate.resolve((registry.intercept = undefined));
  await expect.poll(() => webhook.metric('countersign_verifications_in_progress')).toBe(0);
  registry.requests.length = 0;
  expect(await webhook.admits(image)).toBe(true);
  expect(registry.requests.filter(({ method }) => method === 'GET')).toEqual([]);
});

describe('pinning', async () => {
  const notLatest = scoped({
    [registry.host]: [ci.requirement(), { type: 'tagNotIn', tags: ['latest'] }],
    'open.example': ACCEPT,
  });
  const pinning = await startWebhook([...policy(undefined, notLatest), '--pin', '--tag-ttl', '0']);

  test('only an image that passed as written, on the strength of its digest, is pinned', async () => {
    const spec = {
      containers: containers('open.example/app', good, bad, good.byDigest, registry.retag(good, 'latest')),
      initContainers: containers(good),
      volumes: [{ name: 'a' }, { name: 'b', image: { reference: good.ref } }],
    };
    const response = await pinning.mutate(podWith(spec));
    expect(response).toMatchObject({ allowed: true, patchType: 'JSONPatch' });
    expect(patchOf(response)).toEqual(
      ['/spec/containers/1/image', '/spec/initContainers/0/image', '/spec/volumes/1/image/reference'].map((path) => ({
        op: 'replace',
        path,
        value: good.pinned,
      })),
    );
  });

  test('templates, unchanged images and mirror pods are not rewritten, and nothing is without --pin', async () => {
    const mirror = podWith({ containers: containers(good) }, { annotations: { 'kubernetes.io/config.mirror': '' } });
    const responses = [
      await pinning.mutate(deployment('web', good)),
      await pinning.mutate(pod(good), { operation: 'UPDATE', oldObject: pod(good) }),
      await pinning.mutate(mirror),
      await webhook.mutate(pod(good)),
    ];
    expect(responses.flatMap(patchOf)).toEqual([]);
    expect((await pinning.validate(deployment('web', good))).allowed).toBe(true);
    expect((await pinning.validate(mirror)).allowed).toBe(false);
  });

  test('a Pod that is applied again keeps each pin, whatever the mode is by then', async () => {
    const auditing = await startWebhook([...policy({ mode: 'audit' }), '--pin']);
    const old = await ci.sign(registry.push('again/app', 'latest'));
    await ci.sign(registry.push('again/app', 'latest'));
    const again = async (server, object) =>
      patchOf(await server.mutate(object, { operation: 'UPDATE', oldObject: pod(old.pinned, old.pinned) })).map(
        ({ value }) => value,
      );
    expect(await again(auditing, pod(old.ref, old.name))).toEqual([old.pinned, old.pinned]);
    expect(await again(pinning, pod(old.ref, good))).toEqual([old.pinned, good.pinned]);
    expect(await again(auditing, pod(`${old.name}:late`, old.pinned, old.ref))).toEqual([]);
    await auditing.stop();
  });

  test('pinExceptions lifts the pin alone: for its images, its namespaces and its own policy', async () => {
    const exempting = policy({ pinExceptions: [{ images: [good.name, bad.name], namespaces: ['default'] }] });
    const [one, both] = [
      await startWebhook([...exempting, '--pin']),
      await startWebhook([...exempting, ...policy(), '--pin']),
    ];
    const other = await ci.sign(registry.push());
    expect(patchOf(await one.mutate(pod(good, other))).map(({ value }) => value)).toEqual([other.pinned]);
    expect(await one.admits(good)).toBe(true);
    expect(await one.admits(bad)).toBe(false);
    expect(await one.admits(other)).toBe(false);
    expect(await one.admits(good, { namespace: 'elsewhere' })).toBe(false);
    expect(await both.admits(good)).toBe(false);
    await Promise.all([one.stop(), both.stop()]);
  });

  test('an outage is not bridged for a tag that will not be pinned', async () => {
    const [exempt, other] = [await ci.sign(registry.push()), await ci.sign(registry.push())];
    const server = await startWebhook([
      ...policy({ pinExceptions: [{ images: [exempt.name] }] }),
      '--pin',
      '--tag-ttl',
      '1ms',
    ]);
    await server.mutate(pod(exempt, other));
    registry.intercept = (_, response) => response.writeHead(503).end();
    await expect.poll(() => server.admits(exempt)).toBe(false);
    expect(patchOf(await server.mutate(pod(other)))).toHaveLength(1);
    registry.intercept = undefined;
    await server.stop();
  });

  test('a sidecar that is injected after /mutate is refused', async () => {
    expect((await pinning.validate(pod(good.pinned, 'open.example/app'))).allowed).toBe(true);
    expect((await pinning.validate(pod(good.pinned, good))).status.message).toMatch(/^container "c1".*not pinned/);
  });

  test('a tag that moves between the two calls does not change what runs, and a pin is not trusted', async () => {
    const image = await ci.sign(registry.push());
    const [{ value }] = patchOf(await pinning.mutate(pod(image)));
    const replacement = registry.push(image.path);
    expect(value).toEqual(image.pinned);
    expect(await pinning.admits(value)).toBe(true);
    expect(await pinning.admits(replacement.pinned)).toBe(false);
  });
});
