// Generated policies, references and GPG signatures go to both Countersign and skopeo.
import * as fc from 'fast-check';
import { afterAll, expect, test } from 'vitest';
import { ANONYMOUS } from '../../src/logins/keychain.ts';
import { compilePolicy } from '../../src/policy/compile/policy.ts';
import { readPolicySources } from '../../src/policy/read/disk.ts';
import { PolicySet } from '../../src/policy/in-force/policy-set.ts';
import { forEachLimited } from '../../src/concurrency/timing.ts';
import { simpleSigning } from '../support/gpg.ts';
import { ACCEPT, newVerifier, REJECT } from '../support/judge.ts';
import { run, scratch } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { gnupgKey } from './support/gnupg.ts';

const CASES = 1200;
const registry = await Registry.start();
const keys = {
  a: await gnupgKey(),
  b: await gnupgKey({ algorithm: 'rsa2048' }),
  lapsed: await gnupgKey({ expires: '7d' }),
  revoked: await gnupgKey(),
};
afterAll(() => Promise.all([registry.close(), ...Object.values(keys).map((key) => key.stop())]));
const { host } = registry;

const weighted = (choices) =>
  fc.oneof(
    ...choices.map(([weight, value]) => ({
      weight,
      arbitrary: value instanceof fc.Arbitrary ? value : fc.constant(value),
    })),
  );
const keyName = weighted([
  [6, 'a'],
  [2, 'b'],
  [1, 'lapsed'],
  [1, 'revoked'],
]);
const identity = weighted([
  [4, undefined],
  ...['matchExact', 'matchRepoDigestOrExact', 'matchRepository'].map((type) => [1, { type }]),
  [
    1,
    fc.record({
      type: fc.constant('exactReference'),
      dockerReference: fc.constantFrom('vendor.example/x/app:1.0', 'app:1.0', `${host}/team/app:2.0`),
    }),
  ],
  [
    1,
    fc.record({
      type: fc.constant('exactRepository'),
      dockerRepository: fc.constantFrom('vendor.example/x/app', 'index.docker.io/app:9', `${host}/team/app`),
    }),
  ],
  [
    2,
    fc.record({
      type: fc.constant('remapIdentity'),
      prefix: fc.constantFrom(host, `${host}/team`, `${host}/te`, `${host}/team/app`),
      signedPrefix: fc.constantFrom('vendor.example/x', 'docker.io', 'docker.io/library', 'vendor.example/x/app'),
    }),
  ],
]);
const requirement = weighted([
  [1, ACCEPT],
  [1, REJECT],
  [9, fc.record({ keys: fc.uniqueArray(keyName, { minLength: 1, maxLength: 2 }), identity })],
]);
const requirements = weighted([
  [4, fc.tuple(requirement)],
  [1, fc.tuple(requirement, requirement)],
]);
const scope = fc.constantFrom(
  '',
  host,
  'localhost',
  `${host}/te`,
  `${host}/team`,
  `${host}/team/app`,
  `${host}/team/app:1.0`,
  `${host}/team/app:latest`,
  'DIGEST',
  '*.localhost',
  'team/app',
);
const signature = fc.record({
  key: keyName,
  name: weighted([
    [8, `${host}/team/app:1.0`],
    [1, `${host}/team/app:2.0`],
    [1, `${host}/team/app:latest`],
    [1, `${host}/team/app`],
    [1, 'DIGEST'],
    [2, 'vendor.example/x/app:1.0'],
    [1, 'docker.io/library/app:1.0'],
  ]),
  fault: weighted([
    [30, undefined],
    ...['other digest', 'unknown field', 'null optional', 'corrupt', 'expired', 'sha1', 'junk'].map((fault) => [
      1,
      fault,
    ]),
  ]),
});
const scenario = fc.record({
  fallback: requirements,
  docker: fc.uniqueArray(fc.tuple(scope, requirements), { selector: ([name]) => name, maxLength: 3 }),
  atomic: weighted([
    [20, undefined],
    [1, requirements],
  ]),
  spelling: weighted([
    [6, ':1.0'],
    [1, ':2.0'],
    [1, ''],
    [3, '@'],
  ]),
  upperCase: weighted([
    [25, false],
    [1, true],
  ]),
  signatures: weighted([
    [1, []],
    [6, fc.tuple(signature)],
    [4, fc.tuple(signature, signature)],
  ]),
});

/** The differences that the design makes on purpose. A scenario that has none of them must get the same verdict. */
function designedDifferences({ docker, atomic, spelling, upperCase, signatures }) {
  const has = (fault) => signatures.some((each) => each.fault === fault);
  return Object.entries({
    'host case is folded': [upperCase, ['allow', 'refuse']],
    'atomic scopes apply': [atomic, ['allow', 'refuse']],
    'a digest scope wins by tag': [spelling !== '@' && docker.some(([name]) => name === 'DIGEST'), ['allow', 'refuse']],
    'SHA-1 is refused': [has('sha1'), ['refuse']],
    'one good signature is enough': [has('junk'), ['allow']],
  }).flatMap(([name, [applies, ours]]) => (applies ? [{ name, ours }] : []));
}

async function signatureBytes(image, { key, name, fault }) {
  if (fault === 'junk') return Buffer.from('<html>');
  const payload = simpleSigning({
    digest: fault === 'other digest' ? `sha256:${'0'.repeat(64)}` : image.digest,
    ref: name === 'DIGEST' ? image.byDigest : name,
  });
  if (fault === 'unknown field') payload.critical.more = true;
  if (fault === 'null optional') payload.optional = null;
  const args =
    { expired: ['--default-sig-expire', '1d'], sha1: ['--digest-algo', 'SHA1'], corrupt: ['--compress-algo', 'none'] }[
      fault
    ] ?? [];
  const bytes = await keys[fault === 'sha1' ? 'b' : key].message(payload, ...args);
  return fault === 'corrupt' ? bytes.fill(bytes.at(-1) ^ 1, bytes.length - 1) : bytes;
}

function writePolicy({ fallback, docker, atomic }, image, index, keyDirectory) {
  const toRequirement = (each) =>
    each.keys
      ? {
          type: 'signedBy',
          keyType: 'GPGKeys',
          keyPaths: each.keys.map((key) => `${keyDirectory}/${key}`),
          signedIdentity: each.identity,
        }
      : each;
  const scopes = Object.fromEntries(
    docker.map(([name, list]) => [name === 'DIGEST' ? image.byDigest : name, list.map(toRequirement)]),
  );
  return scratch({
    'policy.json': {
      default: fallback.map(toRequirement),
      transports: { docker: scopes, atomic: atomic && { [`${host}/team`]: atomic.map(toRequirement) } },
    },
    'registries.conf': registry.policyFiles['registries.conf'],
    'registries.d/stores.yaml': `default-docker:\n  lookaside: ${registry.url}/lookaside/${index}\n`,
  });
}

test('Countersign and skopeo differ only where the design says', async () => {
  const image = registry.push('team/app');
  for (const tag of ['2.0', 'latest']) registry.retag(image, tag);
  const scenarios = await fc.sample(scenario, { numRuns: CASES, unbiased: true });
  const made = new Map();
  for (const [index, { signatures }] of scenarios.entries()) {
    for (const each of signatures) {
      if (!made.has(JSON.stringify(each))) made.set(JSON.stringify(each), await signatureBytes(image, each));
      registry.addLookaside({ ...image, path: `${index}/${image.path}` }, made.get(JSON.stringify(each)));
    }
  }
  await keys.revoked.revoke();
  const keyDirectory = scratch(
    Object.fromEntries(await Promise.all(Object.entries(keys).map(async ([name, key]) => [name, await key.export()]))),
  );

  const tally = { allow: 0, refuse: 0, designed: {} };
  const unexplained = [];
  await forEachLimited(scenarios.entries(), 3, async ([index, each]) => {
    const directory = writePolicy(each, image, index, keyDirectory);
    const reference = `${each.upperCase ? host.toUpperCase() : host}/team/app${each.spelling.replace('@', `@${image.digest}`)}`;
    const skopeo = await run('skopeo', [
      '--policy',
      `${directory}/policy.json`,
      '--registries.d',
      `${directory}/registries.d`,
      'copy',
      '--src-tls-verify=false',
      '--remove-signatures',
      `docker://${reference}`,
      `dir:${scratch()}`,
    ]);
    expect(skopeo.status === 0 || /Source image rejected/.test(skopeo.stderr), skopeo.stderr).toBe(true);
    const [policy] = new PolicySet([await compilePolicy((await readPolicySources(directory))[0])]).select();
    const result = await newVerifier().verify(reference, policy, { keychain: async () => ANONYMOUS });
    expect(result.verdict !== 'error' && result.code !== 'no-policy', result.reason).toBe(true);

    const [ours, theirs] = [result.verdict === 'allow' ? 'allow' : 'refuse', skopeo.status === 0 ? 'allow' : 'refuse'];
    const differences = designedDifferences(each);
    const explanation = differences.find((difference) => difference.ours.includes(ours));
    if (ours === theirs) tally[ours] += Number(differences.length === 0);
    else if (explanation) tally.designed[explanation.name] = (tally.designed[explanation.name] ?? 0) + 1;
    else unexplained.push({ each, reference, ours: result.reason, theirs: skopeo.stderr });
  });

  console.log(`of ${CASES} scenarios: ${JSON.stringify(tally)}`);
  expect(unexplained).toEqual([]);
  expect(tally.allow + tally.refuse).toBeGreaterThanOrEqual(500);
  expect(Math.min(tally.allow, tally.refuse)).toBeGreaterThan(100);
});
