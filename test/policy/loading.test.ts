import { generateKeyPairSync } from 'node:crypto';
import path from 'node:path';
import { describe, expect, test } from 'vitest';
import { stringify } from 'yaml';
import { compilePolicy } from '../../src/policy/compile/policy.ts';
import { readPolicySources } from '../../src/policy/read/disk.ts';
import { lintPolicy } from '../../src/policy/tools/lint.ts';
import { CosignSigner, publicPem } from '../support/cosign.ts';
import { DAY, gpgSigner } from '../support/gpg.ts';
import { ACCEPT, compile, REJECT, scoped } from '../support/judge.ts';
import { policyConfigMap } from '../support/kube-api.ts';
import { scratch, scratchFile } from '../support/process.ts';

const gpg = await gpgSigner();
const cosign = new CosignSigner();
const keyData = btoa(cosign.pem);
const signedBy = (fields) => ({ type: 'signedBy', keyType: 'GPGKeys', ...fields });
const keyless = { issuer: 'https://issuer.example', subject: 'me' };
const attested = (fields) => ({ type: 'attested', keyData, predicateType: 'vuln', ...fields });
const nested = (depth) => (depth === 0 ? ACCEPT : { type: 'atLeast', count: 1, of: [nested(depth - 1)] });
const problemOf = async (files, more) =>
  (await compile({ 'policy.json': { default: [REJECT] }, ...files }, more)).problem;

describe('an invalid policy names its file, place and cause', () => {
  test.each([
    ['{"default": [{"type": "reject"},\n]}', 'policy.json: line 2: JSON allows no comma before "]"'],
    ['{"default": [],\n\n"default": []}', 'policy.json: line 3: duplicate key "default"'],
    ['{"default": [{"type": "reject"}]} {}', 'more text after'],
    ['// mine\n{}', 'JSON allows no comments'],
    ['{}', 'default: this field is required'],
    ['{"default": []}', 'default: the list must not be empty'],
    ['{"Default": [{"type": "reject"}]}', 'unknown field "Default"; did you mean "default"?'],
    ['{"default": [{"type": "reject"}], "__proto__": {}}', '__proto__'],
    [scoped({ 'a.example': [] }), 'transports.docker["a.example"]: the list must not be empty'],
    [
      { default: [REJECT], transports: { dir: { '': [{ type: 'nope' }] } } },
      'transports.dir[""][0].type: unknown value "nope"',
    ],
    [{ default: [REJECT], transports: { atomic: { 'a/b/c/d': [REJECT] } } }, 'an atomic scope has the form'],
    [scoped({ [`a.example/b@sha512:${'0'.repeat(128)}`]: REJECT }), 'must use sha256'],
    [scoped({}, Array(65).fill(ACCEPT)), 'requirementsPerScope'],
  ])('%j', async (document, cause) => expect(await problemOf({ 'policy.json': document })).toContain(cause));

  test.each([
    [{ type: 'signedby' }, 'did you mean "signedBy"?'],
    [{ type: 'reject', why: 'x' }, 'default[0]: unknown field "why"'],
    [signedBy({ keypath: 'k' }), 'unknown field "keypath"; did you mean "keyPath"?'],
    [{ type: 'signedBy', keyData: '' }, 'keyType'],
    [signedBy({ keyPath: 'a', keyData: '' }), 'exactly one of keyPath, keyPaths, keyData'],
    [signedBy({ keyPath: '/etc/pki/absent.gpg' }), 'default[0]: keyPath: the policy has no file "absent.gpg"'],
    [signedBy({ keyData: '!!' }), 'not valid base64'],
    [signedBy({ keyData }), 'a PEM key needs cosignSigned'],
    [signedBy({ keyData: gpg.armored.replace(/-----END.*/, '') }), 'no END line'],
    [gpg.requirement({ fingerprints: [gpg.fingerprint.slice(-16)] }), 'a key ID is too short'],
    [gpg.requirement({ fingerprints: [] }), 'must not be empty'],
    [
      gpg.requirement({ signedIdentity: { type: 'exactReference', dockerReference: 'a.example/b' } }),
      'needs a tag or a digest',
    ],
    [
      gpg.requirement({
        signedIdentity: { type: 'remapIdentity', prefix: 'a.example/b:1', signedPrefix: 'c.example' },
      }),
      'signedIdentity.prefix',
    ],
    [{ type: 'sigstoreSigned', keyPaths: [] }, 'must not be empty'],
    [{ type: 'sigstoreSigned', keyData: btoa(gpg.armored) }, 'needs signedBy'],
    [
      { type: 'sigstoreSigned', fulcio: { caData: '', oidcIssuer: 'i', subjectEmail: 'e' } },
      'fulcio needs a Rekor key',
    ],
    [
      { type: 'sigstoreSigned', pki: { caRootsData: '', subjectEmail: 'e' }, rekorPublicKeyData: keyData },
      'pki cannot be combined',
    ],
    [{ type: 'sigstoreSigned', pki: { caRootsData: '' } }, 'subjectEmail, subjectHostname or subjectURI'],
    [
      { type: 'sigstoreSigned', keyData, rekorPublicKeyData: publicPem(generateKeyPairSync('ed25519')) },
      'must be ECDSA',
    ],
    [{ type: 'cosignSigned', keyData: publicPem(generateKeyPairSync('rsa', { modulusLength: 1024 })) }, '2048 bits'],
    [{ type: 'cosignSigned', keyData, keyless }, 'exactly one of'],
    [{ type: 'cosignSigned', keyless: { issuer: 'i' } }, 'exactly one of subject, subjectRegExp'],
    [{ type: 'cosignSigned', keyless: { ...keyless, subject: '' } }, 'must not be empty'],
    [{ type: 'cosignSigned', keyless: { issuer: 'i', subjectRegExp: '(?=a)' } }, 'not an RE2 pattern'],
    [{ type: 'cosignSigned', keyless: { issuer: 'i', subjectRegExp: 'a'.repeat(2000) } }, 'patternLength'],
    [
      { type: 'cosignSigned', keyless: { ...keyless, extensions: { sourceRepositoryUri: 'x' } } },
      'did you mean "sourceRepositoryURI"?',
    ],
    [{ type: 'cosignSigned', keyless, trustedRootPath: 'policy.json' }, 'not a Sigstore trusted root'],
    [{ type: 'cosignSigned', keyData, annotations: { build: 7 } }, 'put it in quotes'],
    [{ type: 'cosignSigned', keyData, signatureRepository: 'a.example/b:1' }, 'no tag or digest'],
    [attested({ predicateType: 'cyclondx' }), 'did you mean "cyclonedx"?'],
    [attested({ maxAge: '1 fortnight' }), 'maxAge: "1 fortnight" is not a duration'],
    [attested({ conditions: [{ expression: 'predicate.(' }] }), 'conditions[0].expression: this is not valid CEL'],
    [attested({ conditions: [{ expression: 'predicat.a' }] }), 'predicat'],
    [attested({ conditions: [{ expression: "predicate.a.matches('(a)\\\\1')" }] }), 'RE2'],
    [attested({ conditions: [{ expression: `true${' '.repeat(9000)}` }] }), 'expressionLength'],
    [{ type: 'atLeast', count: 0, of: [ACCEPT] }, 'count'],
    [{ type: 'atLeast', count: 2, of: [ACCEPT] }, 'lists only 1'],
    [nested(5), 'requirementDepth'],
    [{ type: 'tagNotIn', tags: ['*'] }, 'not a tag'],
  ])('requirement %#', async (requirement, cause) => {
    expect(await problemOf({ 'policy.json': { default: [requirement] } })).toContain(cause);
  });

  test.each([
    [{ 'policy.json': undefined }, 'no policy.json or policy.yaml'],
    [{ 'policy.yaml': 'default: [{type: reject}]' }, 'keep one'],
    [
      { 'policy.json': undefined, 'policy.yaml': 'default: []\ndefault: []' },
      'policy.yaml: line 2: duplicate key "default"',
    ],
    [{ 'policy.json': Buffer.from('{\n"caf\xe9": 1}', 'latin1') }, 'line 2: this is not UTF-8 text'],
    [{ 'countersign.yaml': '# A\u00a0note\nonError: deny\nmode:\u00a0audit' }, 'line 3: replace the no-break space'],
    [{ 'registries.conf': '[[registry]]\nlocation =\u00a0"a.example"' }, 'line 2: replace the no-break space'],
    [{ 'countersign.yml': 'mode: audit' }, 'name it countersign.yaml'],
    [{ 'countersign.yaml': 'mode: Audit' }, 'countersign.yaml: mode: unknown value "Audit"; did you mean "audit"?'],
    [{ 'countersign.yaml': 'exception: []' }, 'did you mean "exceptions"?'],
    [
      { 'countersign.yaml': 'exceptions: [{images: [a.example], until: 01/02/2030}]' },
      'exceptions[0].until: "01/02/2030" is ambiguous',
    ],
    [{ 'countersign.yaml': 'namespaceSelector: {matchExpressions: [{key: a, operator: In}]}' }, 'need values'],
    [{ 'countersign.yaml': 'platforms: [amd64]' }, 'linux/amd64'],
    [
      { 'a.yaml': 'docker: {a.example: {}}', 'b.yaml': 'docker: {a.example: {}}' },
      'b.yaml: scope "a.example" is defined in a.yaml too',
    ],
    [{ 'a.yaml': 'default-docker: {lookaside: "ftp://a.example"}' }, 'https, http or file'],
    [{ 'registries.conf': '[[registry]]\nlocation = ' }, 'registries.conf: line 2'],
    [{ 'registries.conf': '[[registry]]\nprefix = "a.example"' }, 'location is required'],
    [{ 'registries.conf': '[[registry]]\nlocation = "https://a.example"' }, 'no scheme'],
  ])('files %#', async (files, cause) => expect(await problemOf(files)).toContain(cause));
});

describe('a private key is refused and never echoed', () => {
  const pem = cosign.keys.privateKey.export({ type: 'pkcs8', format: 'pem' });
  const armored = gpg.privateKey.armor();
  test.each([
    ['armored', { 'policy.json': { default: [signedBy({ keyData: btoa(armored) })] } }],
    ['binary', { 'policy.json': { default: [signedBy({ keyPath: 'k' })] }, k: gpg.privateKey.write() }],
    ['pasted as data', { 'policy.json': { default: [{ type: 'cosignSigned', keyData: pem }] } }],
    ['pasted as a path', { 'policy.json': { default: [{ type: 'cosignSigned', keyPath: pem }] } }],
    ['in a file that nothing uses', { 'cosign.key': pem }],
  ])('%s', async (_, files) => {
    const problem = await problemOf(files);
    expect(problem).toContain('this is a private key');
    for (const secret of [pem, armored]) expect(problem).not.toContain(secret.split('\n')[2].slice(0, 16));
  });
});

describe('files as people save them give the same policy', () => {
  const utf16 = (text) => Buffer.from(text, 'utf16le');
  const spaced = gpg.fingerprint.toLowerCase().replace(/.{4}/g, '$& ');
  const files = {
    'policy.json': JSON.stringify(
      { default: [signedBy({ keyPath: 'k.gpg', fingerprints: [spaced] }), { type: 'cosignSigned', keyPath: 'k.pub' }] },
      null,
      2,
    ),
    'countersign.yaml': 'mode: warn\nexceptions:\n  - images: [a.example]\n    until: 2030-01-31\n',
    'registries.conf': '[[registry]]\nlocation = "a.example"\nblocked = true\n',
    'stores.yaml': 'default-docker:\n  lookaside: https://a.example/s\n  use-sigstore-attachments: no\n',
    'k.gpg': gpg.armored,
    'k.pub': cosign.pem,
  };
  test.each([
    ['a byte-order mark', (text) => `\uFEFF${text}`],
    ['UTF-16', (text) => utf16(`\uFEFF${text}`)],
    ['big-endian UTF-16', (text) => utf16(`\uFEFF${text}`).swap16()],
    ['UTF-16 with no mark', utf16],
    ['CRLF', (text) => text.replaceAll('\n', '\r\n')],
    ['blank lines', (text) => `\n${text.replaceAll('\n', '\n\n')}`],
    ['indentation and trailing spaces', (text) => text.replace(/^.*$/gm, '    $&  ')],
  ])('%s', async (_, save) => {
    const clean = await compile(files);
    expect(clean.scopes.fallback.requirements[0].fingerprints).toEqual([gpg.fingerprint]);
    const saved = await compile(Object.fromEntries(Object.entries(files).map(([name, text]) => [name, save(text)])));
    expect({ ...saved, id: clean.id }).toEqual(clean);
  });

  test.each([['|'], ['>']])('keys pasted into YAML after %s', async (style) => {
    const paste = (key) => `  keyData: ${style}\n${key.replace(/^/gm, '    ')}\n`;
    const policy = await compile({
      'policy.yaml': `default:\n- type: signedBy\n  keyType: GPGKeys\n${paste(gpg.armored)}- type: cosignSigned\n${paste(cosign.pem)}`,
    });
    const [{ keyring }, { keys }] = policy.scopes.fallback.requirements;
    expect(keyring[0].fingerprint).toBe(gpg.fingerprint);
    expect(Buffer.from(keys[0].spki)).toEqual(cosign.keys.publicKey.export({ type: 'spki', format: 'der' }));
  });
});

describe('where files come from', () => {
  const keyFile = scratchFile('release.gpg', gpg.armored);
  const document = { default: [signedBy({ keyPath: keyFile })] };
  const load = async (policyPath) => compilePolicy((await readPolicySources(policyPath))[0]);
  const fingerprintIn = (policy) => policy.scopes.fallback.requirements[0].keyring[0].fingerprint;

  test('a directory prefers its own file of that base name, and falls back on the disk', async () => {
    const own = await gpgSigner();
    expect(fingerprintIn(await load(scratch({ 'policy.json': document })))).toBe(gpg.fingerprint);
    expect(fingerprintIn(await load(scratch({ 'policy.json': document, 'release.gpg': own.armored })))).toBe(
      own.fingerprint,
    );
  });

  test('a ConfigMap never reads the disk', async () => {
    const manifest = (files) => scratchFile('cm.yaml', stringify(policyConfigMap('countersign', 'p', files)));
    expect((await load(manifest({ 'policy.json': document }))).problem).toContain('no file "release.gpg"');
    expect(fingerprintIn(await load(manifest({ 'policy.json': document, 'release.gpg': gpg.armored })))).toBe(
      gpg.fingerprint,
    );
    expect(await problemOf({ 's.yaml': 'default-docker: {lookaside: "file:///etc"}' })).toContain(
      'cannot read a file:// lookaside',
    );
  });

  test('in a manifest of several ConfigMaps, a labelled one is never passed over', async () => {
    const configMaps = [
      policyConfigMap('countersign', 'base', { 'policy.json': document }),
      policyConfigMap('countersign', 'typo', { 'policy.yml': '' }),
      { kind: 'ConfigMap', metadata: { name: 'unrelated' } },
    ];
    const sources = await readPolicySources(
      scratchFile('all.yaml', configMaps.map((each) => stringify(each)).join('---\n')),
    );
    expect(sources.map(({ name }) => name)).toEqual(['countersign/base', 'countersign/typo']);
  });

  test('a layout like /etc/containers is read whole, by its directory or its policy.json', async () => {
    const directory = scratch({
      'policy.json': document,
      'registries.d/a.yaml': 'docker: {a.example: {sigstore: "https://s.example"}}',
      'registries.conf': '[[registry]]\nlocation = "a.example"\n[registries.block]\nregistries = ["old.example"]',
      'registries.conf.d/10.conf': '[[registry]]\nlocation = "a.example"\ninsecure = true',
    });
    for (const given of [directory, path.join(directory, 'policy.json')]) {
      const { stores, registries } = await load(given);
      expect(stores.get('a.example').lookaside).toBe('https://s.example');
      expect(registries).toMatchObject([
        { prefix: 'old.example', blocked: true },
        { prefix: 'a.example', insecure: true },
      ]);
    }
  });

  test('a namespace policy may not redirect registries or reach other namespaces', async () => {
    expect(await problemOf({ 'registries.conf': '' }, { namespace: 'a' })).toContain('may not carry');
    expect(await problemOf({ 'countersign.yaml': 'namespaces: [b]' }, { namespace: 'a' })).toContain(
      'its own namespace alone',
    );
  });

  test('scopes that name one key share one parsed keyring', async () => {
    const policy = await compile({
      'policy.json': scoped({
        'a.example': gpg.requirement(),
        'b.example': gpg.requirement({ fingerprints: [gpg.fingerprint] }),
      }),
    });
    const [a, b] = [...policy.scopes.docker.values()].map(({ requirements }) => requirements[0].keyring);
    expect(a).toBe(b);
  });
});

describe('warnings', async () => {
  const lookaside = { 's.yaml': 'default-docker: {lookaside: "https://s.example"}' };
  const expiring = (days) => gpgSigner({ keyExpirationTime: (days * DAY) / 1000 });
  const warningsOf = async (document, files = lookaside) =>
    lintPolicy(await compile({ 'policy.json': document, ...files }));

  test.each([
    [
      scoped({ busybox: ACCEPT }),
      'scope "busybox" can never match: it starts with no registry host; did you mean "docker.io/library/busybox"?',
    ],
    [scoped({ 'docker.io/busybox:1': ACCEPT }), 'did you mean "docker.io/library/busybox:1"?'],
    [scoped({ 'docker.io/busybox': ACCEPT }), '"docker.io/library/busybox"'],
    [scoped({ 'a.example/*/app': ACCEPT }), 'only at the end of a path or a tag'],
    [scoped({ 'a.example*': ACCEPT }), 'only at the end of a path or a tag'],
    [scoped({ 'docker.io/busybox:1*': ACCEPT }), 'did you mean "docker.io/library/busybox:1*"?'],
    [scoped({ '*.a.example:5000': ACCEPT }), 'no port or path'],
    [scoped({ 'A.example': ACCEPT, 'a.example:443': REJECT }), 'the requirements of both apply'],
    [{ default: [REJECT], transports: { dokcer: {} } }, 'did you mean "docker"?'],
    [scoped({}, (await expiring(1)).requirement()), 'expired on'],
    [scoped({}, (await expiring(20)).requirement()), 'expires soon'],
    [scoped({}, gpg.requirement({ fingerprints: ['0'.repeat(40)] })), 'no key in its keyring has the fingerprint'],
  ])('%#', async (document, warning) => expect(await warningsOf(document)).toEqual([expect.stringContaining(warning)]));

  test('a signedBy scope wants a lookaside, and a typo in registries.d is pointed out', async () => {
    const document = scoped({ 'a.example/team': gpg.requirement() });
    expect(await warningsOf(document, { 's.yaml': 'docker: {a.example: {lookaside: "https://s.example"}}' })).toEqual(
      [],
    );
    expect(await warningsOf(document, { 's.yaml': 'docker: {a.example: {lookasid: "https://s.example"}}' })).toEqual([
      expect.stringContaining('did you mean "lookaside"?'),
      expect.stringContaining('gives it no lookaside'),
    ]);
  });
});
