import { readFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { CosignSigner } from '../support/cosign.ts';
import { mirroredPolicy, pushAs, runDraft } from '../support/drafts.ts';
import { ACCEPT, REJECT, scoped } from '../support/judge.ts';
import { policyConfigMap } from '../support/kube-api.ts';
import { scratch, scratchFile } from '../support/process.ts';
import { Registry } from '../support/registry.ts';

const registry = await Registry.start();
afterAll(registry.close);
const [ci, vendor] = [new CosignSigner(), new CosignSigner()];
const push = (name) => pushAs(registry, name);
const key = ['--key', scratchFile('ci.pub', ci.pem)];
const onTopOf = (files, ...args) => runDraft(['--policy', scratch(mirroredPolicy(registry, files)), ...key, ...args]);

test('its mirrors, mode, bans, scopes, keys and comments stay, and what it refuses gets no exception', async () => {
  const [banned, rejected] = [push('ghcr.io/old/app:1'), push('ghcr.io/old/app:2')];
  const signedButBanned = await ci.sign(push('ghcr.io/team/bad:1'));
  const [good, failing] = [await vendor.sign(push('quay.io/vendor/a:1')), await ci.sign(push('quay.io/vendor/b:1'))];
  const [forbidden, blocked] = [await ci.sign(push('ghcr.io/never/app:1')), 'blocked.example/app:1'];
  const added = await ci.sign(push('ghcr.io/team/web:1'));
  const given = {
    'policy.yaml': `# Reviewed by security.\n${`default: [{ type: reject }]
transports:
  docker:
    quay.io/vendor: [{ type: cosignSigned, keyPath: ci.pub }] # Theirs.
    ghcr.io/never: [{ type: reject }]
    ${rejected.byDigest}: [{ type: reject }]`}`,
    'ci.pub': vendor.pem,
    'countersign.yaml': `mode: warn # For now.\nbans: [{ digest: '${banned.digest}' }, { digest: '${signedButBanned.digest}' }]\nexceptions: []`,
    'registries.conf': `# Ours.\n${mirroredPolicy(registry)['registries.conf']}[[registry]]\nlocation = "blocked.example"\nblocked = true\n`,
  };
  const refused = [banned, banned.pinned, rejected, rejected.pinned, signedButBanned, forbidden, blocked];
  const draft = await onTopOf(given, good, failing, added, ...refused, '-o', 'json');

  expect(draft.scopes).toEqual({
    ...parse(given['policy.yaml']).transports.docker,
    [added.name]: [{ type: 'cosignSigned', keyPath: 'team-ci.pub' }],
  });
  expect(draft.files).toMatchObject({
    'ci.pub': vendor.pem,
    'team-ci.pub': ci.pem,
    'registries.conf': given['registries.conf'],
  });
  expect(draft.files['policy.yaml']).toMatch(/# Reviewed by security.[^]*# Theirs./);
  expect(draft.files['countersign.yaml']).toMatch(/^mode: warn # For now.\nbans:/);
  expect(draft.exceptions).toMatchObject([
    { images: [failing.ref], reason: expect.stringContaining('fails the scope "quay.io/vendor"') },
  ]);
  expect(JSON.parse(draft.stdout).coverage).toMatchObject({ verified: 2, waived: 1, refused: refused.length });
  for (const image of refused) expect(await draft.outcomeOf(image)).toBe('rejected');
});

test("podman's stock policy gets a default that rejects, and its keys come along from wherever they are", async () => {
  const [image, theirs] = [await ci.sign(push('ghcr.io/team/api:1')), await vendor.sign(push('quay.io/vendor/c:1'))];
  const keyPath = scratchFile('RPM-KEY', vendor.pem);
  const policy = scoped({ 'quay.io/vendor': { type: 'cosignSigned', keyPath } }, ACCEPT);
  const draft = await onTopOf({ 'policy.yaml': undefined, 'policy.json': policy }, image, theirs);
  expect(draft.stderr).toContain("the draft's default rejects");
  expect(draft.files['RPM-KEY']).toBe(vendor.pem);
  expect(await draft.outcomeOf(image)).toBe('verified');
  expect(await draft.outcomeOf(theirs)).toBe('verified');
  expect(await draft.outcomeOf('ghcr.io/anyone/app:1')).toBe('rejected');
});

test('a default that demands a signature stays, and no new scope takes over an image that meets it', async () => {
  const [a, b] = [await ci.sign(push('ghcr.io/mixed/a:1')), await ci.sign(push('ghcr.io/mixed/b:1'))];
  const passing = await vendor.sign(push('ghcr.io/mixed/c:1'));
  const draft = await onTopOf({ 'policy.yaml': { default: [vendor.requirement()] } }, a, b, passing);
  expect(Object.keys(draft.scopes)).toEqual([a.name, b.name]);
  for (const image of [a, b, passing]) expect(await draft.outcomeOf(image)).toBe('verified');
});

test('anchors and merge keys keep their meaning, and a scope under atomic is not hidden', async () => {
  const images = [await ci.sign(push('ghcr.io/yaml/a:1')), await ci.sign(push('ghcr.io/yaml/b:1'))];
  const text = `default: &any [{ type: insecureAcceptAnything }]
transports:
  # CONFIRM these.
  <<: { docker: { quay.io/open: *any } }
  atomic: { ghcr.io/yaml/never: [{ type: reject }], 'ghcr.io/yaml/b:old': [{ type: reject }] }`;
  const draft = await onTopOf({ 'policy.yaml': text }, ...images);
  expect(draft.scopes['quay.io/open']).toEqual([ACCEPT]);
  expect(draft.files['policy.yaml']).toContain('# CONFIRM these.');
  expect(await draft.outcomeOf(images[0])).toBe('verified');
  expect(await draft.outcomeOf(await ci.sign(push('ghcr.io/yaml/never:1')))).toBe('rejected');
  expect(await draft.outcomeOf(await ci.sign(push('ghcr.io/yaml/b:old')))).toBe('rejected');
});

test('an image that is waived already gets its scope, and no second exception', async () => {
  const [signed, unsigned] = [await ci.sign(push('ghcr.io/late/a:1')), push('ghcr.io/late/b:1')];
  const exceptions = [{ images: ['ghcr.io/late'] }];
  const draft = await onTopOf({ 'countersign.yaml': { exceptions } }, signed, unsigned);
  expect(Object.keys(draft.scopes)).toEqual([signed.name]);
  expect(draft.exceptions).toEqual(exceptions);
  expect(draft.stdout).toMatch(/exceptions can go:\n +ghcr.io\/late\/a:1/);
  expect(draft.files['countersign.yaml']).not.toContain('mode');
});

test('a short name that runtimes read in two ways gets an exception for both, and is told to name its registry', async () => {
  await ci.sign(push('docker.io/library/tool:1'));
  const conf = `${mirroredPolicy(registry)['registries.conf']}[aliases]\ntool = "quay.io/team/tool"\n`;
  const draft = await onTopOf({ 'registries.conf': conf }, 'tool:1');
  expect(draft.exceptions).toMatchObject([
    {
      images: ['docker.io/library/tool:1', 'quay.io/team/tool:1'],
      reason: expect.stringContaining('with its registry'),
    },
  ]);
  expect(await draft.outcomeOf('tool:1')).toBe('waived');
});

test('it adds to one ConfigMap, only for the namespaces that this governs, and refuses several', async () => {
  const [here, there] = [push('ghcr.io/ns/here:1'), push('ghcr.io/ns/there:1')];
  const pod = (namespace, { ref: image }) =>
    JSON.stringify({
      apiVersion: 'v1',
      kind: 'Pod',
      metadata: { namespace, name: 'p' },
      spec: { containers: [{ name: 'c', image }] },
    });
  const files = mirroredPolicy(registry, { 'countersign.yaml': { namespaces: ['shop'] } });
  const configMap = JSON.stringify(policyConfigMap('countersign', 'main', files));
  const input = [pod('shop', here), pod('lab', there)].join('\n---\n');
  const draft = await runDraft(['--policy', scratchFile('main.yaml', configMap), '-f', '-'], { input });
  expect(draft.exceptions).toMatchObject([{ images: [here.ref], namespaces: ['shop'] }]);
  const two = await runDraft(['--policy', scratchFile('two.yaml', `${configMap}\n---\n${configMap}`), here]);
  expect(two).toMatchObject({ status: 2, stderr: expect.stringContaining('several policies') });
});

test('with --force it adds to a folder in place, where policy.yaml takes the place of policy.json', async () => {
  const image = await ci.sign(push('ghcr.io/in/place:1'));
  const out = scratch(
    mirroredPolicy(registry, {
      'policy.yaml': undefined,
      'policy.json': scoped({ 'a.example': REJECT }),
      notes: 'mine',
    }),
  );
  const draft = await runDraft(['--policy', out, '--force', ...key, image], { out });
  expect(Object.keys(draft.scopes)).toEqual(['a.example', image.name]);
  expect(await draft.outcomeOf(image)).toBe('verified');
  expect(readFileSync(path.join(out, 'notes'), 'utf8')).toBe('mine');
});

test('it warns if the default now rejects in a policy that enforces', async () => {
  const stock = { 'policy.yaml': { default: [ACCEPT] } };
  const image = push('ghcr.io/stock/app:1');
  expect((await onTopOf({ ...stock, 'countersign.yaml': undefined }, image)).stderr).toContain('which is enforce');
  expect((await onTopOf(stock, image)).stderr).not.toContain('which is enforce');
});

test('two keys with one base name get a file each, and the comments stay', async () => {
  const text = `default: [{ type: reject }]
transports:
  docker:
    # Ours.
    ghcr.io/v: [&ours { type: cosignSigned, keyPath: v/cosign.pub }]
    ghcr.io/w: [{ <<: *ours, keyPath: w/cosign.pub }] # Theirs.`;
  const images = [await ci.sign(push('ghcr.io/v/a:1')), await vendor.sign(push('ghcr.io/w/a:1'))];
  const draft = await onTopOf({ 'policy.yaml': text, 'v/cosign.pub': ci.pem, 'w/cosign.pub': vendor.pem }, ...images);
  expect(draft.files['policy.yaml']).toMatch(/# Ours.[^]*# Theirs./);
  for (const image of images) expect(await draft.outcomeOf(image)).toBe('verified');
});

test('in place, nothing is copied or hidden, so a key can still be rotated where it is', async () => {
  const { 'stores.yaml': stores } = mirroredPolicy(registry);
  const out = scratch(
    mirroredPolicy(registry, {
      'policy.yaml': scoped({ 'quay.io/kept': { type: 'cosignSigned', keyPath: 'keys/ci.pub' } }),
      'keys/ci.pub': vendor.pem,
      'in-ci.pub': 'not for the draft',
      'stores.yaml': undefined,
      'registries.d/default.yaml': stores,
      'registries.conf.d/10-more.conf': '[[registry]]\nlocation = "blocked.example"\nblocked = true\n',
    }),
  );
  const [added, kept] = [await ci.sign(push('ghcr.io/in/keys:1')), await vendor.sign(push('quay.io/kept/a:1'))];
  const draft = await runDraft(['--policy', out, '--force', ...key, added, kept], { out });
  expect(draft).toMatchObject({ status: 0, stderr: '' });
  expect(draft.files).toEqual({
    'policy.yaml': expect.any(String),
    'countersign.yaml': 'mode: audit\n',
    'registries.conf': mirroredPolicy(registry)['registries.conf'],
    'in-ci.pub': 'not for the draft',
    'in-ci-2.pub': ci.pem,
  });
  for (const image of [added, kept]) expect(await draft.outcomeOf(image)).toBe('verified');
  writeFileSync(path.join(out, 'keys/ci.pub'), new CosignSigner().pem);
  expect(await draft.outcomeOf(kept)).toBe('untrusted-signer');
});

test('a key that was asked for gets its scope in the next draft', async () => {
  const ours = [await ci.sign(push('ghcr.io/re/a:1')), await ci.sign(push('ghcr.io/re/b:1'))];
  const theirs = await vendor.sign(push('ghcr.io/re/vendor:1'));
  const { out } = await onTopOf({}, ...ours, theirs);
  const next = await runDraft(['--policy', out, '--force', '--key', scratchFile('v.pub', vendor.pem), theirs], { out });
  expect(next.scopes[theirs.name]).toEqual([{ type: 'cosignSigned', keyPath: 'v.pub' }]);
});

test('empty documents around a file, and a file of comments alone, do not stop the edit', async () => {
  const [signed, unsigned] = [await ci.sign(push('ghcr.io/dashes/a:1')), push('ghcr.io/dashes/b:1')];
  const policy = '---\n---\ndefault: [{ type: reject }]\n---\n';
  for (const settings of ['# Ours.\nmode: warn\n---\n', '# Ours.\n', '# Ours.\n---\n---\n']) {
    const draft = await onTopOf({ 'policy.yaml': policy, 'countersign.yaml': settings }, signed, unsigned);
    expect(await draft.outcomeOf(signed)).toBe('verified');
    expect(await draft.outcomeOf(unsigned)).toBe('waived');
    expect(draft.files['countersign.yaml']).toContain('# Ours.');
  }
});
