import { afterAll, describe, expect, test, vi } from 'vitest';
import { CosignSigner, newKeyPair, VULN } from '../support/cosign.ts';
import { daysAgo } from '../support/gpg.ts';
import { NotationSigner } from '../support/notation.ts';
import { convertWith, kyverno, kyvernoKeys, pemsOf, secret } from '../support/peers.ts';
import { certify } from '../support/pki.ts';
import { Registry } from '../support/registry.ts';
import { ISSUER, Sigstore, SUBJECT } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
// The mock's authorities are valid from the moment they are made.
vi.setSystemTime(daysAgo(2));
const [sigstore, ownSigstore] = [await Sigstore.create(), await Sigstore.create()];
vi.useRealTimers();
const convert = convertWith(registry, sigstore);
const [ci, qa, ops] = [new CosignSigner(), new CosignSigner(), new CosignSigner()];
const team = `${registry.host}/team/*`;

async function signedBy(...signers) {
  const image = registry.push();
  for (const signer of signers) await signer.sign(image);
  return image;
}
const entry = (entries, more) => ({ imageReferences: [team], attestors: [{ entries: [entries].flat() }], ...more });
const byCi = entry(kyvernoKeys(ci));
const [good, unsigned] = [await signedBy(ci), registry.push()];
const hourAgo = () => new Date(Date.now() - 3_600_000);

describe('images', () => {
  test('those that match must be signed, and all others are admitted', async () => {
    const { outcomes, problems, warnings } = await convert(kyverno(byCi));
    const images = [good, unsigned, await signedBy(qa), registry.push('team/a/b'), registry.push('teams/app')];
    expect(await outcomes(images)).toEqual(['allow', 'unsigned', 'untrusted-signer', 'unsigned', 'allow']);
    expect(problems).toEqual([]);
    expect(warnings).toEqual([]);
  });

  test('every entry that matches must pass, and not only the most specific', async () => {
    const both = await signedBy(ci, qa);
    const narrow = entry(kyvernoKeys(qa), { imageReferences: [`${registry.host}/team/app-*`] });
    const { outcomes } = await convert(kyverno([byCi, narrow]));
    expect(await outcomes([both, good, await signedBy(qa)])).toEqual(['allow', 'untrusted-signer', 'untrusted-signer']);
  });

  test('a skip beats its own entry, and no other', async () => {
    const old = registry.push('team/old-shop');
    const skipping = { ...byCi, skipImageReferences: [`${registry.host}/team/old-*`] };
    expect(await (await convert(kyverno(skipping))).outcomes([old, unsigned])).toEqual(['allow', 'unsigned']);
    expect(await (await convert(kyverno([skipping, byCi]))).outcome(old)).toBe('unsigned');
  });

  test('a skip with no exact scope lets nothing in, unless it is approximated', async () => {
    const images = [registry.push('team/v1'), registry.push('team/v10'), unsigned];
    const policy = kyverno({ ...byCi, skipImageReferences: [`${registry.host}/team/v?:*`] });
    const [exact, near] = [await convert(policy), await convert(policy, { approximate: true })];
    expect(exact.problems).toEqual([expect.stringMatching(/skipImageReferences: .*--approximate/)]);
    expect(await exact.outcomes(images)).toEqual(['unsigned', 'unsigned', 'unsigned']);
    expect(near.problems).toEqual([]);
    expect(near.warnings).toEqual([expect.stringContaining('admits more')]);
    expect(await near.outcomes(images)).toEqual(['allow', 'allow', 'unsigned']);
  });

  test('--approximate never turns a skip into every image', async () => {
    const { problems, outcome } = await convert(kyverno({ ...byCi, skipImageReferences: ['*/pause:*'] }), {
      approximate: true,
    });
    expect(problems).toEqual([expect.stringContaining('no near one')]);
    expect(await outcome(unsigned)).toBe('unsigned');
  });

  test('a pattern for tags misses digests, as in Kyverno, and the user is told', async () => {
    const { outcomes, warnings } = await convert(kyverno({ ...byCi, imageReferences: [`${unsigned.name}:*`] }));
    expect(await outcomes([unsigned, unsigned.byDigest])).toEqual(['unsigned', 'allow']);
    expect(warnings).toEqual([expect.stringContaining('named by its digest')]);
  });

  test.each([
    [{}, 'allow', 0],
    [{ mutateDigest: false }, 'condition-failed', 0],
    [{ mutateDigest: false, verifyDigest: false }, 'allow', 1],
  ])('with %j, a signed tag gives %s', async (switches, byTag, warningCount) => {
    const { outcomes, warnings } = await convert(kyverno({ ...byCi, ...switches }));
    expect(await outcomes([good, good.byDigest])).toEqual([byTag, 'allow']);
    expect(warnings.length).toEqual(warningCount);
  });

  test('an entry with no signer can demand a digest', async () => {
    const { outcomes } = await convert(kyverno({ imageReferences: ['*'], required: false, mutateDigest: false }));
    expect(await outcomes([unsigned, unsigned.byDigest])).toEqual(['condition-failed', 'allow']);
  });
});

describe('keys', () => {
  test.each([
    ['pasted keys with no count', [{ entries: [kyvernoKeys(ci, qa)] }], [false, true, false, true]],
    ['count: 1', [{ count: 1, entries: [kyvernoKeys(ci, qa)] }], [true, true, true, true]],
    ['count: 2', [{ count: 2, entries: [kyvernoKeys(ci, qa), kyvernoKeys(ops)] }], [false, true, true, true]],
    ['two sets', [{ entries: [kyvernoKeys(ci)] }, { entries: [kyvernoKeys(ops)] }], [false, false, false, true]],
    [
      'a nested set',
      [{ entries: [kyvernoKeys(ci), { attestor: { count: 1, entries: [kyvernoKeys(qa, ops)] } }] }],
      [false, true, false, true],
    ],
  ])('%s', async (_, attestors, expected) => {
    const images = await Promise.all([[ci], [ci, qa], [qa, ops], [ci, qa, ops]].map((each) => signedBy(...each)));
    const outcomes = await (await convert(kyverno({ ...byCi, attestors }))).outcomes(images);
    expect(outcomes.map((each) => each === 'allow')).toEqual(expected);
  });

  test('a key needs a log entry by default: in the public log, or else in the one named', async () => {
    const [inPublic, inOwn] = [sigstore, ownSigstore].map((each) => each.signer({ keys: ci.keys }));
    const images = [await signedBy(inPublic), await signedBy(inOwn), good];
    const admitted = async (written) =>
      (await (await convert(kyverno(written))).outcomes(images)).map((each) => each === 'allow');
    expect(await admitted(entry({ keys: { publicKeys: ci.pem } }))).toEqual([true, false, false]);
    expect(await admitted({ image: team, key: ci.pem })).toEqual([true, false, false]);
    const rekor = { url: 'https://rekor.example', pubkey: pemsOf(ownSigstore).tlog };
    expect(await admitted(entry({ keys: { publicKeys: ci.pem, rekor } }))).toEqual([false, true, false]);
  });

  test.each([{ secret: { namespace: 'keys', name: 'ci' } }, { publicKeys: 'k8s://keys/ci' }])(
    '%j is inlined, without the private key beside it',
    async (form) => {
      const policy = kyverno(entry({ keys: { ...form, rekor: { ignoreTlog: true } } }));
      const privateKey = ci.keys.privateKey.export({ type: 'pkcs8', format: 'pem' });
      const given = await convert([policy, secret('keys', 'ci', { 'cosign.pub': ci.pem, 'cosign.key': privateKey })]);
      expect(await given.outcomes([good, unsigned])).toEqual(['allow', 'unsigned']);
      expect(JSON.stringify(given.configMaps)).not.toContain('PRIVATE');
      const missing = await convert([policy, secret('other', 'ci', { 'cosign.pub': ci.pem })]);
      expect(missing.problems).toEqual([expect.stringContaining('"keys/ci" is not in the input')]);
      expect(await missing.outcome(good)).toBe('rejected');
    },
  );

  test('a KMS key is a keyRef, which a namespace policy may not have', async () => {
    const written = entry({ keys: { kms: 'awskms:///alias/release' } });
    const { documents } = await convert(kyverno(written));
    expect(documents[0].transports.docker[team]).toEqual([
      { type: 'cosignSigned', keyRef: 'awskms:///alias/release', requireTlog: true },
    ]);
    const own = await convert(kyverno(written, { namespace: 'shop' }));
    expect(own.problems).toEqual([expect.stringContaining('may not use keyRef')]);
    expect(await own.outcome(good)).toBe('rejected');
  });

  test('a large curve takes its own hash', async () => {
    const large = new CosignSigner({ keys: newKeyPair('P-384'), hash: 'sha384' });
    const { outcome } = await convert(kyverno(entry({ ...kyvernoKeys(large), signatureAlgorithm: 'sha384' })));
    expect(await outcome(await signedBy(large))).toBe('allow');
  });

  test('of a certificate, the key counts', async () => {
    const { keys, pem } = await certify({});
    const { outcomes } = await convert(kyverno(entry({ certificates: { cert: pem, rekor: { ignoreTlog: true } } })));
    expect(await outcomes([await signedBy(new CosignSigner({ keys })), good])).toEqual(['allow', 'untrusted-signer']);
  });

  test("an attestor's annotations replace the entry's", async () => {
    const images = await Promise.all(
      ['prod', 'test'].map((stage) => ci.sign(registry.push(), { annotations: { stage } })),
    );
    const admitted = async (own) => {
      const policy = kyverno(entry({ ...kyvernoKeys(ci), ...own }, { annotations: { stage: 'prod' } }));
      return (await (await convert(policy)).outcomes(images)).map((each) => each === 'allow');
    };
    expect(await admitted({})).toEqual([true, false]);
    expect(await admitted({ annotations: { stage: 'test' } })).toEqual([false, true]);
  });

  test('signatures are read from the repository that is named', async () => {
    const image = registry.push();
    registry.addLayer({ ...image, path: 'signatures' }, 'sig', await ci.legacyLayer(image));
    const { outcomes } = await convert(kyverno({ ...byCi, repository: `${registry.host}/signatures` }));
    expect(await outcomes([image, good])).toEqual(['allow', 'unsigned']);
  });

  test("Notary's certificates are the roots, for any subject", async () => {
    const [ours, theirs] = [await NotationSigner.create(), await NotationSigner.create()];
    const { outcomes } = await convert(
      kyverno(entry({ certificates: { cert: ours.chain[1].pem } }, { type: 'Notary' })),
    );
    expect(await outcomes([await signedBy(ours), await signedBy(theirs)])).toEqual(['allow', 'untrusted-signer']);
  });
});

describe('keyless', async () => {
  const release = await signedBy(await sigstore.keyless());
  const admits = async (keyless, image = release, more = {}) => {
    const { problems, outcome } = await convert(kyverno(entry({ keyless }, more)));
    expect(problems).toEqual([]);
    return (await outcome(image)) === 'allow';
  };

  test.each([
    [{ issuer: ISSUER, subject: SUBJECT }, true],
    [{ issuer: 'https://other.example', subject: SUBJECT }, false],
    [{ subject: 'https://ci.example/team/*@refs/tags/v?.*' }, true],
    [{ subject: 'https://ci.example/team/*@refs/heads/*' }, false],
    [{ subject: 'ci.example/*' }, false],
    [{ issuer: 'https://issuer.*' }, true],
    [{ subjectRegExp: 'team/app' }, true],
    [{ subjectRegExp: '^team/app' }, false],
    [{ subject: 'someone@example.com', subjectRegExp: 'team/app' }, true],
    [{ subject: SUBJECT, additionalExtensions: { githubWorkflowRef: 'refs/tags/v1.2.3' } }, true],
    [{ subject: SUBJECT, additionalExtensions: { '1.3.6.1.4.1.57264.1.6': 'refs/heads/main' } }, false],
  ])('%j admits the release: %s', async (keyless, expected) => {
    expect(await admits(keyless)).toBe(expected);
  });

  test('its own roots and logs take the place of the public ones', async () => {
    const { ca, tlog, ctlog } = pemsOf(ownSigstore);
    const keyless = { subject: SUBJECT, roots: ca, rekor: { pubkey: tlog }, ctlog: { pubkey: ctlog } };
    expect(await admits(keyless, await signedBy(await ownSigstore.keyless()))).toBe(true);
    expect(await admits(keyless)).toBe(false);
  });

  test('an SCT is needed unless it is ignored', async () => {
    const image = await signedBy(await sigstore.keyless({ sct: false }));
    expect(await admits({ subject: SUBJECT }, image)).toBe(false);
    expect(await admits({ subject: SUBJECT, ctlog: { ignoreSCT: true } }, image)).toBe(true);
  });

  test('with the log ignored, a logged time does not save an expired certificate, and a timestamp does', async () => {
    const earlier = await sigstore.keyless({ at: hourAgo() });
    const [logged, stamped] = [
      await signedBy(earlier),
      await earlier.sign(registry.push(), { log: false, stamp: true }),
    ];
    const unlogged = { subject: SUBJECT, rekor: { ignoreTlog: true } };
    expect(await admits({ subject: SUBJECT }, logged)).toBe(true);
    expect(await admits(unlogged, logged)).toBe(false);
    expect(await admits(unlogged, stamped)).toBe(false);
    expect(await admits({ ...unlogged, ctlog: { tsaCertChain: pemsOf(sigstore).tsa } }, stamped)).toBe(true);
  });

  test('a root that is cut from the public one can still date an entry in Rekor v2', async () => {
    const image = await (
      await sigstore.keyless({ at: hourAgo() })
    ).bundle(registry.push(), { kind: 'v2', stamp: true });
    const keyless = { issuer: ISSUER, subject: SUBJECT, ctlog: { ignoreSCT: true } };
    expect(await admits(keyless, image, { type: 'SigstoreBundle' })).toBe(true);
  });

  test('SigstoreBundle takes no wildcard, and always the public root', async () => {
    const image = await (await sigstore.keyless()).bundle(registry.push());
    const asBundle = (more) => admits({ issuer: ISSUER, subject: SUBJECT, ...more }, image, { type: 'SigstoreBundle' });
    expect(await asBundle({ roots: pemsOf(ownSigstore).ca })).toBe(true);
    expect(await asBundle({ subject: '*' })).toBe(false);
  });
});

const attestation = (more) => ({
  imageReferences: [team],
  attestations: [{ type: VULN, attestors: [{ entries: [kyvernoKeys(ci)] }], ...more }],
});
const condition = (key, operator, value) => ({ key: `{{ ${key} }}`, operator, value });
const scanned = (predicate, image = registry.push()) => ci.attest(image, { predicate });

describe('attestations', () => {
  test.each([
    ['result.state', 'Equals', 'clean', { result: { state: 'clean' } }, { result: { state: 'dirty' } }],
    ['version', 'Equals', '1.2.3', { version: '1.2.3' }, {}],
    ['text', 'Equals', "it's \\ é", { text: "it's \\ é" }, { text: 'its' }],
    [
      'ci."scan-runs"[0].ok',
      'Equals',
      true,
      { ci: { 'scan-runs': [{ ok: true }] } },
      { ci: { 'scan-runs': [{ ok: false }] } },
    ],
    ['critical', 'Equals', 0, { critical: 0 }, { critical: 1 }],
    ['critical', 'LessThan', 3, { critical: 2 }, { critical: 3 }],
    ['score', 'GreaterThanOrEquals', 7.5, { score: 7.5 }, { score: 7 }],
    ['state', 'NotEquals', 'dirty', { state: 'clean' }, { state: 'dirty' }],
    ['critical', 'NotEquals', 1, { critical: 0 }, { critical: '1' }],
    ['branch', 'AnyIn', ['main', 'next'], { branch: 'next' }, { branch: 'mine' }],
    ['reviewers', 'AnyIn', ['ana'], { reviewers: ['bo', 'ana'] }, { reviewers: ['bo'] }],
    ['reviewers', 'AllIn', ['ana', 'bo'], { reviewers: ['bo'] }, { reviewers: ['bo', 'cy'] }],
    ['licences', 'AllNotIn', ['closed'], { licences: ['open'] }, { licences: ['open', 'closed'] }],
    ['ref', 'Equals', 'refs/tags/v?.*', { ref: 'refs/tags/v1.0/a' }, { ref: 'refs/tags/v10' }],
    ['size', 'Equals', '1*', { size: '1st' }, { size: '1Gi' }],
    ['version', 'Equals', '1.0', { version: '1.0' }, { version: '1.1' }],
    ['ref', 'AnyIn', ['main', 'v*'], { ref: 'v1' }, { ref: 'dev' }],
    ['ref', 'AllNotIn', '["1.5", "dev*"]', { ref: '1.6' }, { ref: 'dev-1' }],
    ['critical', 'Equals', '0', { critical: 0 }, { critical: 1 }],
    ['level', 'AnyIn', ['1', '2'], { level: 1 }, { level: 3 }],
    ['ref', 'AnyIn', 'main', { ref: 'main' }, { ref: 'dev' }],
    ['at', 'Equals', '?*', { at: '2030-01-31T00:00:00Z' }, { at: '' }],
    ["length(found[?level == 'high'] || `[]`)", 'Equals', 0, { found: null }, { found: [{ level: 'high' }] }],
    ["contains('{{ licence }}', 'GPL')", 'Equals', false, { licence: 'MIT' }, { licence: ['GPL-3.0'] }],
    ['contains(`["a"]`, "$name")', 'Equals', true, { $name: 'a' }, { $name: 'b' }],
    ['critical', 'LessThanOrEquals', '5', { critical: '3' }, { critical: '6' }],
    ['critical', 'LessThan', '3', { critical: 2 }, { critical: 3 }],
    [
      "regex_match('^ci@[0-9a-f]{4}\\.', '{{ by.id }}')",
      'Equals',
      true,
      { by: { id: 'ci@12ab.x' } },
      { by: { id: 'ci@12abx' } },
    ],
    ["regex_match('dirty', state)", 'Equals', false, { state: 'clean' }, { state: 'very dirty' }],
    ["regex_match('dirty', state)", 'NotEquals', true, { state: 'clean' }, {}],
    ["time_since('', '{{ at }}', '')", 'LessThanOrEquals', '72h', { at: daysAgo(2) }, { at: daysAgo(4) }],
    ["time_since('', at, time_now_utc())", 'GreaterThan', 3600, { at: daysAgo(1) }, { at: 'yesterday' }],
    [
      "time_since('', from, until)",
      'LessThan',
      '1h',
      { from: daysAgo(9), until: daysAgo(9) },
      { from: daysAgo(9), until: daysAgo(8) },
    ],
    ['length(parts || `[]`)', 'Equals', 0, {}, { parts: [1] }],
    [
      "parts[?name == 'zlib'].version || 'none'",
      'AllNotIn',
      ['1.2'],
      { parts: [{ version: '1.2' }] },
      { parts: [{ name: 'zlib', version: '1.2' }] },
    ],
    [
      "found[?a.level == 'high' || fixed != `false`] | length(@)",
      'Equals',
      '0',
      { found: [{ fixed: false }] },
      { found: { fixed: false } },
    ],
    ['parts[].licence', 'AllIn', ['open'], { parts: [{ licence: 'open' }, {}] }, { parts: [{ licence: 'closed' }] }],
    ["starts_with(ref, 'v')", 'Equals', true, { ref: 'v1' }, { ref: 'dev' }],
    ["ends_with(ref, 'v')", 'Equals', true, { ref: 'dev' }, { ref: 'v1' }],
    ["contains(tags, 'v1')", 'Equals', true, { tags: ['v1'] }, { tags: ['v10'] }],
    ['licences', 'AnyNotIn', ['closed'], { licences: ['open', 'closed'] }, { licences: ['clo*'] }],
  ])('%s %s %j', async (key, operator, value, passing, failing) => {
    const { problems, outcomes } = await convert(
      kyverno(attestation({ conditions: [{ all: [condition(key, operator, value)] }] })),
    );
    expect(problems).toEqual([]);
    expect(await outcomes([await scanned(passing), await scanned(failing)])).toEqual(['allow', 'condition-failed']);
  });

  test('under any, one condition is enough, but none may read a missing field', async () => {
    const any = [condition('waived', 'Equals', true), condition('critical', 'Equals', 0)];
    const predicates = [{ waived: true, critical: 4 }, { waived: false, critical: 4 }, { critical: 0 }];
    const { outcomes } = await convert(kyverno(attestation({ conditions: [{ any }] })));
    expect(await outcomes(await Promise.all(predicates.map((each) => scanned(each))))).toEqual([
      'allow',
      'condition-failed',
      'condition-failed',
    ]);
  });

  test('under any, a function that fails on its field fails the block too', async () => {
    const any = [condition('waived', 'Equals', true), condition("time_since('', at, '')", 'LessThan', '1h')];
    const { outcomes } = await convert(kyverno(attestation({ conditions: [{ any }] })));
    const images = [await scanned({ waived: true, at: daysAgo(1) }), await scanned({ waived: true, at: 'never' })];
    expect(await outcomes(images)).toEqual(['allow', 'condition-failed']);
  });

  test('every attestation of the type must pass', async () => {
    const { outcome } = await convert(
      kyverno(attestation({ conditions: [{ all: [condition('ok', 'Equals', true)] }] })),
    );
    expect(await outcome(await scanned({ ok: false }, await scanned({ ok: true })))).toBe('condition-failed');
  });

  test('the type must match exactly', async () => {
    const type = 'https://spdx.dev/Document';
    const images = await Promise.all(
      [type, `${type}/v2.3`].map((predicateType) => ci.attest(registry.push(), { predicateType })),
    );
    expect(await (await convert(kyverno(attestation({ type })))).outcomes(images)).toEqual([
      'allow',
      'condition-failed',
    ]);
  });

  test('attestors beside them still demand a signature', async () => {
    const { outcomes } = await convert(kyverno({ ...attestation(), ...byCi }));
    const results = await outcomes([await scanned({}, await signedBy(ci)), await scanned({}), good]);
    expect(results.map((each) => each === 'allow')).toEqual([true, false, false]);
  });

  test("only the first of an attestor's keys counts", async () => {
    const { outcomes } = await convert(kyverno(attestation({ attestors: [{ entries: [kyvernoKeys(ci, qa)] }] })));
    expect(await outcomes([await scanned({}), await qa.attest(registry.push())])).toEqual([
      'allow',
      'untrusted-signer',
    ]);
  });
});

describe('modes and namespaces', () => {
  const inNamespaces = (namespaces, more) => ({ resources: { namespaces, ...more } });

  test.each([
    [{ validationFailureAction: undefined }, {}, 'audit: unsigned'],
    [{ validationFailureAction: 'Audit', emitWarning: true }, {}, 'warn: unsigned'],
    [{ validationFailureAction: 'enforce' }, {}, 'unsigned'],
    [{ validationFailureAction: 'Audit' }, { failureAction: 'Enforce' }, 'unsigned'],
    [{}, { failureAction: 'Audit' }, 'audit: unsigned'],
    [{ admission: false }, {}, 'audit: unsigned'],
  ])('%j with the entry %j gives %s', async (spec, more, expected) => {
    expect(await (await convert(kyverno({ ...byCi, ...more }, { spec }))).outcome(unsigned)).toBe(expected);
  });

  test('one entry that enforces does so for its rule', async () => {
    const other = { ...byCi, imageReferences: ['other.example/*'], failureAction: 'Enforce' };
    expect(await (await convert(kyverno([{ ...byCi, failureAction: 'Audit' }, other]))).outcome(unsigned)).toBe(
      'unsigned',
    );
  });

  test('the first override that names a namespace sets its mode', async () => {
    const validationFailureActionOverrides = [
      { action: 'Audit', namespaces: ['lab'] },
      { action: 'Enforce', namespaces: ['lab', 'shop'] },
    ];
    const spec = { validationFailureAction: 'Audit', validationFailureActionOverrides };
    const { byNamespace } = await convert(kyverno(byCi, { spec }));
    expect(await byNamespace(unsigned, ['lab', 'shop', 'blog'])).toEqual([
      'audit: unsigned',
      'unsigned',
      'audit: unsigned',
    ]);
  });

  test.each([
    ['match', { match: { any: [inNamespaces(['shop']), inNamespaces(['lab'])] } }, ['shop', 'lab'], 0],
    ['match.all', { match: { all: [inNamespaces(['shop', 'lab']), inNamespaces(['lab', 'blog'])] } }, ['lab'], 0],
    ['the old match', { match: inNamespaces(['blog'], { kinds: ['Pod'] }) }, ['blog'], 0],
    ['exclude', { exclude: { any: [inNamespaces(['lab']), inNamespaces(['blog'])] } }, ['shop'], 0],
    ['a wildcard in match', { match: inNamespaces(['sh*']) }, ['shop', 'lab', 'blog'], 1],
    ['a wildcard in exclude', { exclude: inNamespaces(['l*', 'blog']) }, ['shop', 'lab'], 1],
    ['an exclusion of some pods', { exclude: inNamespaces(['lab'], { names: ['debug'] }) }, ['shop', 'lab', 'blog'], 1],
    [
      'an exclusion of a user',
      { exclude: { ...inNamespaces(['lab']), clusterRoles: ['admin'] } },
      ['shop', 'lab', 'blog'],
      1,
    ],
    [
      'an exclusion of another kind',
      { exclude: inNamespaces(['lab'], { kinds: ['Job'] }) },
      ['shop', 'lab', 'blog'],
      1,
    ],
    [
      'preconditions',
      { preconditions: { all: [condition('request.namespace', 'Equals', 'lab')] } },
      ['shop', 'lab', 'blog'],
      1,
    ],
  ])('%s', async (_, rule, checked, warningCount) => {
    const namespaces = ['shop', 'lab', 'blog'];
    const { byNamespace, warnings, problems } = await convert(kyverno(byCi, { rule }));
    expect(await byNamespace(unsigned, namespaces)).toEqual(
      namespaces.map((each) => (checked.includes(each) ? 'unsigned' : 'allow')),
    );
    expect(warnings.length).toEqual(warningCount);
    expect(problems).toEqual([]);
  });

  test('a selector excludes only the namespaces that meet all of it', async () => {
    const namespaceSelector = {
      matchLabels: { stage: 'test' },
      matchExpressions: [{ key: 'owner', operator: 'Exists' }],
    };
    const { outcome } = await convert(kyverno(byCi, { rule: { exclude: { resources: { namespaceSelector } } } }));
    const all = [{ stage: 'test', owner: 'ana' }, { stage: 'test' }, { owner: 'ana' }];
    expect(await Promise.all(all.map((labels) => outcome(unsigned, { labels })))).toEqual([
      'allow',
      'unsigned',
      'unsigned',
    ]);
  });

  test("a Policy governs its own namespace, under a name that is not the team's", async () => {
    const { byNamespace, configMaps } = await convert(kyverno(byCi, { namespace: 'shop' }));
    expect(await byNamespace(unsigned, ['shop', 'lab'])).toEqual(['unsigned', 'allow']);
    expect(configMaps.map(({ metadata }) => `${metadata.namespace}/${metadata.name}`)).toEqual([
      'shop/countersign-signed',
      'countersign/admit-unmatched',
    ]);
  });

  test('other rules and PolicyExceptions are named, and left out', async () => {
    const labels = kyverno([], { name: 'labels', rule: { validate: { pattern: {} } } });
    const exception = { apiVersion: 'kyverno.io/v2', kind: 'PolicyException', metadata: { name: 'old' } };
    const { warnings, configMaps } = await convert([kyverno(byCi), labels, exception]);
    expect(configMaps.length).toBe(1);
    expect(warnings).toEqual([
      expect.stringMatching(/"labels".*keep Kyverno/),
      expect.stringMatching(/"old".*stricter/),
    ]);
  });
});

const { pem: certificate } = await certify({ ca: true });
const withCondition = (...parts) => attestation({ conditions: [{ all: [condition(...parts)] }] });

test.each([
  ['attestors: a variable', entry({ keys: { publicKeys: '{{ keys.data.ci }}' } })],
  ['imageReferences: variables', { ...byCi, imageReferences: ['{{ registry }}/*'] }],
  ['names no signer', { imageReferences: [team], required: true }],
  ['count', { ...byCi, attestors: [{ count: 2, entries: [kyvernoKeys(ci)] }] }],
  ['the hash "sha224"', entry({ ...kyvernoKeys(ci), signatureAlgorithm: 'sha224' })],
  ['expected a PEM public key', entry(kyvernoKeys({ pem: certificate }))],
  ['certChain', entry({ certificates: { certChain: certificate } })],
  ['issuer or issuerRegExp', entry({ keyless: { issuer: ISSUER, issuerRegExp: 'example' } })],
  ['not an RE2 pattern', entry({ keyless: { subjectRegExp: 'a)|(b' } })],
  ['needs a signer', attestation({ attestors: [] })],
  ['not in-toto', { ...attestation(), type: 'Notary' }],
  ['the function "to_upper"', withCondition('to_upper(a)', 'Equals', 'A')],
  ['only for RFC 3339', withCondition("time_since('2006', at, '')", 'LessThan', '168h')],
  ['a duration after time_since', withCondition("time_since('', at, '')", 'LessThan', '7d')],
  ['a list inside a list', withCondition('a[].b[].c', 'AllIn', ['x'])],
  ['only in a YAML list', withCondition('a', 'AnyIn', '["x*"]')],
  ['only in a YAML list', withCondition('a', 'In', ['x*'])],
  ['expressionLength', withCondition(Array(30).fill('a').join(' || '), 'Equals', 'x')],
  ['not JMESPath', withCondition('a[', 'Equals', 'x')],
  ['no variable', withCondition('a', 'Equals', '{{ b }}')],
  ['plain path', withCondition('request.namespace', 'Equals', 'shop')],
  ...['main*', '90m', '1Gi', '10'].map((value) => ['only a literal', withCondition('a', 'NotEquals', value)]),
  ['validate.deny', { ...byCi, validate: { deny: { conditions: [condition('a', 'Equals', 1)] } } }],
  ['imageExtractors', byCi, { imageExtractors: { Pod: [{ path: '/spec/containers/*/env/*/value' }] } }],
])('what cannot be translated is named and rejects: %s (%#)', async (named, written, rule?) => {
  const { problems, outcome } = await convert(kyverno(written, { rule }));
  expect(problems).toEqual([expect.stringContaining(named)]);
  expect(await outcome(good)).toBe('rejected');
});
