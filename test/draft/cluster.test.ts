// One cluster with every kind of image, drafted once.
import path from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { attachBesideImage, PROVENANCE } from '../support/docker-attestations.ts';
import { mirroredPolicy, pushAs, runDraft } from '../support/drafts.ts';
import { DAY, gpgSigner } from '../support/gpg.ts';
import { FakeKubeApi, pullSecret } from '../support/kube-api.ts';
import { NotationSigner } from '../support/notation.ts';
import { certify } from '../support/pki.ts';
import { countersign, freePort, scratch } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { runningPod } from '../support/running-pods.ts';
import { githubRun, Sigstore } from '../support/sigstore.ts';

const [registry, api, sigstore] = [await Registry.start(), await FakeKubeApi.start(), await Sigstore.create()];
const locked = await Registry.start({ auth: 'bearer', users: { shop: 'hunter2' } });
afterAll(() => Promise.all([registry, api, locked].map((each) => each.close())));
const [ci, stranger, release, notary] = [
  new CosignSigner(),
  new CosignSigner(),
  await gpgSigner(),
  await NotationSigner.create(),
];
const ca = await certify({ ca: true });
const workload = sigstore.signer(
  await certify({ issuer: ca, names: ['spiffe://example.com/ci'], usages: ['codeSigning'] }),
);
const push = (name) => pushAs(registry, name);
const ACME = { repository: 'acme/tool' };
const SHARED = { repository: 'widgets/api', signer: 'actions/builder/.github/workflows/sign.yml@refs/tags/v2.0.0' };
const ARGO = {
  repository: 'argoproj/argo-cd',
  signer: 'argoproj/argo-cd/.github/workflows/image-reuse.yaml@refs/tags/v1.2.3',
};
const down = `localhost:${await freePort()}`;

async function perPlatform() {
  const index = registry.pushIndex();
  for (const image of index.images) await ci.sign(image);
  return index;
}
async function builtByDocker() {
  const platform = push('docker.io/builder/app:1.0');
  const { image, holder } = attachBesideImage(platform);
  await sigstore.signAsRun(holder, { repository: 'builder/app' });
  return { ...image, name: platform.name, ref: platform.ref };
}
const attestedOnly = async (image) =>
  (await sigstore.keyless(githubRun({ repository: 'proven/app' }))).bundle(image, {
    predicateType: PROVENANCE,
    log: false,
    stamp: true,
  });

const verified = {
  web: await ci.sign(push('registry.example.com/team/web:1.0')),
  worker: await ci.bundle(push('registry.example.com/team/jobs/worker:1.0')),
  private: await ci.sign(locked.push('shop/cart')),
  platforms: await perPlatform(),
  gpg: await release.sign(push('registry.example.com/vendor/db:16')),
  notation: await notary.sign(push('quay.io/azure/agent:2')),
  spiffe: await workload.bundle(push('quay.io/mesh/proxy:3'), { log: false }),
  keyless: await sigstore.signAsRun(push('ghcr.io/acme/tool:1.2.3'), ACME, 'sign'),
  shared: await sigstore.signAsRun(push('ghcr.io/widgets/api:1.2.3'), SHARED),
  argo: await sigstore.signAsRun(push('quay.io/argoproj/argocd:v1.2.3'), ARGO),
  attested: await attestedOnly(push('ghcr.io/proven/app:1.0')),
  docker: await builtByDocker(),
};
const left = {
  unsigned: push('registry.example.com/team/legacy:0.9'),
  official: { ...push('docker.io/library/redis:7.4'), ref: 'redis:7.4' },
  keyed: await stranger.sign(push('ghcr.io/other/thing:5')),
  preview: await sigstore.signAsRun(push('ghcr.io/acme/preview:pr-7'), {
    ...ACME,
    ref: 'refs/pull/7/merge',
    trigger: 'pull_request',
  }),
  forged: await sigstore.signAsRun(push('ghcr.io/kedacore/keda:2.17.0'), { repository: 'mallory/keda' }),
  unreachable: `${down}/team/app:1.0`,
};
for (const [name, image] of Object.entries({ ...verified, ...left })) {
  const spec = name === 'private' ? { imagePullSecrets: [{ name: 'login' }] } : {};
  api.put('pods', runningPod({ namespace: 'shop', name, owner: name, image, spec }));
}
api.put('pods', runningPod({ namespace: 'data', name: 'cache', image: left.official }));
api.put('pods', runningPod({ namespace: 'kube-system', name: 'dns', image: push('registry.k8s.io/coredns:1') }));
api.put('secrets', pullSecret('shop', 'login', { [locked.host]: { username: 'shop', password: 'hunter2' } }));

const base = mirroredPolicy(registry);
base['registries.conf'] +=
  `${locked.policyFiles['registries.conf']}[[registry]]\nlocation = "${down}"\ninsecure = true\n`;
const keys = scratch({
  'cosign.pub': ci.pem,
  'vendor.asc': release.armored,
  'azure.crt': notary.chain.at(-1).pem,
  'mesh ca': ca.pem,
  'spare.pub': new CosignSigner().pem,
  ...sigstore.files(),
});
const flags = (names) => [
  ...['--kubeconfig', api.kubeconfig, '--policy', scratch(base), '--trusted-root', path.join(keys, 'root.json')],
  ...names.flatMap((name) => ['--key', path.join(keys, name)]),
];
const KEYS = ['cosign.pub', 'vendor.asc', 'azure.crt', 'mesh ca', 'spare.pub'];
const draft = await runDraft(flags(KEYS));

test('it has few scopes, none for a whole host, and keys under telling names', () => {
  expect(draft.status, draft.stderr).toBe(0);
  expect(Object.keys(draft.scopes).sort()).toEqual(
    [
      'registry.example.com/team',
      ...Object.values(verified)
        .slice(2)
        .map(({ name }) => name),
    ].sort(),
  );
  expect(draft.scopes['registry.example.com/team']).toEqual([
    { type: 'cosignSigned', keyPath: expect.stringMatching(/^\w+-cosign.pub$/) },
  ]);
  expect(
    Object.keys(draft.files)
      .filter((name) => !(name in base))
      .sort(),
  ).toEqual(
    [
      'azure.crt',
      'mesh-ca.pem',
      'root.json',
      draft.scopes['registry.example.com/team'][0].keyPath,
      'vendor.asc',
    ].sort(),
  );
  expect(draft.stderr).toMatch(/no new scope needed .*spare.pub/);
});

test('the comment on each scope says where its trust came from', () => {
  const commentOn = (scope) => new RegExp(`((?: *#.*\\n)+) *${scope}:`).exec(draft.files['policy.yaml'])?.[1];
  for (const scope of Object.keys(draft.scopes)) expect(commentOn(scope), scope).toBeDefined();
  expect(commentOn('registry.example.com/team')).toMatch(
    /under your key \w+-cosign.pub: team\/jobs\/worker:1.0, team\/web:1.0/,
  );
  expect(commentOn(verified.argo.name)).toMatch(/catalogue's entry argo-cd .*2026-12/);
  expect(commentOn(verified.shared.name)).toMatch(/CONFIRM[^]*actions\/builder[^]*widgets\/api/);
});

test('the audit admits all that runs, and counts as the draft did', async () => {
  const { status, stdout } = await countersign([
    'audit',
    '--kubeconfig',
    api.kubeconfig,
    '--policy',
    draft.out,
    '-o',
    'json',
  ]);
  expect(JSON.parse(stdout).coverage).toMatchObject({ verified: 12, waived: 7, unchecked: 0, refused: 0 });
  expect(status).toBe(0);
  expect(draft.stdout).toContain('12 of 19 workloads are now verified; 7 waived.');
  expect(await countersign(['policy', 'check', '--strict', draft.out])).toMatchObject({ status: 0, stderr: '' });
});

test('the next release by the same signer passes', async () => {
  const next = { ref: 'refs/tags/v2.0.0-rc.1' };
  for (const image of [
    await ci.sign(push('registry.example.com/team/new:2.0')),
    await release.sign(push('registry.example.com/vendor/db:17')),
    await notary.sign(push('quay.io/azure/agent:3')),
    await sigstore.signAsRun(push('ghcr.io/acme/tool:2.0.0'), { ...ACME, ...next }),
    await sigstore.signAsRun(push('ghcr.io/widgets/api:2.0.0'), {
      ...SHARED,
      ...next,
      signer: SHARED.signer.replace('v2.0.0', 'v3.1.0'),
    }),
    await sigstore.signAsRun(push('quay.io/argoproj/argocd:v2.0.0'), {
      ...ARGO,
      ...next,
      signer: ARGO.signer.replace('v1.2.3', 'v2.0.0'),
    }),
  ])
    expect(await draft.outcomeOf(image, 'shop'), image.ref).toBe('verified');
});

test("an unsigned build, a pull request's, another caller's and a neighbour's do not", async () => {
  const outcomeOf = async (name, run) =>
    draft.outcomeOf(run ? await sigstore.signAsRun(push(name), run) : push(name), 'shop');
  const pullRequest = { ref: 'refs/pull/9/merge', trigger: 'pull_request' };
  expect(await outcomeOf('ghcr.io/acme/tool:3')).toBe('unsigned');
  expect(await outcomeOf('ghcr.io/acme/tool:4', { ...ACME, ...pullRequest })).toBe('untrusted-signer');
  expect(await outcomeOf('ghcr.io/widgets/api:4', { ...SHARED, ...pullRequest })).toBe('untrusted-signer');
  expect(await outcomeOf('ghcr.io/widgets/api:5', { ...SHARED, repository: 'mallory/api' })).toBe('untrusted-signer');
  expect(await outcomeOf('quay.io/argoproj/argocd:5', { ...ARGO, repository: 'mallory/argo-cd' })).toBe(
    'untrusted-signer',
  );
  expect(await outcomeOf('ghcr.io/acme-corp/tool:1', ACME)).toBe('rejected');
  expect(await outcomeOf('ghcr.io/acme/tools:1', ACME)).toBe('rejected');
  expect(await draft.outcomeOf(await ci.sign(push('registry.example.com/neighbour/web:1')), 'shop')).toBe('rejected');
});

test('what is left has a dated exception with its reason, for that tag in those namespaces alone', async () => {
  const until = new Date(Date.now() + 30 * DAY).toISOString().slice(0, 10);
  const entry = (image, reason, namespaces = ['shop']) => ({
    images: [image],
    namespaces,
    until,
    reason: expect.stringMatching(reason),
  });
  expect(draft.exceptions).toEqual([
    entry(left.forged.ref, /WARNING.*KEDA/),
    entry(left.unreachable, /could not be checked \(unreachable\)/),
    entry(left.preview.ref, /pull request/),
    entry(left.unsigned.ref, /^no signature was found$/),
    entry('docker.io/library/redis:7.4', /Docker official images.* does not sign/, ['data', 'shop']),
    entry(left.keyed.ref, /the cosign key/),
  ]);
  expect(await draft.outcomeOf(left.unsigned, 'shop')).toBe('waived');
  expect(await draft.outcomeOf(left.unsigned, 'data')).toBe('unsigned');
  expect(await draft.outcomeOf(push('registry.example.com/team/legacy:1.0'), 'shop')).toBe('unsigned');
});

test('it ends with what to confirm, which keys to ask for, what is unsigned, and what may be forged', () => {
  const section = (heading) => new RegExp(`^${heading}[^]*?(?:\\n\\n|$(?!\\n))`, 'm').exec(draft.stdout)[0];
  expect(section('Identities to confirm')).toMatch(/ghcr.io\/acme\/tool:[^]*ghcr.io\/widgets\/api:/);
  expect(section('Identities to confirm')).not.toContain('argoproj');
  expect(section('Keys to ask for')).toContain(left.keyed.ref);
  expect(section('Unsigned')).toContain(left.unsigned.ref);
  expect(section('Not checked')).toContain(left.unreachable);
  expect(section('WARNING')).toMatch(/keda:2.17.0[^]*mallory/);
  expect(draft.stderr).toMatch(/warning: ghcr.io\/kedacore\/keda:2.17.0: .*may not be theirs/);
  expect(draft.files['policy.yaml']).not.toMatch(/mallory|keda/);
  expect(JSON.stringify(draft)).not.toContain('hunter2');
});

test('the same input gives the same files, in whichever order it comes', async () => {
  const pods = [...api.all('pods')];
  api.objects.set('pods', new Map(pods.toReversed()));
  expect((await runDraft(flags(KEYS.toReversed()))).files).toEqual(draft.files);
});

test('drafting again on top of the draft changes nothing', async () => {
  const again = await runDraft(['--kubeconfig', api.kubeconfig, '--policy', draft.out, '-o', 'json']);
  expect(again.files).toEqual(draft.files);
  expect(JSON.parse(again.stdout)).toMatchObject({ scopes: [], coverage: { verified: 12, waived: 7 } });
});
