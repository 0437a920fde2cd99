import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, describe, expect, test } from 'vitest';
import { issueCertificate } from '../../../src/tls/issue.ts';
import { ACCEPT, scoped } from '../../support/judge.ts';
import { policyConfigMap, pullSecret } from '../../support/kube-api.ts';
import { scratchFile, until } from '../../support/process.ts';
import { listen } from '../../support/registry.ts';
import { deployment, sample } from '../../support/webhook.ts';
import { Cluster } from '../support/cluster/cluster.ts';
import { NODE_IP, REGISTRY_NAME } from '../support/cluster/network.ts';
import { NS, Release } from '../support/cluster/release.ts';
import { chart } from '../support/deploy.ts';
import { gnupgKey } from '../support/gnupg.ts';
import { cosignKey } from '../support/real-cosign.ts';
import { RealRegistry } from '../support/real-registry.ts';

const cluster = await Cluster.start('helm');
const { registry } = cluster;
const locked = await RealRegistry.distribution({ name: REGISTRY_NAME, address: NODE_IP, tls: registry.tls });
const [release, ci, gpg] = [await Release.prepare(cluster), await cosignKey(), await gnupgKey()];
afterAll(() => Promise.all([gpg.stop(), locked.stop(), cluster.stop()]));

const [signed, unsigned] = [await ci.sign(await registry.push()), await registry.push()];
const setFile = (key, content) => ['--set-file', `${key}=${scratchFile('value', content)}`];
const setFiles = (files) =>
  Object.entries(files).flatMap(([name, content]) => setFile(`files.${name.replaceAll('.', '\\.')}`, content));
const upgrade = (...args) => release.upgrade({}, ...args);
const changingPolicy = (change) => release.changingPolicy(change);
const caBundles = async () => (await release.webhooks()).map(({ clientConfig }) => clientConfig.caBundle);
const ownRequests = () =>
  cluster.auditEvents().filter(({ user }) => user.username === 'system:serviceaccount:countersign:countersign');
const imageOf = async (name, field = 'containers') =>
  (await cluster.get(`pod/${name}`, '-n', 'shop')).spec[field].at(-1).image;

test('a default install meets the restricted level, blocks nothing, and audits everything', async () => {
  await cluster.addNamespace('countersign', { 'pod-security.kubernetes.io/enforce': 'restricted' });
  for (const namespace of ['shop', 'strict', 'loose']) await cluster.addNamespace(namespace);
  expect(await release.install({})).toContain('Nothing is blocked');
  expect(await cluster.trial('shop', unsigned)).toBe('admitted');
  expect(
    cluster.auditEvents().findLast(({ objectRef }) => objectRef?.resource === 'pods').annotations[
      'images.countersign.dev/audit'
    ],
  ).toContain('rejected');
  expect(await release.test()).toMatch(/Phase: +Succeeded/);
});

test('an upgrade keeps the caBundle, and one value moves from audit to warn to enforce', async () => {
  const patches = () => ownRequests().filter(({ verb }) => verb === 'patch').length;
  const [before, patchesBefore] = [await caBundles(), patches()];
  expect(before).toEqual(Array(6).fill(expect.stringMatching(/^LS0t/)));
  const policy = scoped({
    [registry.host]: { type: 'cosignSigned', keyPath: 'ci.pub' },
    [locked.host]: { type: 'cosignSigned', keyPath: 'ci.pub' },
  });
  const files = { 'stores.yaml': registry.policyFiles['stores.yaml'], 'ci.pub': ci.pem, 'ca.crt': locked.tls.ca };
  await changingPolicy(() =>
    upgrade(...setFile('policy', policy), ...setFiles(files), '--set', 'settings.registryCAs[0].caPath=ca.crt'),
  );
  expect(await caBundles()).toEqual(before);
  expect(await cluster.trial('shop', unsigned)).toBe('admitted');

  await changingPolicy(() => upgrade('--set', 'mode=warn'));
  expect(await cluster.trial('shop', unsigned)).toMatch(/^admitted\nWarning: container .*unsigned/);
  expect(await imageOf((await cluster.run('shop', signed)).name)).toBe(signed.ref);

  await changingPolicy(() => upgrade('--set', 'mode=enforce'));
  expect(await cluster.trial('shop', unsigned)).toMatch(
    /admission webhook "images.countersign.dev" denied the request: container .*unsigned/,
  );
  expect(await cluster.trial('shop', signed)).toBe('admitted');
  expect(patches()).toBe(patchesBefore);
});

describe('pinning', () => {
  test('a Pod is pinned, and a Deployment is judged but untouched', async () => {
    expect(await imageOf((await cluster.run('shop', signed)).name)).toBe(signed.pinned);
    await cluster.apply(deployment('web', signed), '-n', 'shop');
    expect((await cluster.get('deployment/web', '-n', 'shop')).spec.template.spec.containers[0].image).toBe(signed.ref);
    expect(
      (await cluster.try(['set', 'image', 'deployment/web', `c0=${unsigned.ref}`, '-n', 'shop'])).stderr,
    ).toContain('unsigned');
    expect(
      (
        await cluster.try([
          'create',
          'cronjob',
          'nightly',
          '--schedule=@daily',
          `--image=${unsigned.ref}`,
          '-n',
          'shop',
        ])
      ).stderr,
    ).toContain('unsigned');
  });

  test('a debug container and a changed image are judged and pinned', async () => {
    const { name } = await cluster.run('shop', signed);
    const debug = (image) => cluster.try(['debug', name, '-n', 'shop', '--profile=general', `--image=${image.ref}`]);
    expect((await debug(unsigned)).stderr).toMatch(/ephemeral container .*unsigned/);
    expect((await debug(signed)).status).toBe(0);
    expect(await imageOf(name, 'ephemeralContainers')).toEqual(signed.pinned);
    const [next, change] = [
      await ci.sign(await registry.push()),
      (image) => cluster.try(['set', 'image', `pod/${name}`, `${name}=${image.ref}`, '-n', 'shop']),
    ];
    expect((await change(unsigned)).status).toBe(1);
    expect((await change(next)).status).toBe(0);
    expect(await imageOf(name)).toEqual(next.pinned);
  });

  test("another webhook's sidecar is pinned, or else refused", async () => {
    const tls = await issueCertificate(['localhost'], 86_400_000);
    let sidecar = signed.ref;
    const injector = await listen(async (incoming, response) => {
      const {
        request: { uid },
      } = JSON.parse(Buffer.concat(await incoming.toArray()));
      const patch = btoa(
        JSON.stringify([{ op: 'add', path: '/spec/initContainers', value: [{ name: 'sidecar', image: sidecar }] }]),
      );
      response.setHeader('content-type', 'application/json').end(
        JSON.stringify({
          apiVersion: 'admission.k8s.io/v1',
          kind: 'AdmissionReview',
          response: { uid, allowed: true, patchType: 'JSONPatch', patch },
        }),
      );
    }, tls);
    const install = (reinvocationPolicy) =>
      cluster.apply({
        apiVersion: 'admissionregistration.k8s.io/v1',
        kind: 'MutatingWebhookConfiguration',
        metadata: { name: 'later' },
        webhooks: [
          {
            name: 'sidecar.example.com',
            reinvocationPolicy,
            admissionReviewVersions: ['v1'],
            sideEffects: 'None',
            clientConfig: { url: injector.url, caBundle: btoa(tls.ca) },
            rules: [{ apiGroups: [''], apiVersions: ['v1'], operations: ['CREATE'], resources: ['pods'] }],
          },
        ],
      });
    await install('Never');
    await expect
      .poll(async () => imageOf((await cluster.run('shop', signed)).name, 'initContainers').catch(String))
      .toBe(signed.pinned);
    // Called again after Countersign's last turn, it puts the tag back.
    await install('IfNeeded');
    await expect.poll(() => cluster.trial('shop', signed)).toMatch(/init container "sidecar".*not pinned/);
    sidecar = unsigned.ref;
    expect(await cluster.trial('shop', signed)).toMatch(/init container "sidecar".*unsigned/);
    await cluster.kubectl('delete', 'mutatingwebhookconfiguration/later');
    await expect.poll(() => cluster.trial('shop', signed)).toBe('admitted');
    await injector.close();
  });
});

describe('namespace policies', async () => {
  const policyChart = (action, namespace, ...args) =>
    cluster.helm(action, 'team', chart('countersign-policy'), '-n', namespace, ...args);
  const needsGpg = [
    ...setFile('policy', scoped({}, { type: 'signedBy', keyType: 'GPGKeys', keyPath: 'release.gpg' })),
    ...setFiles({ 'release.gpg': await gpg.export() }),
  ];

  test('a namespace tightens, with a binary keyring', async () => {
    await changingPolicy(() => policyChart('install', 'strict', ...needsGpg));
    expect(await cluster.trial('strict', signed)).toMatch(/no GPG signature.*policy "strict\/team"/);
    expect(
      await cluster.trial('strict', await ci.sign(await registry.push('team/twice', '1.0', { signBy: gpg }))),
    ).toBe('admitted');
    expect(await cluster.trial('shop', signed)).toBe('admitted');
  });

  test('and upgrades and uninstalls; a keyring that Helm has mangled is never applied', async () => {
    await expect(policyChart('upgrade', 'strict', '--reuse-values', '--set', 'mode=warn')).rejects.toThrow(
      'release.gpg was damaged',
    );
    await changingPolicy(() => policyChart('upgrade', 'strict', ...needsGpg, '--set', 'mode=warn'));
    expect(await cluster.trial('strict', signed)).toMatch(/^admitted\nWarning/);
    await cluster.helm('uninstall', 'team', '-n', 'strict');
    await expect.poll(() => cluster.trial('strict', signed)).toBe('admitted');
  });

  test('a namespace cannot loosen', async () => {
    await changingPolicy(() =>
      policyChart(
        'install',
        'loose',
        '--set',
        'policy.default[0].type=insecureAcceptAnything,mode=audit,settings.onError=allow',
      ),
    );
    expect(await cluster.trial('loose', unsigned)).toContain('policy "countersign/countersign-policy"');
    await expect(
      policyChart('upgrade', 'loose', '--reuse-values', ...setFiles({ 'registries.conf': '# mine' })),
    ).rejects.toThrow('may not carry');
  });

  test('an invalid policy is refused at apply; one that gets in raises an Event, and the last good version stays', async () => {
    const broken = policyConfigMap('strict', 'edited', { 'policy.json': '{"default": [{"type": "rejet"}]}' });
    await changingPolicy(() => cluster.apply(policyConfigMap('strict', 'edited', { 'policy.json': scoped({}) })));
    expect((await cluster.try(['apply', '-f', '-'], broken)).stderr).toContain(
      'default[0].type: unknown value "rejet"; did you mean "reject"?',
    );

    const aim = (value) =>
      cluster.kubectl(
        'patch',
        'validatingwebhookconfiguration/countersign',
        '--field-manager=helm',
        '--type=json',
        '-p',
        JSON.stringify([{ op: 'replace', path: '/webhooks/1/clientConfig/service/path', value }]),
      );
    await aim('/nowhere');
    await changingPolicy(() => until('the bad edit to get in', () => cluster.apply(broken)));
    await aim('/validate');
    expect(await cluster.trial('strict', signed)).toContain('rejected');
    await expect
      .poll(async () => (await cluster.get('events', '-n', 'strict')).items)
      .toMatchObject([{ reason: 'InvalidPolicy', involvedObject: { name: 'edited' } }]);
    expect(sample((await release.scrapes())[0], 'countersign_policies', { state: 'outdated' })).toBe(1);
    await changingPolicy(() =>
      cluster.apply(policyConfigMap('strict', 'edited', { 'policy.json': scoped({}, ACCEPT) })),
    );
    expect(await cluster.trial('strict', signed)).toBe('admitted');
  });

  test('a cluster policy selects namespaces by label', async () => {
    await changingPolicy(() =>
      cluster.apply(
        policyConfigMap('countersign', 'frozen', {
          'policy.json': scoped({}),
          'countersign.yaml': { namespaceSelector: { matchLabels: { frozen: 'yes' } } },
        }),
      ),
    );
    expect(await cluster.trial('strict', signed)).toBe('admitted');
    await cluster.kubectl('label', 'namespace/strict', 'frozen=yes');
    await expect.poll(() => cluster.trial('strict', signed)).toContain('countersign/frozen');
  });
});

test('an exception lapses with no reload', async () => {
  const exceptions = [
    {
      images: [unsigned.name],
      namespaces: ['shop'],
      until: new Date(Date.now() + 15_000).toISOString(),
      reason: 'migration',
    },
  ];
  await changingPolicy(() => upgrade('--set-json', `settings.exceptions=${JSON.stringify(exceptions)}`));
  expect(await cluster.trial('shop', unsigned)).toBe('admitted');
  expect(await cluster.trial('loose', unsigned)).toEqual(expect.stringContaining('unsigned'));
  await expect.poll(() => cluster.trial('shop', unsigned), { interval: 500 }).toContain('unsigned');
  expect(Date.now()).toBeGreaterThanOrEqual(Date.parse(exceptions[0].until));
});

test("a private image is verified with its own namespace's pull secret, and no other's", async () => {
  const image = await ci.sign(await locked.push());
  const withSecret = `--overrides=${JSON.stringify({ spec: { imagePullSecrets: [{ name: 'pull' }] } })}`;
  await cluster.apply(pullSecret('shop', 'pull', locked.auths));
  await cluster.apply(
    { apiVersion: 'v1', kind: 'ServiceAccount', metadata: { name: 'builder' }, imagePullSecrets: [{ name: 'pull' }] },
    '-n',
    'shop',
  );
  expect(await cluster.trial('shop', image, withSecret)).toBe('admitted');
  expect(await cluster.apply(deployment('private', image, { serviceAccountName: 'builder' }), '-n', 'shop')).toContain(
    'created',
  );
  expect(await cluster.trial('shop', image)).toContain('unauthorized');
  expect(await cluster.trial('loose', image, withSecret)).toContain('unauthorized');
});

test('a dry run has no side effects', async () => {
  const writes = () => ownRequests().filter(({ verb }) => !['get', 'list', 'watch'].includes(verb)).length;
  // The receipts of earlier pods may still be on their way: a replica writes one page a second.
  let before;
  do {
    before = writes();
    await sleep(3000);
  } while (writes() !== before);
  const { name, stdout } = await cluster.run(
    'shop',
    signed,
    '--dry-run=server',
    '-o',
    'jsonpath={.spec.containers[0].image}',
  );
  expect(
    (await cluster.try(['apply', '--dry-run=server', '-f', '-'], policyConfigMap('shop', 'broken', {}))).status,
  ).toBe(1);
  expect(stdout).toEqual(signed.pinned);
  expect((await cluster.try(['get', 'pod', name, '-n', 'shop'])).status).toBe(1);
  expect(writes()).toEqual(before);
});

test('its permissions sufficed, and go no further', async () => {
  expect(ownRequests().filter(({ annotations }) => annotations['authorization.k8s.io/decision'] !== 'allow')).toEqual(
    [],
  );
  const may = async (...args) =>
    (await cluster.try(['auth', 'can-i', '--as=system:serviceaccount:countersign:countersign', ...args])).stdout.trim();
  const asked = [
    ['list', 'secrets', '-A'],
    ['watch', 'secrets', ...NS],
    ['update', 'secrets/other', ...NS],
    ['update', 'configmaps', ...NS],
    ['create', 'pods', '-A'],
    ['patch', 'validatingwebhookconfigurations/other'],
  ];
  for (const args of asked) {
    expect(await may(...args), args.join(' ')).toBe('no');
  }
});

test('it serves on while the API server restarts, and then follows it again', async () => {
  const [{ status }] = await release.replicas();
  const scrape = async () => (await fetch(`http://${status.podIP}:8080/metrics`)).text();
  await cluster.controlPlane.stopApiServer();
  await expect.poll(async () => sample(await scrape(), 'countersign_policy_watch_age_seconds')).toBeGreaterThan(3);
  await cluster.controlPlane.startApiServer();
  await changingPolicy(() => cluster.apply(policyConfigMap('loose', 'after', { 'policy.json': scoped({}) })));
  expect(await cluster.trial('shop', signed)).toBe('admitted');
  expect(await cluster.trial('loose', signed)).toEqual(expect.stringContaining('loose/after'));
});

test('with every replica down, a policy can still be mended', async () => {
  await cluster.kubectl('scale', 'deployment/countersign', '--replicas=0', ...NS);
  await release.replicas(0);
  expect(await cluster.trial('shop', signed)).toContain('failed calling webhook');
  expect(await cluster.apply(policyConfigMap('loose', 'after', { 'policy.json': scoped({}, ACCEPT) }))).toContain(
    'configured',
  );
});
