import { afterAll, beforeEach, expect, test } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { ACCEPT, scoped } from '../support/judge.ts';
import { FakeKubeApi, policyConfigMap, pullSecret } from '../support/kube-api.ts';
import { countersign, scratch } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { runningPod } from '../support/running-pods.ts';
import { deployment } from '../support/webhook.ts';

const [registry, api] = [await Registry.start(), await FakeKubeApi.start()];
afterAll(() => Promise.all([registry.close(), api.close()]));
const ci = new CosignSigner();
const [good, bad] = [await ci.sign(registry.push()), registry.push()];
const files = {
  ...registry.policyFiles,
  'policy.json': scoped({}, ci.requirement()),
  'countersign.yaml': 'mode: audit',
};
const audit = (...flags) => countersign(['audit', '--kubeconfig', api.kubeconfig, ...flags]);
const report = async (...flags) => JSON.parse((await audit('-o', 'json', ...flags)).stdout);
const verdicts = async (...flags) =>
  Object.fromEntries(
    (await report(...flags)).workloads.map(({ name, images }) => [
      name,
      images.map(({ code }) => code ?? 'allow').join(),
    ]),
  );
const run = (name, image, more) => api.put('pods', runningPod({ namespace: 'shop', name, image, ...more }));

beforeEach(() => {
  api.objects.clear();
  api.put('configmaps', policyConfigMap('countersign', 'main', files));
});

test('it pages through pods, groups them by workload, and verifies each image once', async () => {
  for (let index = 0; index < 1200; index++)
    run(`pod-${index}`, index % 3 ? good : bad, { namespace: `team-${index % 2}`, owner: index % 3 ? 'web' : 'old' });
  registry.requests.length = 0;
  const { allowed, summary, reasons, namespaces, workloads } = await report();
  expect({ allowed, summary, reasons }).toEqual({
    allowed: false,
    summary: { pods: 1200, workloads: 4, images: 2, allow: 2, deny: 2, error: 0 },
    reasons: [{ code: 'unsigned', workloads: 2 }],
  });
  expect(namespaces[0]).toEqual({ namespace: 'team-0', allow: 1, deny: 1, error: 0 });
  expect(workloads[0]).toMatchObject({
    kind: 'Deployment',
    name: 'old',
    pods: 200,
    images: [{ container: 'app', digest: bad.digest, remedy: expect.stringContaining('Sign') }],
  });
  expect(registry.requests.filter(({ path }) => path.endsWith('.sig'))).toHaveLength(2);
});

test('an image counts once, whether or not it is pinned', async () => {
  run('by-tag', good);
  run('pinned', { ...good, ref: `${good.ref}@${good.digest}` });
  const { summary, images } = await report();
  expect(images.length).toBe(2);
  expect(summary.images).toBe(1);
});

test('so does a bare name, whose pin adds :latest', async () => {
  const latest = await ci.sign(registry.push(undefined, 'latest'));
  run('bare', { ...latest, ref: latest.ref.replace(/:latest$/, '') });
  run('pinned', { ...latest, ref: `${latest.ref}@${latest.digest}` });
  const { summary, images } = await report();
  expect(images.length).toBe(2);
  expect(summary.images).toBe(1);
});

test('a running image whose name cannot be read is counted too', async () => {
  run('by-id', { ...good, ref: 'sha256:4f2a' });
  const { summary, images } = await report();
  expect(images[0].code).toBe('invalid-reference');
  expect(images[0].digest).toEqual(good.digest);
  expect(summary.images).toBe(1);
});

test('a ban on an index reaches a pod that reports only its platform image', async () => {
  const index = registry.pushIndex();
  for (const image of [index, ...index.images]) await ci.sign(image);
  run('web', index, { digest: index.images[0].digest });
  expect(await verdicts()).toEqual({ web: 'allow' });
  const banning = scratch({
    ...files,
    'policy.json': scoped({ [index.byDigest]: { type: 'reject' } }, ci.requirement()),
  });
  expect(await verdicts('--policy', banning)).toEqual({ web: 'rejected' });
});

test("a digest under another repository's name counts only if the image's own repository has it", async () => {
  const replaced = registry.push(good.path, 'old');
  const asCopy = { ...good, name: 'other.invalid/copy' };
  run('copy', asCopy, { digest: `sha256:${'e'.repeat(64)}` });
  run('old-build', asCopy, { digest: replaced.digest });
  expect(await verdicts()).toEqual({ copy: 'allow', 'old-build': 'unsigned' });
});

test('it judges the digest that runs, not the one that the tag leads to now', async () => {
  const [wasUnsigned, wasSigned] = [registry.push(), await ci.sign(registry.push())];
  const replacement = await ci.sign(registry.push(wasUnsigned.path));
  registry.push(wasSigned.path);
  const index = await ci.sign(registry.pushIndex());
  run('was-unsigned', wasUnsigned);
  run('was-signed', wasSigned);
  run('pending', replacement, { digest: null, phase: 'Pending' });
  run('platform', index, { digest: index.images[0].digest });
  run('finished', bad, { phase: 'Succeeded' });
  expect(await verdicts()).toEqual({
    'was-unsigned': 'unsigned',
    'was-signed': 'allow',
    pending: 'allow',
    platform: 'allow',
  });
});

const rows = async (...flags) =>
  (await report(...flags)).workloads.flatMap(({ kind, name, images }) =>
    images.map(({ container, when, code }) => `${kind}/${name} ${container} ${when} ${code ?? 'allow'}`),
  );
function putTemplate(plural, name, image, { metadata, spec, status, podSpec } = {}) {
  const template = { spec: { containers: [{ name: 'app', image: image.ref ?? image }], ...podSpec } };
  api.put(plural, { metadata: { namespace: 'shop', name, ...metadata }, spec: { template, ...spec }, status });
}

test('it judges what would start next, and leaves out what never will', async () => {
  const ownedBy = (name) => ({
    ownerReferences: [{ apiVersion: 'apps/v1', kind: 'Deployment', name, controller: true }],
  });
  api.put('cronjobs', { metadata: { namespace: 'shop', name: 'idle' }, spec: { jobTemplate: deployment('x', bad) } });
  putTemplate('deployments', 'web', good);
  putTemplate('replicasets', 'web-past', bad, { metadata: ownedBy('web'), spec: { replicas: 0 } });
  putTemplate('deployments', 'stuck', good);
  putTemplate('replicasets', 'stuck-old', bad, { metadata: ownedBy('stuck'), spec: { replicas: 2 } });
  putTemplate('jobs', 'done', bad, { status: { conditions: [{ type: 'Complete', status: 'True' }] } });
  putTemplate('statefulsets', 'going', bad, { metadata: { deletionTimestamp: '2030-01-01T00:00:00Z' } });
  putTemplate('deployments', 'gateway', 'auto');
  run('web-1', good.pinned, { owner: 'web' });
  expect(await rows()).toEqual([
    'CronJob/idle c0 next unsigned',
    'Deployment/stuck app next allow',
    'Deployment/stuck app next unsigned',
    'Deployment/web app now,next allow',
  ]);
});

test('a tag that has moved fails the next pod, with or without a template', async () => {
  const image = await ci.sign(registry.push());
  registry.push(image.path);
  putTemplate('deployments', 'web', image);
  run('web-1', image.pinned, { owner: 'web' });
  run('operated-1', image, { owner: 'operated' });
  expect(await rows()).toEqual(
    ['operated', 'web'].flatMap((name) => [`Deployment/${name} app now allow`, `Deployment/${name} app next unsigned`]),
  );
});

test.each([[{ type: 'pinnedByDigest' }], [{ type: 'tagNotIn', tags: ['1.0'] }]])(
  '%j judges the template, and not the pin',
  async (rule) => {
    putTemplate('deployments', 'web', good);
    run('web-1', good.pinned, { owner: 'web' });
    expect(await rows('--policy', scratch({ ...files, 'policy.json': scoped({}, [ci.requirement(), rule]) }))).toEqual([
      'Deployment/web app now allow',
      'Deployment/web app next condition-failed',
    ]);
  },
);

test('a digest in the spec is what runs, whatever the status and the tag say', async () => {
  const excepted = registry.push(bad.path, 'excepted');
  run('good', { ...bad, ref: good.pinned });
  run('bad', { ...good, ref: bad.pinned });
  run('borrowed-tag', `${excepted.ref}@${bad.digest}`);
  const policy = scratch({ ...files, 'countersign.yaml': { exceptions: [{ images: [excepted.ref] }] } });
  expect(await verdicts('--policy', policy)).toEqual({ good: 'allow', bad: 'unsigned', 'borrowed-tag': 'unsigned' });
});

test("a template's image is pulled with its ServiceAccount's Secrets", async () => {
  const locked = await Registry.start({ auth: 'basic', users: { robot: 'secret' } });
  const image = await ci.sign(locked.push());
  api.put('secrets', pullSecret('shop', 'pull', { [locked.host]: { username: 'robot', password: 'secret' } }));
  api.put('serviceaccounts', {
    metadata: { namespace: 'shop', name: 'builder' },
    imagePullSecrets: [{ name: 'pull' }],
  });
  putTemplate('deployments', 'with', image, { podSpec: { serviceAccountName: 'builder' } });
  putTemplate('deployments', 'without', image);
  expect(await verdicts('--policy', scratch({ ...files, ...locked.policyFiles }))).toEqual({
    with: 'allow',
    without: 'unauthorized',
  });
  await locked.close();
});

test('workloads that it may not list make the audit incomplete', async () => {
  run('web', good);
  api.intercept = ({ url }, response) => url.includes('/cronjobs') && response.writeHead(403).end('{}');
  const { status, stdout, stderr } = await audit('-o', 'json');
  api.intercept = undefined;
  expect(status).toBe(3);
  expect(stderr).toEqual(expect.stringContaining('may not list cronjobs'));
  expect(JSON.parse(stdout)).toMatchObject({ allowed: false, unread: ['cronjobs'], summary: { allow: 1 } });
});

test.each([
  ['audit', 'audit', 'allow'],
  ['enforce', 'enforce', 'allow'],
  ['enforce', 'warn', 'rejected'],
])("the chart's default in %s mode, beside a policy in %s mode: %s", async (own, other, verdict) => {
  const placeholder = policyConfigMap('countersign', 'default', {
    'policy.json': scoped({}),
    'countersign.yaml': { mode: own },
  });
  placeholder.metadata.labels['countersign.dev/placeholder'] = 'true';
  api.put('configmaps', placeholder);
  api.put('configmaps', policyConfigMap('countersign', 'main', { ...files, 'countersign.yaml': { mode: other } }));
  run('web', good);
  expect(await verdicts()).toEqual({ web: verdict });
  api.remove('configmaps', 'countersign/main');
  expect(await verdicts()).toEqual({ web: 'rejected' });
});

test('namespace policies, exceptions and selectors apply as in the webhook, and a candidate replaces them all', async () => {
  const settings = {
    namespaceSelector: { matchLabels: { checked: 'yes' } },
    exceptions: [{ images: [bad.name], namespaces: ['legacy'] }],
  };
  api.put('configmaps', policyConfigMap('countersign', 'main', { ...files, 'countersign.yaml': settings }));
  api.put('configmaps', policyConfigMap('strict', 'none', { 'policy.json': scoped({}) }));
  for (const name of ['shop', 'legacy', 'strict', 'free', 'kube-system']) {
    api.put('namespaces', { metadata: { name, labels: name === 'free' ? {} : { checked: 'yes' } } });
    run(name, name === 'strict' ? good : bad, { namespace: name });
  }
  expect(await verdicts()).toEqual({ shop: 'unsigned', legacy: 'allow', strict: 'rejected', free: 'allow' });
  expect(await verdicts('--exclude-namespace', '')).toHaveProperty('kube-system', 'unsigned');
  expect(await verdicts('-n', 'strict', '--policy', scratch({ 'policy.json': scoped({}, ACCEPT) }))).toEqual({
    strict: 'allow',
  });
});

test("a pod's pull secret serves that pod alone", async () => {
  const locked = await Registry.start({ auth: 'basic', users: { robot: 'secret' } });
  const image = await ci.sign(locked.push());
  api.put('secrets', pullSecret('shop', 'pull', { [locked.host]: { username: 'robot', password: 'secret' } }));
  for (const namespace of ['shop', 'other'])
    run(namespace, image, { namespace, spec: { imagePullSecrets: [{ name: 'pull' }] } });
  expect(await verdicts('--policy', scratch({ ...files, ...locked.policyFiles }))).toEqual({
    shop: 'allow',
    other: 'unauthorized',
  });
  await locked.close();
});

test('it exits as verify does, and says what to do', async () => {
  run('web', good);
  expect((await audit()).status).toBe(0);
  run('gone', `${good.name}:absent`);
  expect((await audit()).status).toBe(3);
  run('old\u001b[2J', bad);
  const { status, stdout, stderr } = await audit();
  expect(status).toBe(1);
  expect(stderr).toBe('');
  expect((await audit('--exit-zero')).status).toBe(0);
  expect(stdout).toMatch(/^Not ready to enforce\. 1 of 3 workloads would be refused, and 1 more could not be checked/);
  expect(stdout).toContain(`${bad.ref}  deny (unsigned)`);
  expect(stdout).toContain('- shop/Pod/old\\u{1b}[2J (app: now)');
  expect(stdout).toContain('Sign the image with cosign sign.');
  expect(stdout).toContain('3 workloads (3 pods, 3 images):\n1 allowed, 1 denied, 1 undecided.');
});

test('it refuses a namespace that does not exist, and points out a policy that drowns the others', async () => {
  expect(await audit('-n', 'shpo')).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('no namespace "shpo"'),
  });
  api.put('configmaps', policyConfigMap('countersign', 'default', { 'policy.json': scoped({}) }));
  expect((await audit()).stderr).toContain('countersign/default rejects every image');
});

test('with no PolicyReport API it says so, and with no access it is undecided', async () => {
  expect(await audit('--policy-reports')).toMatchObject({
    status: 0,
    stderr: expect.stringContaining('no wgpolicyk8s.io/v1alpha2 API'),
  });
  api.intercept = (request, response) =>
    request.url.includes('/pods') && response.writeHead(403).end('{"message": "pods is forbidden"}');
  expect(await audit()).toMatchObject({ status: 3, stdout: '', stderr: expect.stringContaining('pods is forbidden') });
});
