import { afterAll, describe, expect, test, vi } from 'vitest';
import { CosignSigner, VULN } from '../support/cosign.ts';
import { daysAgo } from '../support/gpg.ts';
import { convertWith, noMatchPolicy, pemsOf, policyController, secret, trustRoot } from '../support/peers.ts';
import { Registry } from '../support/registry.ts';
import { ISSUER, Sigstore, SUBJECT } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
// The mock's authorities are valid from the moment they are made.
vi.setSystemTime(daysAgo(2));
const [sigstore, ownSigstore] = [await Sigstore.create(), await Sigstore.create()];
vi.useRealTimers();
const convert = convertWith(registry, sigstore);
const [ci, qa] = [new CosignSigner(), new CosignSigner()];
const [byCi, byQa, unsigned] = [await ci.sign(registry.push()), await qa.sign(registry.push()), registry.push()];
const elsewhere = registry.push('vendor/app');
const team = `${registry.host}/team/**`;
const key = ({ pem }) => ({ key: { data: pem } });
const identities = [{ issuer: ISSUER, subject: SUBJECT }];
const ownRoot = trustRoot('own', ownSigstore);

async function admitted(authorities, images, ...more) {
  const { problems, outcomes } = await convert([policyController(team, authorities), ownRoot, ...more]);
  expect(problems).toEqual([]);
  return (await outcomes(images)).map((each) => each === 'allow');
}

describe('policies', () => {
  test('any authority of a policy will do, and every policy that matches must pass', async () => {
    expect(await admitted([key(ci), key(qa)], [byCi, byQa, unsigned])).toEqual([true, true, false]);
    const both = await qa.sign(await ci.sign(registry.push()));
    expect(await admitted(key(ci), [byCi, byQa, both], policyController('**', key(qa)))).toEqual([false, false, true]);
  });

  test.each([
    [[], 'rejected'],
    [[noMatchPolicy('deny')], 'rejected'],
    [[noMatchPolicy('warn')], 'warn: rejected'],
    [[noMatchPolicy('allow')], 'allow'],
  ])('an image that no policy matches (%#)', async (config, expected) => {
    const { outcomes } = await convert([policyController(team, key(ci)), ...config]);
    expect(await outcomes([elsewhere, byCi, unsigned])).toEqual([expected, 'allow', 'unsigned']);
  });

  test('only the namespaces that opted in are checked', async () => {
    const { outcomes } = await convert(policyController(team, key(ci)));
    expect(await outcomes([unsigned, elsewhere], { labels: {} })).toEqual(['allow', 'allow']);
  });

  test('a policy that warns still counts as a match, even where it cannot be translated', async () => {
    const warning = (more) => convert(policyController(team, key(ci), { mode: 'warn', ...more }));
    expect(await (await warning()).outcomes([unsigned, elsewhere])).toEqual(['warn: unsigned', 'rejected']);
    expect(await (await warning({ policy: { type: 'cue', data: 'a: 1' } })).outcome(byCi)).toBe('warn: rejected');
  });

  test('static authorities', async () => {
    const { outcomes } = await convert([
      policyController(`${registry.host}/**`, { static: { action: 'pass' } }),
      policyController(team, { static: { action: 'fail', message: 'no' } }),
    ]);
    expect(await outcomes([elsewhere, byCi])).toEqual(['allow', 'rejected']);
  });

  test('a glob with a tag, or with a bare repository, matches nothing and lets nothing in', async () => {
    const { outcomes, warnings } = await convert([
      policyController([byCi.ref, byCi.name, `${byCi.name}:*`], key(ci)),
      noMatchPolicy('deny'),
    ]);
    expect(await outcomes([byCi])).toEqual(['rejected']);
    expect(warnings.length).toBe(3);
  });

  test('a glob for the digests of one repository covers its tags, and nothing below it', async () => {
    const below = await ci.sign(registry.push(`${byCi.path}/below`));
    const { outcomes, problems } = await convert(policyController(`${byCi.name}@sha256:*`, key(ci)));
    expect(problems).toEqual([]);
    expect(await outcomes([byCi, byCi.byDigest, below])).toEqual(['allow', 'allow', 'rejected']);
  });

  test.each([
    ['a glob of one level', policyController(`${registry.host}/team/*`, key(ci))],
    ['spec.match', policyController(team, key(ci), { match: [{ resource: 'jobs', group: 'batch', version: 'v1' }] })],
  ])('%s lets nothing in, unless it is approximated', async (_, policy) => {
    const images = [byCi, await ci.sign(registry.push('team/a/b')), unsigned, elsewhere];
    const [exact, near] = [await convert(policy), await convert(policy, { approximate: true })];
    expect(exact.problems).toEqual([expect.stringContaining('--approximate')]);
    expect(await exact.outcomes(images)).toEqual(Array(4).fill('rejected'));
    expect(near.problems).toEqual([]);
    expect(await near.outcomes(images)).toEqual(['allow', 'allow', 'unsigned', 'rejected']);
    expect((await convert([policy, noMatchPolicy('allow')])).problems).toEqual([]);
  });
});

describe('authorities', () => {
  test('only the first PEM block counts, pasted or in a Secret', async () => {
    expect(await admitted(key({ pem: ci.pem + qa.pem }), [byCi, byQa])).toEqual([true, false]);
    const held = secret('cosign-system', 'ci', { any: ci.pem + qa.pem });
    expect(await admitted({ key: { secretRef: { name: 'ci' } } }, [byCi, byQa], held)).toEqual([true, false]);
  });

  test('a key needs a log entry only with ctlog', async () => {
    const logged = await Promise.all(
      [sigstore, ownSigstore].map((each) => each.signer({ keys: ci.keys }).sign(registry.push())),
    );
    const images = [byCi, ...logged];
    expect(await admitted({ ...key(ci), ctlog: { url: 'https://rekor.sigstore.dev' } }, images)).toEqual([
      false,
      true,
      false,
    ]);
    expect(await admitted({ ...key(ci), ctlog: { trustRootRef: 'own' } }, images)).toEqual([false, false, true]);
  });

  test('any identity will do, and a pattern matches anywhere', async () => {
    const subjects = [SUBJECT, 'https://ci.example/vendor/tool', 'https://ci.example/stranger'];
    const images = await Promise.all(
      subjects.map(async (subject) => (await sigstore.keyless({ subject })).sign(registry.push())),
    );
    const keyless = {
      url: 'https://fulcio.sigstore.dev',
      identities: [...identities, { issuerRegExp: 'issuer', subjectRegExp: '/vendor/' }],
    };
    expect(await admitted({ keyless }, images)).toEqual([true, true, false]);
  });

  test('a private url picks no root, and the user is told', async () => {
    const { warnings, outcome } = await convert(
      policyController(team, { keyless: { url: 'https://fulcio.example', identities } }),
    );
    expect(await outcome(await (await ownSigstore.keyless()).sign(registry.push()))).toBe('untrusted-signer');
    expect(warnings).toContainEqual(expect.stringContaining('picks no keys'));
  });

  test('of a TrustRoot, only the parts that the authority refers to count', async () => {
    const earlier = await ownSigstore.keyless({ at: new Date(Date.now() - 3_600_000) });
    const images = [
      await (await ownSigstore.keyless()).sign(registry.push(), { log: false }),
      await earlier.sign(registry.push()),
      await earlier.sign(registry.push(), { log: false, stamp: true }),
      await (await sigstore.keyless()).sign(registry.push()),
    ];
    const [keyless, own] = [{ identities, trustRootRef: 'own' }, { trustRootRef: 'own' }];
    expect(await admitted({ keyless }, images)).toEqual([true, false, false, false]);
    expect(await admitted({ keyless, ctlog: own }, images)).toEqual([false, true, false, false]);
    expect(await admitted({ keyless, ctlog: own, rfc3161timestamp: own }, images)).toEqual([true, false, true, false]);
  });

  test('insecureIgnoreSCT', async () => {
    const images = [await (await ownSigstore.keyless({ sct: false })).sign(registry.push())];
    expect(await admitted({ keyless: { identities, trustRootRef: 'own' } }, images)).toEqual([false]);
    expect(await admitted({ keyless: { identities, trustRootRef: 'own', insecureIgnoreSCT: true } }, images)).toEqual([
      true,
    ]);
  });

  test('each attestation is needed, in place of a signature', async () => {
    const attestations = [
      { name: 'scan', predicateType: 'vuln' },
      { name: 'sbom', predicateType: 'spdxjson' },
    ];
    const withSbom = async (predicateType) => ci.attest(await ci.attest(registry.push()), { predicateType });
    const images = [
      await withSbom('https://spdx.dev/Document'),
      await withSbom('https://spdx.dev/Document/v2.3'),
      await ci.attest(registry.push()),
      byCi,
    ];
    expect(await admitted({ ...key(ci), attestations }, images)).toEqual([true, false, false, false]);
  });

  test('a bundle needs a log entry, or a timestamp where an authority is named', async () => {
    const signer = await ownSigstore.keyless();
    const images = await Promise.all(
      [{}, { log: false, stamp: true }, { log: false }].map((how) =>
        signer.bundle(registry.push(), { predicateType: VULN, ...how }),
      ),
    );
    const authority = {
      signatureFormat: 'bundle',
      keyless: { identities, trustRootRef: 'own' },
      attestations: [{ name: 'scan', predicateType: VULN }],
    };
    expect(await admitted(authority, images)).toEqual([true, false, false]);
    expect(await admitted({ ...authority, rfc3161timestamp: { trustRootRef: 'own' } }, images)).toEqual([
      false,
      true,
      false,
    ]);
  });

  test('signatures are read from the source that is named', async () => {
    const image = registry.push();
    registry.addLayer({ ...image, path: 'signatures' }, 'sig', await ci.legacyLayer(image));
    expect(await admitted({ ...key(ci), source: [{ oci: `${registry.host}/signatures` }] }, [image, byCi])).toEqual([
      true,
      false,
    ]);
  });

  const scan = { name: 'scan', predicateType: 'vuln' };
  test.each([
    [
      'Rego is not translated; take the policy out',
      { ...key(ci), attestations: [{ ...scan, policy: { type: 'rego', data: 'package sigstore' } }] },
    ],
    ['ca-cert', { keyless: { identities, 'ca-cert': { data: pemsOf(ownSigstore).ca } } }],
    ['tagPrefix', { ...key(ci), source: [{ tagPrefix: 'signed-' }] }],
    ['signatureFormat', { ...key(ci), signatureFormat: 'bundle' }],
    [
      'the same as that of keyless',
      { signatureFormat: 'bundle', keyless: { identities }, attestations: [scan], ctlog: { trustRootRef: 'own' } },
    ],
    ['the hash "sha1"', { key: { data: ci.pem, hashAlgorithm: 'sha1' } }],
    ['the TrustRoot "lost"', { keyless: { identities, trustRootRef: 'lost' } }],
    ['a TUF repository', { keyless: { identities, trustRootRef: 'tuf' } }],
    ['it needs ctlogs', { keyless: { identities, trustRootRef: 'no-sct' } }],
  ])('one that cannot be translated is named, and spares the others: %s', async (named, authority) => {
    const tuf = { ...trustRoot('tuf', ownSigstore), spec: { remote: { mirror: 'https://tuf.example', root: 'e30=' } } };
    const roots = [ownRoot, tuf, trustRoot('no-sct', ownSigstore, { ctLogs: [] })];
    const { problems, documents, outcome } = await convert([policyController(team, [authority, key(qa)]), ...roots]);
    expect(problems).toEqual([expect.stringContaining(named)]);
    expect(Object.values(documents[0].transports.docker)).toMatchObject([
      [{ of: [{ type: 'reject' }, { type: 'cosignSigned' }] }],
    ]);
    expect(await outcome(byQa)).toBe('allow');
  });
});
