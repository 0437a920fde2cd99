// The controls for an incident against the real API server: break-glass in the wrong hands, the loss of enforcement,
// custom workloads, and a team's audit. incidents.test.ts follows the manual's way through them.
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, describe, expect, test } from 'vitest';
import { toLease } from '../../../src/policy/break-glass.ts';
import { scoped } from '../../support/judge.ts';
import { policyConfigMap } from '../../support/kube-api.ts';
import { countersign, until } from '../../support/process.ts';
import { containers, sample } from '../../support/webhook.ts';
import { Cluster } from '../support/cluster/cluster.ts';
import { NS, Release } from '../support/cluster/release.ts';
import { addStandInApi } from '../support/cluster/stand-ins.ts';
import { cosignKey } from '../support/real-cosign.ts';

const cluster = await Cluster.start('controls');
const [{ registry }, release, ci] = [cluster, await Release.prepare(cluster), await cosignKey()];
afterAll(cluster.stop);

const [signed, unsigned, banned] = [await ci.sign(await registry.push()), await registry.push(), await registry.push()];
const policy = (settings) =>
  policyConfigMap('countersign', 'main', {
    'policy.json': scoped({ [registry.host]: { type: 'cosignSigned', keyData: ci.pem } }),
    'countersign.yaml': {
      ...registry.policyFiles['countersign.yaml'],
      bans: [{ digest: banned.digest, reason: 'poisoned' }],
      namespaceSelector: { matchExpressions: [{ key: 'exempt', operator: 'DoesNotExist' }] },
      ...settings,
    },
  });
const enforce = () => release.changingPolicy(() => cluster.apply(policy()));
const as = (user, ...args) => countersign(args, { env: { KUBECONFIG: cluster.controlPlane.kubeconfigs[user] } });
const asAdmin = (...args) => countersign(args, { env: cluster.env });
const grant = (user, namespace, role) =>
  cluster.kubectl('create', 'rolebinding', `${user}-${role.split('=')[1]}`, '-n', namespace, role, '--user', user);
const scale = async (replicas) => {
  await cluster.kubectl('scale', 'deployment/countersign', `--replicas=${replicas}`, ...NS);
  await release.replicas(replicas);
};

test('the chart installs, with a kind of its own among the workloads', async () => {
  for (const namespace of ['shop', 'bank']) await cluster.addNamespace(namespace);
  const customWorkloads = [
    { apiVersion: 'example.com/v1', kind: 'App', resource: 'apps', templatePath: 'spec.in.pod-of' },
  ];
  expect(await release.install({ customWorkloads })).toContain('Nothing is blocked');
  await enforce();
  await expect.poll(() => cluster.trial('shop', unsigned)).toContain('unsigned');
});

describe('break-glass', () => {
  const terms = { image: unsigned.ref, namespace: 'shop', reason: 'a test', user: 'holder', durationMs: 3_600_000 };
  const lease = (more, namespace = 'countersign') => toLease({ ...terms, ...more }, { namespace, name: 'by-hand' });
  const write = async (object, user = 'holder') =>
    (await cluster.try(['create', '--as', user, '-f', '-'], object)).stderr;
  const open = (image, user = 'holder', duration = '1h') =>
    as(user, 'break-glass', image, '--namespace', 'shop', '--for', duration, '--reason', 'a test');
  const endAll = () => as('holder', 'break-glass', '--end', '--namespace', 'shop');

  test('takes the Role, and the right to write Leases is not enough', async () => {
    await grant('holder', 'countersign', '--role=countersign-break-glass');
    await cluster.kubectl('create', 'clusterrole', 'elects', '--verb=*', '--resource=leases');
    await cluster.kubectl('create', 'clusterrolebinding', 'elects', '--clusterrole=elects', '--user=operator');
    expect(await open(unsigned.ref, 'stranger')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('forbidden'),
    });
    expect(await open(unsigned.ref, 'operator')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('may not open'),
    });
    expect(await cluster.trial('shop', unsigned)).toContain('unsigned');
  });

  test('refuses a forged name, a longer time and a pattern, also when they are written by hand', async () => {
    expect(await write(lease({ user: 'admin' }))).toContain('it names "admin", and you are "holder"');
    expect(await write(lease({ durationMs: 25 * 3_600_000 }))).toContain('breakGlass.maxDuration is 24h');
    expect((await open(unsigned.ref, 'holder', '2d')).stderr).toContain('breakGlass.maxDuration is 24h');
    for (const image of ['', '*', `${registry.host}/*`, registry.host, unsigned.name])
      expect(await write(lease({ image })), image).toContain('this break-glass is refused');
    expect(await write(lease({ namespace: '*' }))).toContain('not the name of one namespace');
    expect(await cluster.trial('shop', unsigned)).toContain('unsigned');
  });

  test('starts when the API server stores it, and cannot be lengthened or made from another Lease', async () => {
    const future = lease();
    future.metadata.creationTimestamp = '2099-01-01T00:00:00Z';
    expect(await write(future)).toBe('');
    const [{ until: end }] = JSON.parse((await as('holder', 'break-glass', '--list', '-o', 'json')).stdout).breakGlass;
    expect(Date.parse(end)).toBeLessThanOrEqual(Date.now() + terms.durationMs);

    const patch = ['patch', 'lease/by-hand', ...NS, '--type=merge', '-p', '{"spec":{"leaseDurationSeconds":7200}}'];
    expect((await cluster.try([...patch, '--as', 'holder'])).stderr).toContain('forbidden');
    expect((await cluster.try([...patch, '--as', 'operator'])).stderr).toContain('it cannot be changed');
    await endAll();
    const plain = lease();
    delete plain.metadata.labels;
    expect(await write(plain, 'operator')).toBe('');
    const label = ['label', 'lease/by-hand', ...NS, 'countersign.dev/break-glass=1', '--as', 'operator'];
    expect((await cluster.try(label)).stderr).toContain('it cannot be changed');
    await cluster.kubectl('delete', 'lease/by-hand', ...NS);
  });

  test("counts only in its own namespace, and a Lease in a team's namespace counts nowhere", async () => {
    expect(await write(lease({ namespace: 'bank', user: 'operator' }, 'bank'), 'operator')).toBe('');
    expect((await open(unsigned.ref)).status).toBe(0);
    await expect.poll(() => cluster.trial('shop', unsigned)).toMatch(/^admitted\nWarning: .*break-glass.*a test/);
    expect(await cluster.trial('bank', unsigned)).toContain('unsigned');
    for (const scrape of await release.scrapes()) expect(sample(scrape, 'countersign_break_glass_open')).toBe(1);
  });

  test('is in no manifest of the chart, and outlasts an upgrade', async () => {
    const manifest = await cluster.helm('get', 'manifest', 'countersign', ...NS);
    expect(manifest).not.toContain('kind: Lease');
    await release.upgrade({ podLabels: { round: 'two' } });
    await release.rolledOut();
    expect(await cluster.trial('shop', unsigned)).toMatch(/^admitted/);
  });

  test('lifts no ban', async () => {
    for (const image of [banned.ref, banned.byDigest]) expect((await open(image)).status, image).toBe(0);
    await expect
      .poll(async () => (await release.scrapes()).map((each) => sample(each, 'countersign_break_glass_open')))
      .toEqual([3, 3]);
    for (const image of [banned.ref, banned.byDigest])
      expect(await cluster.trial('shop', image), image).toContain('is banned: poisoned');
  });

  test('cannot be written while the replicas are down, although it can be ended', async () => {
    await scale(0);
    expect(await asAdmin('status')).toMatchObject({
      status: 1,
      stdout: expect.stringContaining('no replica is ready'),
    });
    expect((await endAll()).stdout).toMatch(/^Ended: /);
    expect(await write(lease({ user: 'admin' }))).toContain('failed calling webhook');
    expect((await open(unsigned.ref)).status).toBe(3);
    await scale(2);
    await expect.poll(() => cluster.trial('shop', unsigned), { timeout: 60_000 }).toContain('unsigned');
  });
});

describe('the loss of enforcement', () => {
  const losses = async () =>
    (await cluster.get('events', ...NS, '--field-selector', 'reason=EnforcementStopped')).items;
  const misspelt = { ...policy(), metadata: { ...policy().metadata, labels: { 'countersign.dev/policy': 'True' } } };

  test.each([
    ['another mode', ['apply', '-f', '-'], policy({ mode: 'audit' }), 'its mode is now audit'],
    ['a label spelt "True"', ['apply', '-f', '-'], misspelt, 'its label has the value "True"'],
    ['no label', ['label', 'configmap/main', ...NS, 'countersign.dev/policy-'], undefined, 'it has lost the label'],
    ['a deletion', ['delete', 'configmap/main', ...NS], undefined, 'it is deleted'],
  ])('by %s is allowed, and is not silent', async (_, args, input, cause) => {
    const before = (await losses()).length;
    const logged = async () =>
      (await release.logs()).join().match(/"user":"admin".*stops a cluster policy/g)?.length ?? 0;
    const loggedBefore = await logged();
    const { status, stderr } = await cluster.try(args, input);
    expect(status).toBe(0);
    expect(stderr).toContain('Warning: the cluster policy countersign/main no longer enforces');
    expect(stderr).toContain(cause);
    await expect.poll(async () => (await losses()).length).toBe(before + 1);
    await expect.poll(logged).toBe(loggedBefore + 1);
    for (const scrape of await release.scrapes()) expect(sample(scrape, 'countersign_enforcing_policies')).toBe(0);
    expect((await asAdmin('status')).status).toBe(1);
    await enforce();
  });

  test('while the replicas are down is reported when they return, and fails helm test', async () => {
    const before = (await losses()).length;
    await scale(0);
    await cluster.kubectl('delete', 'configmap/main', ...NS);
    await scale(2);
    await expect.poll(async () => (await losses()).length).toBe(before + 1);
    // kube-proxy routes to a replica only a moment after it is ready.
    await expect.poll(() => cluster.trial('shop', unsigned)).not.toContain('failed calling webhook');
    await expect(release.test()).rejects.toThrow(/failed/i);
    expect(await cluster.kubectl('logs', 'pod/countersign-test', ...NS)).toContain('none enforces now');
    await enforce();
  });

  test('is over once the policy is back', async () => {
    expect((await asAdmin('status')).status).toBe(0);
    expect(await release.test()).toMatch(/Phase: +Succeeded/);
  });

  test('a new ConfigMap whose label is a near miss draws a warning', async () => {
    for (const labels of [{ 'countersign.dev/policy': 'yes' }, { 'countersign.dev/policies': 'true' }, undefined]) {
      const configMap = { ...policy(), metadata: { namespace: 'countersign', name: 'near', labels } };
      const { stderr } = await cluster.try(['create', '--dry-run=server', '-f', '-'], configMap);
      expect(stderr, JSON.stringify(labels)).toContain('Warning: Countersign ignores this ConfigMap');
    }
  });
});

describe('custom workloads', () => {
  const template = (image) => ({ spec: { containers: containers(image) } });
  const KINDS = [
    ['argoproj.io', 'v1alpha1', 'Rollout', (image) => ({ template: template(image) })],
    ['serving.knative.dev', 'v1', 'Service', (image) => ({ template: template(image) })],
    ['apps.openshift.io', 'v1', 'DeploymentConfig', (image) => ({ template: template(image) })],
    ['keda.sh', 'v1alpha1', 'ScaledJob', (image) => ({ jobTargetRef: { template: template(image) } })],
    ['apps.kruise.io', 'v1alpha1', 'CloneSet', (image) => ({ template: template(image) })],
    ['example.com', 'v1', 'App', (image) => ({ in: { 'pod-of': template(image) } })],
  ];

  test.each(KINDS)('a kind of %s is judged when its template changes', async (group, version, kind, specOf) => {
    await addStandInApi(cluster, { group, version, kind });
    const apply = async (spec) => {
      const object = { apiVersion: `${group}/${version}`, kind, metadata: { namespace: 'shop', name: 'demo' }, spec };
      return (await cluster.try(['apply', '--server-side', '-f', '-'], object)).stderr;
    };
    expect(await apply(specOf(unsigned))).toContain('unsigned');
    for (const spec of [
      undefined,
      { workloadRef: { name: 'other' } },
      'text',
      specOf(signed),
      { replicas: 2 },
      specOf(signed),
    ])
      expect(await apply(spec), JSON.stringify(spec)).toBe('');
    expect(await apply(specOf(unsigned))).toContain('unsigned');
  });

  test("the chart's audit finds them all, and status shows its coverage", async () => {
    await cluster.kubectl('create', 'job', 'audit', '--from=cronjob/countersign-audit', ...NS);
    await cluster.kubectl('wait', 'job/audit', '--for=condition=Complete', '--timeout=120s', ...NS);
    expect(await cluster.kubectl('logs', 'job/audit', ...NS)).toMatch(
      /^Enforcing, and every workload passes.*\nCoverage: 6 verified\./m,
    );
    expect((await asAdmin('status')).stdout).toContain('workloads: 6 verified, 0 waived');
    await until(
      'the metric',
      async () => sample((await release.scrapes())[0], 'countersign_audit_workloads', { coverage: 'verified' }) === 6,
    );
  });

  test('one can be scaled while the replicas are down', async () => {
    await scale(0);
    const patch = (spec) =>
      cluster.try(['patch', 'rollout/demo', '-n', 'shop', '--type=merge', '-p', JSON.stringify({ spec })]);
    expect((await patch({ replicas: 5 })).status).toBe(0);
    expect((await patch({ template: template(unsigned) })).stderr).toContain('failed calling webhook');
    await scale(2);
  });
});

test("a team audits its own namespace, given the chart's Role", async () => {
  await cluster.kubectl('delete', 'crd', '--all');
  await expect.poll(async () => (await cluster.run('shop', signed)).status, { timeout: 60_000 }).toBe(0);
  await grant('team', 'shop', '--clusterrole=view');
  const audit = () => as('team', 'audit', '--namespace', 'shop');
  expect(await audit()).toMatchObject({ status: 3, stderr: expect.stringMatching(/countersign-policy-reader/) });
  await grant('team', 'countersign', '--role=countersign-policy-reader');
  await expect
    .poll(audit)
    .toMatchObject({ status: 0, stderr: '', stdout: expect.stringContaining('Coverage: 1 verified.') });
});

test('a reinstall over a policy that was left behind does not say that nothing is blocked, nor honour a planted break-glass', async () => {
  await cluster.kubectl('delete', 'job/audit', ...NS);
  await release.uninstall();
  // With no webhook, nothing checks this.
  const terms = { image: unsigned.ref, namespace: 'shop', reason: 'planted', user: 'admin', durationMs: 3_600_000 };
  const planted = await cluster.try(
    ['create', '--as', 'operator', '-f', '-'],
    toLease(terms, { namespace: 'countersign', name: 'planted' }),
  );
  expect(planted.status).toBe(0);
  await sleep(1000);
  const notes = await release.install({});
  expect(notes).toContain('already holds policies that this release does not manage: main');
  expect(notes).not.toMatch(/nothing is blocked|blocks nothing/i);
  await expect.poll(() => cluster.trial('shop', unsigned), { timeout: 60_000 }).toContain('unsigned');
});
