// What an audit says of assurance, signers, exceptions and bans, and of custom workloads.
import { createHash } from 'node:crypto';
import { afterAll, beforeEach, describe, expect, test } from 'vitest';
import { toLease } from '../../src/policy/break-glass.ts';
import { CosignSigner } from '../support/cosign.ts';
import { daysAgo, gpgSigner } from '../support/gpg.ts';
import { ACCEPT, REJECT, scoped } from '../support/judge.ts';
import { FakeKubeApi, policyConfigMap } from '../support/kube-api.ts';
import { NotationSigner } from '../support/notation.ts';
import { certify } from '../support/pki.ts';
import { countersign, scratch, scratchFile } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { runningPod } from '../support/running-pods.ts';
import { ISSUER, Sigstore, SUBJECT } from '../support/sigstore.ts';
import { containers } from '../support/webhook.ts';

const [registry, api] = [await Registry.start(), await FakeKubeApi.start()];
afterAll(() => Promise.all([registry.close(), api.close()]));
const [ci, second, sigstore] = [new CosignSigner(), new CosignSigner(), await Sigstore.create()];
const idOf = ({ keys }) =>
  `sha256:${createHash('sha256')
    .update(keys.publicKey.export({ type: 'spki', format: 'der' }))
    .digest('hex')}`;
const filesOf = (scopes, settings = {}) => ({
  ...registry.policyFiles,
  ...sigstore.files(),
  'policy.json': scopes.default ? scopes : scoped(scopes),
  'countersign.yaml': settings,
});
const install = (scopes, settings, name = 'main') =>
  api.put('configmaps', policyConfigMap('countersign', name, filesOf(scopes, settings)));
const run = (name, image, more) =>
  api.put('pods', runningPod({ namespace: 'shop', name, owner: name, image, ...more }));
const audit = (...flags) => countersign(['audit', '--kubeconfig', api.kubeconfig, ...flags]);
const report = async (...flags) => JSON.parse((await audit('-o', 'json', ...flags)).stdout);
const forbid = (pattern) =>
  (api.intercept = ({ url }, response) => pattern.test(url) && response.writeHead(403).end('{}'));

beforeEach(() => {
  api.objects.clear();
  api.intercept = registry.intercept = undefined;
  install({ [registry.host]: ci.requirement() });
});

test('coverage tells verified, waived, unchecked and refused apart, and lists what is let through', async () => {
  const [signed, open, old, hotfix] = [
    await ci.sign(registry.push()),
    registry.push('open/a'),
    registry.push(),
    registry.push(),
  ];
  const until = daysAgo(-3);
  const exceptions = [
    { images: [open.name], until: '2020-01-01' },
    { images: [old.name], until, reason: 'vendor' },
    { images: ['x.invalid'] },
  ];
  install({ [registry.host]: ci.requirement(), [open.name]: ACCEPT }, { exceptions });
  install({ default: [ACCEPT] }, {}, 'lenient');
  const terms = { image: hotfix.ref, namespace: 'lab', reason: 'CI is down', user: 'ada', durationMs: 3_600_000 };
  api.put('leases', toLease(terms, { namespace: 'countersign', name: 'one' }));
  for (const [name, image] of Object.entries({ signed, open, old, hotfix })) run(name, image);
  run('mixed', signed, { spec: { containers: [{ name: 'app', image: signed.ref }, ...containers(open)] } });
  run('hotfix', hotfix, { namespace: 'lab' });

  const found = await report();
  expect(
    Object.fromEntries(found.workloads.map(({ namespace, name, assurance }) => [`${namespace}/${name}`, assurance])),
  ).toEqual({
    'lab/hotfix': 'waived',
    'shop/hotfix': null,
    'shop/mixed': 'unchecked',
    'shop/old': 'waived',
    'shop/open': 'unchecked',
    'shop/signed': 'verified',
  });
  expect(found.coverage).toMatchObject({
    verified: 1,
    waived: 2,
    unchecked: 2,
    refused: 1,
    namespaces: [{ namespace: 'lab', waived: 1 }, { refused: 1 }],
  });
  expect(found.signers).toMatchObject([
    { id: idOf(ci), workloads: ['shop/Deployment/mixed', 'shop/Deployment/signed'] },
  ]);
  expect(found.exceptions).toMatchObject([
    { kind: 'break-glass', openedBy: 'ada', namespaces: ['lab'], workloads: 1 },
    { policy: 'countersign/main', until: until.toISOString(), reason: 'vendor', workloads: 1 },
    { until: null, workloads: 0 },
  ]);
  expect((await report('-n', 'shop')).exceptions).toHaveLength(2);
  expect((await report('--break-glass', '0s')).coverage.refused).toBe(2);
  const { stdout } = await audit();
  expect(stdout).toMatch(
    /^Enforcing, and some workloads fail\..*\nCoverage: 1 verified, 2 waived, 2 unchecked, 1 refused\./,
  );
  expect(stdout).toContain(`Signers:\n  ${idOf(ci)}\n`);
  expect(stdout).toContain('waives 1 workload; for lab; break-glass by ada: CI is down');
});

test('only a cluster that does not enforce yet, or a candidate, is told whether it is ready', async () => {
  run('web', await ci.sign(registry.push()));
  expect((await audit()).stdout).toMatch(/^Enforcing, and every workload passes/);
  expect((await audit('--policy', scratch(filesOf({ default: [ACCEPT] })))).stdout).toMatch(/^Ready to enforce/);
  install({ [registry.host]: second.requirement() }, { mode: 'audit' }, 'trial');
  expect((await audit()).stdout.replaceAll('\n', ' ')).toContain('(1 only by a policy that does not enforce yet)');
  install({ [registry.host]: ci.requirement() }, { namespaces: ['bank'] });
  expect((await audit('-n', 'shop')).stdout).toMatch(/^Not ready to enforce/);
});

describe('a signer has one ID', () => {
  const signersOf = async (image, requirement) => {
    const policy = scratch(filesOf({ [registry.host]: requirement }));
    const [{ signers, assurance }] = JSON.parse(
      (await countersign(['verify', '--policy', policy, '-o', 'json', image.ref])).stdout,
    ).images;
    expect(assurance).toBe('verified');
    return signers;
  };

  test('as a key, with no time', async () => {
    expect(await signersOf(await ci.sign(registry.push()), ci.requirement())).toEqual([
      { id: idOf(ci), name: 'key in keyData' },
    ]);
  });

  test('as a GPG key, whichever subkey signed', async () => {
    const release = await gpgSigner({ subkeys: [{ sign: true }] });
    expect(await signersOf(await release.sign(registry.push()), release.requirement())).toMatchObject([
      { id: release.fingerprint },
    ]);
  });

  test('as a keyless identity, with its verified time', async () => {
    const at = new Date(Math.ceil(Date.now() / 1000) * 1000);
    const keyless = await sigstore.keyless({ at });
    expect(await signersOf(await keyless.sign(registry.push()), keyless.requirement())).toMatchObject([
      { id: `${ISSUER} ${SUBJECT}`, signedAt: at.toISOString() },
    ]);
  });

  test("as a certificate of one's own CA, and of Notation", async () => {
    const root = await certify({ ca: true });
    const leaf = await certify({ issuer: root, names: ['ci@example.com'], usages: ['codeSigning'] });
    const own = sigstore.signer({
      ...leaf,
      signerFields: { pki: { caRootsData: root.pem, subjectEmail: 'ci@example.com' } },
    });
    expect(await signersOf(await own.sign(registry.push()), own.requirement())).toMatchObject([
      { id: `${root.certificate.subject} ci@example.com` },
    ]);
    const notation = await NotationSigner.create();
    const { issuer, subject } = notation.chain[0].certificate;
    expect(await signersOf(await notation.sign(registry.push()), notation.requirement())).toMatchObject([
      { id: `${issuer} ${subject}`.replaceAll('\n', ', ') },
    ]);
  });
});

describe('every signer', () => {
  const either = { type: 'anyOf', of: [ci.requirement(), second.requirement()] };
  const namesUnder = async (signer) => (await report('--signed-by', signer)).workloads.map(({ name }) => name);

  test.each([
    ['one requirement', { type: 'cosignSigned', keyDatas: [ci.pem, second.pem] }],
    ['anyOf', either],
  ])('of %s is listed, also one that signed only the platforms or in a slow store', async (_, requirement) => {
    install({ [registry.host]: requirement });
    run('both', await second.bundle(await ci.sign(registry.push())));
    const index = registry.pushIndex();
    for (const image of index.images) await second.sign(await ci.sign(image));
    run('platforms', index);
    registry.intercept = ({ url }) => url.includes('/referrers/') && new Promise((resume) => setTimeout(resume, 300));
    const ids = [idOf(ci), idOf(second)].sort();
    expect((await report()).workloads.map(({ images }) => images[0].signers.map(({ id }) => id))).toEqual([ids, ids]);
  });

  test('is no condition of the verdict', async () => {
    run('web', await ci.sign(registry.push()));
    registry.intercept = ({ url }) => url.includes('/referrers/');
    expect(await report('--timeout', '3s')).toMatchObject({ allowed: true, signers: [{ id: idOf(ci) }] });
  });

  test('--signed-by takes an ID or a file, and shows only what that signer signed', async () => {
    install({ [registry.host]: either });
    run('both', await second.sign(await ci.sign(registry.push())));
    run('first', await ci.sign(registry.push()));
    run('none', registry.push());
    expect(await namesUnder(idOf(second))).toEqual(['both']);
    expect(await namesUnder(scratchFile('ci.pub', ci.pem))).toEqual(['both', 'first']);
    expect(await audit('--signed-by', idOf(second))).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(/^1 workload uses an image/),
    });
  });

  test('a file finds the images of a key that the policy no longer names, also where it checks nothing', async () => {
    const release = await gpgSigner();
    install({ [registry.host]: ci.requirement(), [`${registry.host}/open`]: ACCEPT });
    run('refused', await second.sign(registry.push()));
    run('unchecked', await second.sign(registry.push('open/b')));
    run('vendor', await release.sign(registry.push('open/c')));
    expect(await namesUnder(scratchFile('old.pub', second.pem))).toEqual(['refused', 'unchecked']);
    expect(await namesUnder(scratchFile('vendor.gpg', release.armored))).toEqual(['vendor']);
    expect((await audit('--signed-by', idOf(second))).stdout.replaceAll('\n', ' ')).toContain(
      'only where a policy names that signer',
    );
  });

  test('a file also finds attestations, signatures kept elsewhere, platforms, and the index around a platform', async () => {
    const elsewhere = ci.requirement({ signatureRepository: `${registry.host}/signatures` });
    install({
      [registry.host]: {
        type: 'anyOf',
        of: [ci.requirement(), elsewhere, ci.requirement({ type: 'attested', predicateType: 'vuln' })],
      },
    });
    run('attested', await second.attest(registry.push()));
    const apart = registry.push();
    await second.sign({ ...apart, path: 'signatures' });
    run('elsewhere', apart);
    const [inner, outer] = [await ci.sign(registry.pushIndex()), await second.sign(registry.pushIndex())];
    await second.sign(inner.images[1]);
    run('platform', inner);
    run('reported-by-platform', outer, { owner: undefined, digest: outer.images[0].digest });
    expect(await namesUnder(scratchFile('old.pub', second.pem))).toEqual([
      'attested',
      'elsewhere',
      'platform',
      'reported-by-platform',
    ]);
  });

  test('a workload under no policy counts as not searched', async () => {
    install({ default: [ACCEPT] }, { namespaces: ['bank'] });
    run('web', await ci.sign(registry.push()));
    expect((await audit('--signed-by', scratchFile('ci.pub', ci.pem))).status).toBe(3);
  });

  test('what a key signed after its cut-off is found, and its signer is not called trusted', async () => {
    const logged = sigstore.signer({});
    install({ [registry.host]: logged.requirement({ signedBefore: '2020-01-01' }) });
    run('forged', await logged.sign(registry.push()));
    const { images, fixes } = await report('--signed-by', idOf(logged));
    expect(images[0]).toMatchObject({ code: 'expired', signers: [], otherSigners: [{ id: idOf(logged) }] });
    expect(fixes[0].commands.join()).not.toContain('cosign sign');
  });

  test('an image that could not be searched is counted, and a mistyped file is bad usage', async () => {
    run('gone', `${registry.host}/team/gone:1`);
    const { status, stdout } = await audit('--signed-by', scratchFile('ci.pub', ci.pem), '-o', 'json');
    expect(status).toBe(3);
    expect(JSON.parse(stdout).signedBy.unsearched).toBe(1);
    for (const signer of ['leaked.pub', scratchFile('notes.txt', 'hello')])
      expect((await audit('--signed-by', signer)).status, signer).toBe(2);
  });

  test('a file that holds no key is named with the cause, and not with a place in some policy', async () => {
    const file = scratchFile('cut.pub', '-----BEGIN PUBLIC KEY-----\nAAAA\n-----END PUBLIC KEY-----\n');
    const { stderr } = await audit('--signed-by', file);
    expect(stderr).toMatch(/cut\.pub is not a public key, keyring or certificate: \S/);
    expect(stderr).not.toMatch(/policy\.json|keyPath/);
  });
});

describe('a banned build', () => {
  test.each([
    ['by bans', (image) => install({ default: [ACCEPT] }, { bans: [{ digest: image.digest }] }, 'bans')],
    ['by a reject scope', (image) => install(scoped({ [image.byDigest]: REJECT }, ACCEPT), {}, 'bans')],
  ])('%s gets no fix that would sign it or let it through', async (_, ban) => {
    const index = registry.pushIndex();
    run('by-tag', index);
    run('pinned', { ...index, ref: index.pinned });
    for (const banned of [index, index.images[0]]) {
      ban(banned);
      expect((await report()).fixes).toMatchObject([
        { title: `Replace the banned build of ${index.name}`, frees: 2, exceptions: [] },
      ]);
    }
  });

  test('gets no exception either where the policy also rejects its name', async () => {
    const image = registry.push();
    install({ default: [REJECT] }, { bans: [{ digest: image.digest }] });
    run('web', image);
    expect((await report()).fixes).toMatchObject([{ title: expect.stringContaining('banned'), exceptions: [] }]);
  });

  test('is found where it runs under a tag that has moved, or as the platform of a banned index', async () => {
    const [old, index] = [registry.push('open/moved'), registry.pushIndex()];
    registry.push(old.path);
    install({ default: [ACCEPT] }, { bans: [{ digest: old.digest }, { digest: index.digest }] });
    run('moved', old);
    run('platform', index, { digest: index.images[0].digest });
    const running = (await report()).workloads.map(
      ({ images }) => images.find(({ when }) => when.includes('now')).code,
    );
    expect(running).toEqual(['rejected', 'rejected']);
  });

  test('that could not be looked for is said so', async () => {
    install({ default: [ACCEPT] }, { bans: [{ digest: registry.push().digest }] });
    run('gone', `${registry.host}/team/gone:1`);
    expect(await audit()).toMatchObject({
      status: 0,
      stdout: expect.stringContaining('Bans could not be checked for'),
    });
  });
});

describe('custom workloads', () => {
  const metadata = (name, owner) => ({
    namespace: 'shop',
    name,
    ownerReferences: owner && [{ ...owner, controller: true }],
  });
  const template = (image) => ({ spec: { containers: [{ name: 'app', image: image.ref }] } });
  const rows = async (...flags) =>
    (await report(...flags)).workloads.map(({ kind, name, pods, verdict }) => `${kind}/${name} ${pods} ${verdict}`);

  test("a Rollout holds its ReplicaSets' pods, and one with no template is left out", async () => {
    const [signed, unsigned] = [await ci.sign(registry.push()), registry.push()];
    const rollout = { apiVersion: 'argoproj.io/v1alpha1', kind: 'Rollout', name: 'web' };
    api.put('rollouts', { metadata: metadata('web'), spec: { template: template(unsigned) } });
    api.put('rollouts', { metadata: metadata('by-reference'), spec: { workloadRef: {} } });
    api.put('replicasets', { metadata: metadata('web-1', rollout), spec: { replicas: 1, template: template(signed) } });
    const pod = runningPod({ namespace: 'shop', name: 'web-1-a', image: signed });
    api.put('pods', {
      ...pod,
      metadata: metadata('web-1-a', { apiVersion: 'apps/v1', kind: 'ReplicaSet', name: 'web-1' }),
    });
    expect(await rows()).toEqual(['Rollout/web 1 deny']);
    expect((await audit()).status).toBe(1);
  });

  test('a flag adds a kind, and a malformed template neither passes nor stops the audit', async () => {
    api.put('apps', { metadata: metadata('own'), spec: { pod: template(registry.push()) } });
    api.put('clonesets', { metadata: metadata('odd'), spec: { template: { spec: { containers: 'text' } } } });
    expect(await rows()).toEqual(['CloneSet/odd 0 deny']);
    expect(await rows('--custom-workload', 'example.com/v1/App/apps=spec.pod')).toContain('App/own 0 deny');
  });

  test('a kind counts as unread only if the cluster serves it', async () => {
    const answers = [
      [/^\/apis\/argoproj.io\/v1alpha1\?*$/, 200, { resources: [{ name: 'rollouts' }] }],
      [/^\/apis\/keda.sh\/v1alpha1\?*$/, 200, { resources: [{ name: 'scaledobjects' }] }],
      [/rollouts|scaledjobs|clonesets/, 403],
      [/knative/, 404],
      [/deploymentconfigs/, 500],
    ];
    api.intercept = ({ url }, response) => {
      const [, status, body = {}] = answers.find(([pattern]) => pattern.test(url)) ?? [];
      return status && response.writeHead(status).end(JSON.stringify(body));
    };
    expect((await report()).unread).toEqual(['rollouts.argoproj.io', 'deploymentconfigs.apps.openshift.io']);
  });
});

describe('a team', () => {
  const CLUSTER_WIDE = /^\/api\/v1\/(?!namespaces\/)|^\/apis\/[^/]+\/[^/]+\/(?!namespaces\/)/;

  test('audits its namespace with no cluster-wide right, under its own policy and the selectors', async () => {
    install({ default: [REJECT] }, { namespaceSelector: { matchLabels: { stage: 'prod' } } }, 'prod');
    api.put('namespaces', { metadata: { name: 'shop', labels: { stage: 'dev' } } });
    api.put('configmaps', policyConfigMap('shop', 'own', { 'policy.json': scoped({}, second.requirement()) }));
    run('web', await ci.sign(registry.push()));
    forbid(CLUSTER_WIDE);
    const { stderr, stdout } = await audit('-n', 'shop', '-o', 'json');
    expect(stderr).not.toContain('cannot read');
    expect(JSON.parse(stdout).fixes.flatMap(({ exceptions }) => exceptions.map(({ policy }) => policy))).toEqual([
      'shop/own',
    ]);
  });

  test('is told which Role it lacks, and what it could not read', async () => {
    install({ default: [ACCEPT] }, { namespaceSelector: { matchLabels: { stage: 'prod' } } });
    run('web', registry.push());
    forbid(/countersign\/configmaps/);
    expect(await audit('-n', 'shop')).toMatchObject({
      status: 3,
      stderr: expect.stringContaining('countersign-policy-reader'),
    });
    forbid(/leases|namespaces(\/shop)?(\?|$)/);
    expect((await audit('-n', 'shop')).stderr).toMatch(/cannot read the labels of shop.*open break-glass is left out/s);
  });
});
