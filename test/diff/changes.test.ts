// Each field that can admit more does so alone, and its opposite does not.
import { describe, expect, test } from 'vitest';
import { diffPolicies } from '../../src/diff/diff.ts';
import { jsonSchema } from '../../src/policy/schema/json-schema.ts';
import { FULCIO_EXTENSIONS } from '../../src/signature/x509/fulcio-extensions.ts';
import { CosignSigner } from '../support/cosign.ts';
import { gpgSigner } from '../support/gpg.ts';
import { ACCEPT, compile, REJECT, scoped } from '../support/judge.ts';
import { certify } from '../support/pki.ts';
import { Sigstore } from '../support/sigstore.ts';

const [a, b, c] = [new CosignSigner(), new CosignSigner(), new CosignSigner()];
const [A, B, C] = [a, b, c].map((signer) => signer.requirement());
const [gpg, otherGpg] = [await gpgSigner(), await gpgSigner()];
const [ca, otherCa] = [await certify({ ca: true }), await certify({ ca: true })];
const [root, otherRoot] = [(await Sigstore.create()).root, (await Sigstore.create()).root];
const DIGEST = `sha256:${'ab'.repeat(32)}`;
const HOST = 'registry.example';

/** A side is one policy's files, or a map of names to those. */
async function load(side) {
  const policies = 'policy.json' in side ? { main: side } : side;
  const files = { 'root.json': root, 'other-root.json': otherRoot };
  const loaded = await Promise.all(
    Object.entries(policies).map(([name, { onlyNamespace, ...own }]) =>
      compile({ ...files, ...own }, { name, onlyNamespace }),
    ),
  );
  expect(loaded.map(({ problem }) => problem).filter(Boolean)).toEqual([]);
  return loaded;
}

const diff = async (before, after) => diffPolicies(await load(before), await load(after));
const effects = async (before, after) => [...new Set((await diff(before, after)).changes.map(({ effect }) => effect))];
const needing = (requirements) => ({ 'policy.json': scoped({ [HOST]: requirements }) });
const withScopes = (scopes, fallback?) => ({ 'policy.json': scoped(scopes, fallback) });
const withSettings = (settings, base = needing(A)) => ({ ...base, 'countersign.yaml': settings });
const withConf = (conf) => ({ ...needing(A), 'registries.conf': conf });

const keyless = (more, fields?) => ({
  type: 'cosignSigned',
  keyless: { issuer: 'https://i.example', ...more },
  ...fields,
});
const pki = (more) => ({ type: 'cosignSigned', pki: { caRootsData: ca.pem, subjectEmail: 'ci@example.com', ...more } });
const attested = (more?) => a.requirement({ type: 'attested', predicateType: 'vuln', ...more });
const podman = (more?) => a.requirement({ type: 'sigstoreSigned', ...more });
const notation = (more?) => ({ type: 'notationSigned', caRootsData: ca.pem, subjects: ['C=US, ST=WA, O=Ex'], ...more });
const keys = (...signers) => ({ keyData: undefined, keyDatas: signers.map(({ pem }) => pem) });
const atLeast = (count, ...of) => ({ type: 'atLeast', count, of });
const conditions = (...expressions) => ({ conditions: expressions.map((expression) => ({ expression })) });

describe.each([
  ['a signature', A, ACCEPT],
  ['reject', REJECT, A],
  ['one key of two', A, a.requirement(keys(a, b))],
  [
    'one keyRef of two',
    { type: 'cosignSigned', keyRef: 'k8s://a/a' },
    { type: 'cosignSigned', keyRefs: ['k8s://a/a', 'k8s://a/b'] },
  ],
  ['a second requirement', [A, B], A],
  ['no choice', A, { type: 'anyOf', of: [A, B] }],
  ['a higher count', atLeast(2, A, B, C), atLeast(1, A, B, C)],
  ['a count among fewer', atLeast(2, A, B), atLeast(2, C, B, A)],
  ['requireTlog', a.requirement({ requireTlog: true }), A],
  ['requireTimestamp', a.requirement({ requireTimestamp: true }), A],
  ['an annotation', a.requirement({ annotations: { stage: 'prod' } }), A],
  ['minAge', a.requirement({ minAge: '3d' }), a.requirement({ minAge: '1d' })],
  ['maxAge', a.requirement({ maxAge: '1d' }), a.requirement({ maxAge: '3d' })],
  ['signedAfter', a.requirement({ signedAfter: '2026-02-01' }), a.requirement({ signedAfter: '2026-01-01' })],
  ['signedBefore', a.requirement({ signedBefore: '2026-01-01' }), A],
  ['an exact subject', keyless({ subject: 'ci@example.com' }), keyless({ subjectRegExp: '.+@example\\.com' })],
  ['a pattern', keyless({ subjectRegExp: 'ci@.+' }), keyless({ subjectRegExp: '.*' })],
  ['an extension', keyless({ subject: 's', extensions: { buildTrigger: 'push' } }), keyless({ subject: 's' })],
  [
    "an extension's pattern",
    keyless({ subject: 's', extensionRegExps: { buildTrigger: 'p.+' } }),
    keyless({ subject: 's' }),
  ],
  ['one CA of two', pki(), pki({ caRootsData: ca.pem + otherCa.pem })],
  ['a subject of a CA', pki(), pki({ subjectEmail: undefined, anySubject: true })],
  ['no intermediate', pki(), pki({ caIntermediatesData: otherCa.pem })],
  ['a host name too', pki({ subjectHostname: 'ci.example' }), pki()],
  ['a condition', attested(conditions('true', 'predicate.ok')), attested(conditions('true'))],
  ['select: all', attested({ select: 'all' }), attested()],
  ['no signed manifests', attested(), attested({ signedManifests: true })],
  ['one GPG key of two', gpg.requirement(), gpg.requirement({ keyData: gpg.armored + otherGpg.armored })],
  ...[{ keyData: gpg.armored + otherGpg.armored }].map((both) => [
    'fingerprints',
    gpg.requirement({ ...both, fingerprints: [gpg.fingerprint] }),
    gpg.requirement(both),
  ]),
  ['the default signedIdentity', gpg.requirement(), gpg.requirement({ signedIdentity: { type: 'matchRepository' } })],
  ['matchExact', podman({ signedIdentity: { type: 'matchExact' } }), podman()],
  ['a Rekor key', podman({ rekorPublicKeyData: b.pem }), podman()],
  ['a Notation subject', notation(), notation({ subjects: undefined, anySubject: true })],
  ['a longer Notation subject', notation({ subjects: ['C=US, ST=WA, O=Ex, CN=ci'] }), notation()],
  ['one Notation root of two', notation(), notation({ caRootsData: ca.pem + otherCa.pem })],
  ['a check for revocation', notation(), notation({ revocation: 'skip' })],
  ['another refused tag', { type: 'tagNotIn', tags: ['a', 'b'] }, { type: 'tagNotIn', tags: ['a'] }],
])('%s', (_, strict, loose) => {
  test('may admit more when it goes, and the words differ', async () => {
    const { mayAdmitMore, changes } = await diff(needing(strict), needing(loose));
    expect(mayAdmitMore).toBe(true);
    expect(changes).toMatchObject([{ effect: 'looser', kind: 'scope', images: [HOST] }]);
    expect(changes[0].before).not.toBe(changes[0].after);
  });
  test('only refuses more when it comes', async () => {
    expect(await effects(needing(loose), needing(strict))).toEqual(['stricter']);
  });
});

const exception = (more) => withSettings({ exceptions: [{ images: [`${HOST}/app`], ...more }] });
const selecting = (...matchExpressions) => withSettings({ namespaceSelector: { matchExpressions } });
const rejecting = withScopes({ [HOST]: A, [`${HOST}/app@${DIGEST}`]: REJECT });

test.each([
  ['a narrower scope that accepts', 'scope', needing(A), withScopes({ [HOST]: A, [`${HOST}/team`]: ACCEPT })],
  [
    'a starred scope over a strict one',
    'scope',
    withScopes({ [`${HOST}/a`]: A }, ACCEPT),
    withScopes({ [`${HOST}/a`]: A, [`${HOST}/a/*`]: ACCEPT }, ACCEPT),
  ],
  ['a tag', 'scope', needing(A), withScopes({ [HOST]: A, [`${HOST}/app:1`]: ACCEPT })],
  ['a digest', 'scope', needing(A), withScopes({ [HOST]: A, [`${HOST}/app@${DIGEST}`]: ACCEPT })],
  ['a host with no dot', 'scope', needing(A), withScopes({ [HOST]: A, 'registry:443/team': ACCEPT })],
  ['a wildcard host', 'scope', needing(A), withScopes({ [HOST]: A, '*.example': ACCEPT })],
  [
    'an atomic scope',
    'scope',
    needing(A),
    {
      'policy.json': { default: [REJECT], transports: { docker: { [HOST]: [A] }, atomic: { 'b.example': [ACCEPT] } } },
    },
  ],
  ['the default', 'scope', needing(A), withScopes({ [HOST]: A }, ACCEPT)],
  ['warn mode', 'mode', needing(A), withSettings({ mode: 'warn' })],
  ['a list of namespaces', 'namespaces', needing(A), withSettings({ namespaces: ['shop'] })],
  [
    'a selector',
    'namespaces',
    selecting({ key: 'tier', operator: 'Exists' }),
    selecting({ key: 'tier', operator: 'In', values: ['prod'] }),
  ],
  ['an exception', 'exception', needing(A), exception({ until: '2090-01-01' })],
  ['a later end', 'exception', exception({ until: '2090-01-01' }), exception({ until: '2090-01-02' })],
  [
    'an exception in more namespaces',
    'exception',
    exception({ namespaces: ['a'] }),
    exception({ namespaces: ['a', 'b'] }),
  ],
  [
    'an exception that names a rejected digest',
    'exception',
    withSettings({ exceptions: [{ images: [HOST] }] }, rejecting),
    withSettings({ exceptions: [{ images: [HOST, `${HOST}/app@${DIGEST}`] }] }, rejecting),
  ],
  ['a lifted ban', 'ban', withSettings({ bans: [{ digest: DIGEST }] }), needing(A)],
  ['a digest that is no longer rejected', 'ban', rejecting, needing(A)],
  ['onError', 'setting', needing(A), withSettings({ onError: 'allow' })],
  ['pinExceptions', 'setting', needing(A), withSettings({ pinExceptions: [{ images: [HOST] }] })],
  ['an unblocked registry', 'registry', withConf(`[[registry]]\nlocation = "${HOST}"\nblocked = true`), needing(A)],
  ['a dropped alias', 'registry', withConf(`[aliases]\napp = "${HOST}/app"`), needing(A)],
  ['a removed ConfigMap', 'policy', { main: needing(A), more: needing(B) }, { main: needing(A) }],
])('%s may admit more, and its opposite only refuses more', async (_, kind, strict, loose) => {
  expect((await diff(strict, loose)).changes[0]).toMatchObject({ effect: 'looser', kind });
  expect(await effects(loose, strict)).toEqual(['stricter']);
});

test.each([
  ['a key', needing(A), needing(B)],
  [
    'a trusted root',
    ...['root.json', 'other-root.json'].map((trustedRootPath) =>
      needing(keyless({ subject: 's' }, { trustedRootPath })),
    ),
  ],
  [
    'an issuer',
    needing(keyless({ subject: 's' })),
    needing(keyless({ subject: 's', issuer: 'https://other.example' })),
  ],
  ['a predicate type', needing(attested()), needing(attested({ predicateType: 'spdx' }))],
  [
    'a signer whose failing attestation counts',
    needing(attested({ select: 'all' })),
    needing(attested({ select: 'all', ...keys(a, b) })),
  ],
  ['a signatureRepository', needing(A), needing(a.requirement({ signatureRepository: 'other.example/signatures' }))],
  ['timestamps for Notation', needing(notation()), needing(notation({ timestampRootsData: otherCa.pem }))],
  ['a mirror', needing(A), withConf(`[[registry]]\nlocation = "${HOST}"\n[[registry.mirror]]\nlocation = "m.example"`)],
  ['plain HTTP', needing(A), withConf(`[[registry]]\nlocation = "${HOST}"\ninsecure = true`)],
  ['a lookaside', needing(A), { ...needing(A), 'stores.yaml': 'default-docker: {lookaside: "https://s.example"}' }],
  ['a CA for TLS', needing(A), withSettings({ registryCAs: [{ caData: ca.pem }] })],
  ['platforms', needing(A), withSettings({ platforms: ['linux/amd64'] })],
])('a change of %s may admit more either way', async (_, one, other) => {
  expect(await effects(one, other)).toEqual(['looser']);
  expect(await effects(other, one)).toEqual(['looser']);
});

test.each([
  ['a key in a file', needing(A), { ...needing({ type: 'cosignSigned', keyPath: 'k.pub' }), 'k.pub': a.pem }],
  ['another order', needing([A, B]), needing({ type: 'allOf', of: [B, A] })],
  ['another spelling', withScopes({ 'docker.io/team': A }), withScopes({ 'INDEX.docker.io/team': A })],
  ['a scope that repeats the one around it', needing(A), withScopes({ [HOST]: A, [`${HOST}/team`]: A })],
  ['two keys for a choice', needing({ type: 'anyOf', of: [A, B] }), needing(a.requirement(keys(a, b)))],
  ['a star for a host', needing(A), withScopes({ [`${HOST}/*`]: A })],
  ['a scope that can never match', needing(A), withScopes({ [HOST]: A, 'https://b.example': ACCEPT })],
  ['a lapsed exception', needing(A), exception({ until: '2001-01-01' })],
  ['a reason', exception({ reason: 'one' }), exception({ reason: 'two' })],
  ['a name', { main: needing(A) }, { renamed: needing(A) }],
  [
    'names as a selector',
    withSettings({ namespaces: ['a'] }),
    selecting({ key: 'kubernetes.io/metadata.name', operator: 'In', values: ['a'] }),
  ],
  [
    'a trusted root laid out anew',
    needing(keyless({ subject: 's' }, { trustedRootPath: 'root.json' })),
    {
      ...needing(keyless({ subject: 's' }, { trustedRootPath: 'root.json' })),
      'root.json': JSON.stringify(root, null, 4),
    },
  ],
])('%s means the same', async (_, one, other) => {
  expect((await diff(one, other)).changes).toEqual([]);
});

test('a policy that only audits is compared all the same, since it will enforce one day', async () => {
  const auditing = (requirement) => withSettings({ mode: 'audit' }, needing(requirement));
  expect(await effects(auditing(A), auditing(ACCEPT))).toEqual(['looser']);
  expect(await effects(withSettings({ mode: 'warn' }), auditing(A))).toEqual(['neither']);
});

test('another policy may take over a scope, a ban or a namespace, but only if it enforces', async () => {
  const bans = [{ digest: DIGEST }];
  const whole = { main: withSettings({ bans }, withScopes({ [HOST]: [A, B], 'b.example': B }, ACCEPT)) };
  const split = (mode) => ({
    main: withScopes({ [HOST]: A }, ACCEPT),
    more: withSettings({ bans, mode }, withScopes({ [HOST]: B, 'b.example': B }, ACCEPT)),
  });
  expect((await diff(whole, split('enforce'))).mayAdmitMore).toBe(false);
  expect((await diff(whole, split('audit'))).mayAdmitMore).toBe(true);
  const inEach = (...names) => Object.fromEntries(names.map((name) => [name, withSettings({ namespaces: [name] })]));
  const both = withSettings({ namespaces: ['shop', 'lab'] });
  expect((await diff(both, inEach('shop', 'lab'))).mayAdmitMore).toBe(false);
  expect((await diff(both, inEach('shop', 'other'))).changes).toContainEqual(
    expect.objectContaining({ effect: 'looser', kind: 'scope', namespaces: 'the namespace lab' }),
  );
});

test('two policies that each pass repo:tag@digest under another name do not add up', async () => {
  const byName = (tagged, other) => withScopes({ [`${HOST}/app`]: other, [`${HOST}/app:1`]: tagged });
  const split = { one: byName(A, B), two: byName(B, A) };
  expect((await diff(byName([A, B], [A, B]), split)).mayAdmitMore).toBe(true);
});

test("a team's policy does not stand in for the cluster's, and loosens when it inherits a mirror", async () => {
  const team = { ...needing(A), onlyNamespace: 'shop' };
  const open = withScopes({}, ACCEPT);
  expect((await diff({ main: withSettings({ namespaces: ['shop'] }), team }, { main: open, team })).mayAdmitMore).toBe(
    true,
  );
  const mirror = { ...open, 'registries.conf': `[[registry]]\nprefix = "${HOST}"\nlocation = "m.example"` };
  expect((await diff({ main: open, team }, { main: open, mirror, team })).changes[0]).toMatchObject({
    effect: 'looser',
    kind: 'registry',
    policy: 'team',
  });
});

test('a ban takes over a rejected digest only where an image that cannot be looked up is refused anyway', async () => {
  const moved = (requirement) =>
    diff(
      withScopes({ [HOST]: requirement, [`${HOST}/app@${DIGEST}`]: REJECT }),
      withSettings({ bans: [{ digest: DIGEST }] }, needing(requirement)),
    );
  expect((await moved(A)).mayAdmitMore).toBe(false);
  expect((await moved(ACCEPT)).mayAdmitMore).toBe(true);
});

test("a policy that comes or goes with a mirror of its own may admit more, since teams' policies inherit it", async () => {
  const mirror = withConf(`[[registry]]\nprefix = "${HOST}"\nlocation = "m.example"`);
  const [one, two] = [{ main: needing(A) }, { main: needing(A), mirror }];
  expect((await diff(one, two)).changes[0]).toMatchObject({ effect: 'looser', after: 'fetched from "m.example"' });
  expect((await diff(two, one)).changes).toContainEqual(
    expect.objectContaining({ effect: 'looser', before: 'fetched from "m.example"' }),
  );
  expect((await diff({ main: mirror }, { main: mirror, more: mirror })).mayAdmitMore).toBe(false);
});

test('scopes with the same change are listed together, and an exception with its namespaces', async () => {
  const three = (requirement) => withScopes({ 'a.example': requirement, 'b.example': requirement, 'c.example': C });
  const after = withSettings({ exceptions: [{ images: ['c.example/app'], namespaces: ['shop', 'lab'] }] }, three(B));
  expect((await diff(three(A), after)).changes).toMatchObject([
    { kind: 'scope', images: ['a.example', 'b.example'], namespaces: 'every namespace' },
    { kind: 'exception', images: ['c.example/app'], namespaces: 'the namespaces lab, shop' },
  ]);
});

// A field that the comparison does not know would change with no word, so a new one must be added there and then here.
test('the comparison knows every field of a policy', () => {
  const known = `
    default transports type of count tags reason message expression baseLayerIdentity
    keyType keyPath keyPaths keyData keyDatas keyRef keyRefs fingerprints
    signedIdentity dockerReference dockerRepository prefix signedPrefix
    fulcio caPath caData oidcIssuer rekorPublicKeyPath rekorPublicKeyPaths rekorPublicKeyData rekorPublicKeyDatas
    pki caRootsPath caRootsData caIntermediatesPath caIntermediatesData subjectEmail subjectHostname subjectURI anySubject
    keyless issuer issuerRegExp subject subjectRegExp extensions extensionRegExps
    trustedRootPath requireTlog requireTimestamp annotations signatureRepository minAge maxAge signedAfter signedBefore
    predicateType conditions select signedManifests
    signingAuthorityRootsPath signingAuthorityRootsData subjects awsSigningProfiles
    timestampRootsPath timestampRootsData verifyTimestamp revocation
    mode namespaces namespaceSelector matchLabels matchExpressions key operator values
    bans digest exceptions images until pinExceptions onError platforms registryCAs host
  `.split(/\s+/);
  const fieldsIn = (schema) =>
    typeof schema === 'object' && schema !== null
      ? [...Object.keys(schema.properties ?? {}), ...Object.values(schema).flatMap(fieldsIn)]
      : [];
  const fields = new Set(fieldsIn([jsonSchema('policy'), jsonSchema('settings')]));
  expect(fields.size).toBeGreaterThan(known.length);
  expect([...fields].filter((name) => !known.includes(name) && !(name in FULCIO_EXTENSIONS))).toEqual([]);
});
