// The built commands and a replica against a stand-in API server. test/e2e/cluster/controls.test.ts has the real one.
import { afterAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { toLease } from '../../src/policy/break-glass.ts';
import { CosignSigner } from '../support/cosign.ts';
import { DAY, daysAgo } from '../support/gpg.ts';
import { scoped } from '../support/judge.ts';
import { FakeKubeApi, policyConfigMap } from '../support/kube-api.ts';
import { countersign } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { pod, startWebhook } from '../support/webhook.ts';

const [registry, api] = [await Registry.start(), await FakeKubeApi.start()];
afterAll(() => Promise.all([registry.close(), api.close()]));
const ci = new CosignSigner();
const [signed, unsigned] = [await ci.sign(registry.push()), registry.push()];
const command = (...args) => countersign([...args, '--kubeconfig', api.kubeconfig]);
const events = (wanted) => [...api.all('events').values()].filter(({ reason }) => reason === wanted);
const TERMS = { image: unsigned.ref, namespace: 'shop', reason: 'CI is down', user: 'ada', durationMs: 3_600_000 };
const putLease = (name, terms, metadata) => {
  const lease = toLease({ ...TERMS, ...terms }, { namespace: 'countersign', name });
  return api.put('leases', { ...lease, metadata: { ...lease.metadata, ...metadata } });
};

function install(settings, { name = 'main', labels, namespace = 'countersign' } = {}) {
  const files = { 'policy.json': scoped({ [registry.host]: ci.requirement() }), 'countersign.yaml': settings };
  const configMap = policyConfigMap(namespace, name, {
    ...(namespace === 'countersign' && registry.policyFiles),
    ...files,
  });
  Object.assign(configMap.metadata.labels, labels);
  return api.put('configmaps', configMap);
}

async function startReplica(...flags) {
  const replica = await startWebhook(['--kubeconfig', api.kubeconfig, ...flags]);
  onTestFinished(() => replica.stop());
  return Object.assign(replica, { logged: (wanted) => replica.logs().filter(({ msg }) => msg === wanted) });
}

beforeEach(() => {
  api.objects.clear();
  api.intercept = ({ url }, response) =>
    url.includes('v1beta1/selfsubjectreviews')
      ? response.end('{"status":{"userInfo":{"username":"ada"}}}')
      : url.includes('selfsubjectreviews') && response.writeHead(404).end();
  install({});
});

describe('a replica', () => {
  test('names the policy or the Lease whose Event it cannot raise', async () => {
    api.intercept = ({ url }, response) => url.includes('/events') && response.writeHead(403).end();
    install({ mode: 'sometimes' }, { name: 'broken' });
    putLease('one', {}, { creationTimestamp: new Date().toISOString() });
    const replica = await startReplica('--break-glass', '24h');
    await expect
      .poll(() => replica.logged('cannot raise an Event').map(({ policy, lease }) => ({ policy, lease })))
      .toEqual(expect.arrayContaining([{ policy: 'countersign/broken' }, { lease: 'countersign/one' }]));
  });

  test("logs each image's policy version, assurance and signers, and counts them", async () => {
    install({
      exceptions: [
        { images: [unsigned.name], until: daysAgo(-2) },
        { images: ['x.invalid'], until: daysAgo(-9) },
      ],
    });
    const replica = await startReplica();
    await replica.validate(pod(signed, unsigned));
    await replica.validate(pod(signed), { dryRun: true });
    const [{ policyVersion }] = replica.logged('policy loaded');
    await expect
      .poll(() => replica.logged('decision')[0]?.images)
      .toMatchObject([
        { policyVersion, assurance: 'verified', signers: [expect.stringMatching(/^sha256:[0-9a-f]{64}$/)] },
        { policyVersion, assurance: 'waived', digest: unsigned.digest },
      ]);
    expect(await replica.metric('countersign_admitted_images_total', { assurance: 'verified' })).toBe(1);
    expect(await replica.metric('countersign_exceptions_ending', { policy: 'countersign/main' })).toBe(1);
    install({});
    await expect
      .poll(() => replica.logged('policy loaded')[1]?.policyVersion)
      .toMatch(new RegExp(`^(?!${policyVersion})[0-9a-f]{12}$`));
  });

  test('makes the opening, use and end of a break-glass known, with the reason', async () => {
    const replica = await startReplica('--break-glass', '24h');
    putLease('one');
    await expect.poll(() => replica.admits(unsigned, { namespace: 'shop', dryRun: true })).toBe(true);
    for (const name of ['a', 'a', 'b']) await replica.admits(unsigned, { namespace: 'shop', name });
    expect(await replica.metric('countersign_break_glass_info', { for_namespace: 'shop', reason: 'CI is down' })).toBe(
      1,
    );
    expect(await replica.metric('countersign_break_glass_total', { event: 'used' })).toBe(3);
    await expect
      .poll(() =>
        events('BreakGlassUsed')
          .map(({ message }) => message)
          .sort(),
      )
      .toEqual(['a', 'b'].map((name) => expect.stringMatching(new RegExp(`^Pod shop/${name} .*"ada".*CI is down`))));
    expect(events('BreakGlassOpened')).toMatchObject([{ type: 'Warning', metadata: { namespace: 'countersign' } }]);
    api.remove('leases', 'countersign/one');
    await expect.poll(() => replica.admits(unsigned, { namespace: 'shop', dryRun: true })).toBe(false);
    for (const what of ['opened', 'used', 'ended'])
      await expect
        .poll(() => replica.logged(`break-glass ${what}`)[0])
        .toMatchObject({ openedBy: 'ada', reason: 'CI is down' });
    expect(await replica.metric('countersign_break_glass_open')).toBe(0);
  });

  test('honours no Lease that got past the webhook with a pattern, too long a time, or in another namespace', async () => {
    putLease('pattern', { image: `${registry.host}/*` });
    putLease('long', { durationMs: 99 * DAY }, { creationTimestamp: daysAgo(1.1).toISOString() });
    const replica = await startReplica('--break-glass', '24h');
    putLease('elsewhere', {}, { namespace: 'shop' });
    putLease('marker', { namespace: 'lab' });
    await expect.poll(() => replica.admits(unsigned, { namespace: 'lab' })).toBe(true);
    expect((await replica.validate(pod(unsigned), { namespace: 'shop' })).status.message).toContain(
      'a break-glass for it ended',
    );
    expect(replica.logged('a break-glass Lease is ignored')).toMatchObject([{ lease: 'countersign/pattern' }]);
  });

  test('honours none unless it is told to', async () => {
    putLease('one');
    expect(await (await startReplica()).admits(unsigned, { namespace: 'shop' })).toBe(false);
  });

  test.each([
    ['is deleted', () => api.remove('configmaps', 'countersign/main'), 'removed'],
    ['loses its label', () => install({}, { labels: { 'countersign.dev/policy': 'True' } }), 'removed'],
    ['is given another mode', () => install({ mode: 'warn' }), 'mode'],
  ])('raises one Event for all replicas when a cluster policy %s', async (_, change, cause) => {
    install({ mode: 'audit' }, { name: 'default', labels: { 'countersign.dev/placeholder': 'true' } });
    const replicas = [await startReplica(), await startReplica()];
    expect(await replicas[0].metric('countersign_enforcing_policies')).toBe(1);
    change();
    for (const replica of replicas) {
      await expect.poll(() => replica.metric('countersign_enforcement_losses_total', { cause })).toBe(1);
      expect(await replica.metric('countersign_enforcing_policies')).toBe(0);
      await expect.poll(() => replica.logged('a cluster policy no longer enforces')).toHaveLength(1);
    }
    await expect
      .poll(() => events('EnforcementStopped'))
      .toMatchObject([
        {
          type: 'Warning',
          involvedObject: { namespace: 'countersign', name: 'main' },
          message: expect.stringMatching(/no longer enforces.*not protected/),
        },
      ]);
  });

  test("raises none when an edit is invalid, the chart's default gives way, or a team's policy goes", async () => {
    api.objects.clear();
    install({}, { name: 'default', labels: { 'countersign.dev/placeholder': 'true' } });
    install({}, { namespace: 'shop' });
    const replica = await startReplica();
    api.remove('configmaps', 'shop/main');
    install({});
    await expect.poll(() => replica.logged('policy loaded')).toHaveLength(3);
    install({ mode: 'off' });
    await expect.poll(() => events('InvalidPolicy')).toHaveLength(1);
    expect(replica.logged('a cluster policy no longer enforces')).toEqual([]);
  });

  test('notices a policy that went while no replica ran, until one enforces again', async () => {
    api.put('configmaps', { metadata: { namespace: 'countersign', name: 'record' } });
    const recorded = () => api.all('configmaps').get('countersign/record').data;
    const first = await startReplica('--enforcement-record', 'record');
    await expect.poll(recorded).toEqual({ version: '1', policies: '["countersign/main"]' });
    await first.stop();
    api.remove('configmaps', 'countersign/main');
    await (await startReplica('--enforcement-record', 'record')).stop();
    const replica = await startReplica('--enforcement-record', 'record');
    await expect.poll(() => replica.metric('countersign_enforcing_policy_missing')).toBe(1);
    await expect.poll(() => events('EnforcementStopped')).toHaveLength(1);
    install({}, { name: 'next' });
    await expect.poll(() => recorded().policies).toBe('["countersign/next"]');
    expect(await replica.metric('countersign_enforcing_policy_missing')).toBe(0);
  });

  test('logs who stops a policy from enforcing, unless that is a dry run', async () => {
    const replica = await startReplica();
    const oldObject = install({});
    for (const dryRun of [true, false])
      await replica.validate(oldObject, {
        operation: 'DELETE',
        namespace: 'countersign',
        object: null,
        oldObject,
        dryRun,
      });
    await expect.poll(() => replica.logged('decision')).toHaveLength(2);
    expect(replica.logged('a user stops a cluster policy from enforcing')).toMatchObject([
      { user: 'developer', policy: 'countersign/main' },
    ]);
  });
});

describe('countersign break-glass', () => {
  const TIMED = ['--namespace', 'shop', '--for', '2h', '--reason', 'CI is down'];
  const listed = async (...flags) =>
    JSON.parse((await command('break-glass', '--list', '-o', 'json', ...flags)).stdout).breakGlass;

  test('opens one entry for each image, lists them and ends them', async () => {
    putLease('ancient', {}, { creationTimestamp: daysAgo(9).toISOString() });
    putLease('lately', {}, { creationTimestamp: daysAgo(1).toISOString() });
    putLease('other', { namespace: 'lab' });
    expect((await command('break-glass', 'redis:7', unsigned.pinned, ...TIMED)).stdout).toMatch(
      /^Opened: docker.io\/library\/redis:7 may run in shop until/,
    );
    expect([...api.all('leases').keys()]).not.toContain('countersign/ancient');
    expect(api.all('leases').size).toBe(4);
    expect(await listed('-n', 'shop')).toMatchObject([
      { image: 'docker.io/library/redis:7', openedBy: 'ada' },
      { image: unsigned.byDigest },
    ]);
    expect((await command('break-glass', '--end', 'redis:7')).stdout).toBe(
      'Ended: docker.io/library/redis:7 in shop\n',
    );
    expect(await command('break-glass', '--end', 'redis:7')).toMatchObject({
      status: 2,
      stderr: expect.stringContaining('no break-glass is open'),
    });
    await command('break-glass', '--end', '-n', 'shop');
    expect(await listed()).toMatchObject([{ namespace: 'lab' }]);
  });

  test.each([
    [['redis:7', 'redis', ...TIMED], 'never a whole repository'],
    [['redis:*', ...TIMED], 'never a pattern'],
    [['redis:7', '-n', 'shop'], 'needs --for and --reason'],
    [['redis:7', ...TIMED, '--for', 'ever'], 'not a duration'],
    [['redis:7', ...TIMED, '--reason', ''], 'the reason must have'],
    [['redis:7', ...TIMED, '-n', 'shop,bank'], 'not the name of one namespace'],
    [TIMED, 'name at least one image'],
    [['--end'], 'say what to end'],
  ])('%j is bad usage, and opens nothing', async (args, cause) => {
    expect(await command('break-glass', ...args)).toMatchObject({ status: 2, stderr: expect.stringContaining(cause) });
    expect(api.all('leases').size).toBe(0);
  });

  test("shows another person's reason as text", async () => {
    putLease('one', { reason: '\u001b[2Jfine', user: 'a\nb' });
    for (const args of [['break-glass', '--list'], ['status']])
      expect((await command(...args)).stdout, args[0]).toMatch(/a\\u\{a\}b.*\\u\{1b\}\[2Jfine/);
  });
});

describe('countersign status', () => {
  const register = (fields, ready = true) => {
    const service = { namespace: 'countersign', name: 'countersign' };
    const webhook = {
      name: 'images.countersign.dev',
      clientConfig: { service },
      rules: [{ resources: ['pods'] }],
      ...fields,
    };
    api.put('validatingwebhookconfigurations', { metadata: { name: 'countersign' }, webhooks: [webhook] });
    api.put('endpointslices', { metadata: service, endpoints: [{ conditions: { ready } }] });
  };
  beforeEach(() => register());

  test('says what protects the cluster', async () => {
    install({
      bans: [{ digest: signed.digest }],
      exceptions: [{ images: ['a.invalid'], until: daysAgo(-1) }, { images: ['b.invalid'] }],
    });
    install({ mode: 'audit' }, { name: 'default', labels: { 'countersign.dev/placeholder': 'true' } });
    install({ mode: 'warn' }, { namespace: 'shop' });
    putLease('one');
    putLease('over', {}, { creationTimestamp: daysAgo(1).toISOString() });
    await command('audit', '--audit-status', 'countersign-audit');
    const { status, stdout } = await command('status', '-o', 'json');
    expect(status).toBe(0);
    expect(JSON.parse(stdout)).toMatchObject({
      protected: true,
      webhook: { active: true, readyReplicas: 1 },
      policies: [
        { name: 'countersign/default', state: 'replaced' },
        { name: 'countersign/main', state: 'valid', mode: 'enforce', bans: 1, exceptions: 2 },
        { name: 'shop/main', kind: 'namespace', mode: 'warn' },
      ],
      breakGlass: [{ name: 'one' }],
      endingExceptions: [{ images: ['a.invalid'] }],
      lastAudit: { failed: false, coverage: { verified: 0 } },
    });
    expect((await command('status')).stdout).toMatch(
      /^Protected\..*1 ban, 2 exceptions.*CI is down.*a\.invalid.*0 verified/s,
    );
  });

  test('reads the status that an audit of release 0.2.0 left', async () => {
    const data = { failed: 'false', finishedAt: '2026-01-01T00:00:00.000Z', lapsed: '2', undecided: '1' };
    api.put('configmaps', { metadata: { namespace: 'countersign', name: 'countersign-audit' }, data });
    const { lastAudit } = JSON.parse((await command('status', '-o', 'json')).stdout);
    expect(lastAudit).toEqual({ failed: false, finishedAt: data.finishedAt, denied: 2, undecided: 1, coverage: null });
  });

  test.each([
    ['no ValidatingWebhookConfiguration', () => api.all('validatingwebhookconfigurations').clear()],
    ['try --own-namespace', () => register({ clientConfig: { service: { namespace: 'other' } } })],
    ['it has no rule for new pods', () => register({ rules: undefined })],
    ['it has no rule for new pods', () => register({ rules: [{ resources: ['pods'], operations: ['UPDATE'] }] })],
    [
      'that the webhook leaves out',
      () => (
        register({
          namespaceSelector: {
            matchExpressions: [{ key: 'kubernetes.io/metadata.name', operator: 'NotIn', values: ['lab'] }],
          },
        }),
        install({ namespaces: ['lab'] })
      ),
    ],
    ['every new pod is refused', () => register({}, false)],
    ['admitted unchecked', () => register({ failurePolicy: 'Ignore' }, false)],
    ['no cluster policy enforces', () => (install({ mode: 'warn' }), install({}, { namespace: 'shop' }))],
    ['no valid cluster policy enforces', () => install({ onError: 'never' })],
    ['no cluster policy is installed', () => install({}, { labels: { 'countersign.dev/policy': 'True' } })],
  ])('exits with 1, and says: %s', async (cause, spoil) => {
    spoil();
    expect(await command('status')).toMatchObject({
      status: 1,
      stdout: expect.stringMatching(new RegExp(`^NOT PROTECTED: .*${cause}`)),
    });
  });

  test('names the filters that someone has added to the webhook', async () => {
    register({
      objectSelector: { matchLabels: { a: 'b' } },
      namespaceSelector: { matchLabels: { a: 'b' } },
      matchConditions: [{ name: 'own' }],
    });
    expect((await command('status')).stdout).toContain(
      'MATCH a namespaceSelector and an objectSelector and the matchCondition own',
    );
  });

  test('does not guess if it may not read the webhook', async () => {
    api.intercept = ({ url }, response) => url.includes('validating') && response.writeHead(403).end();
    expect(await command('status')).toMatchObject({
      status: 3,
      stdout: expect.stringMatching(/^Not known: this user may not list/),
    });
  });

  test('says what it may not read', async () => {
    api.intercept = ({ url }, response) =>
      /leases|v1\/configmaps|-audit|endpointslices/.test(url) && response.writeHead(403).end();
    const { status, stdout } = await command('status');
    expect(status).toBe(0);
    expect(stdout).toMatch(/Break-glass: not known.*may not read namespace policies, break-glass, the last audit/s);
  });
});
