// Whenever the comparison says that nothing more is admitted, the real verifier must agree about every image.
import * as fc from 'fast-check';
import { afterAll, expect, test } from 'vitest';
import { diffPolicies } from '../../src/diff/diff.ts';
import { ANONYMOUS } from '../../src/logins/keychain.ts';
import { PolicySet } from '../../src/policy/in-force/policy-set.ts';
import { CosignSigner, VULN } from '../support/cosign.ts';
import { ACCEPT, compile, newRegistryClient, newVerifier, REJECT } from '../support/judge.ts';
import { INDEX, Registry } from '../support/registry.ts';

const RUNS = Number(process.env.DIFF_RUNS ?? 250);
const registry = await Registry.start();
const client = newRegistryClient({ mutableMs: 600_000 });
afterAll(registry.close);
const { host } = registry;
const [a, b] = [new CosignSigner(), new CosignSigner()];

async function build(path, tag, signers, { user = '1000', scans = [] } = {}) {
  const image = registry.push(path, tag, { user });
  for (const signer of signers) await signer.sign(image);
  for (const [signer, clean] of scans) await signer.attest(image, { predicate: { clean } });
  return image;
}

function indexOf(tag, ...entries) {
  const architectures = ['amd64', 'arm64'];
  const manifests = entries.map(({ descriptor }, index) => ({
    ...descriptor,
    platform: { os: 'linux', architecture: architectures[index] },
  }));
  return registry.putManifest('team/app', tag, { schemaVersion: 2, mediaType: INDEX, manifests });
}

const bare = await build('team/app', 'latest', []);
const byA = await build('team/app', 'v1', [a], {
  user: 'root',
  scans: [
    [a, true],
    [b, false],
  ],
});
const byB = await build('team/app', 'v2', [b], {
  scans: [
    [a, true],
    [a, false],
  ],
});
const mixed = indexOf('mixed', byA, byB);
const images = [
  bare,
  byA,
  byB,
  mixed,
  await a.sign(indexOf('signed', bare, byB)),
  indexOf('only', bare),
  registry.retag(byA, 'old'),
  await build('team/app', 'both', [a, b]),
  await build('team/app/worker', 'v1', []),
  await build('team/apple', 'v1', [a]),
  await build('other', 'latest', [b]),
];
const references = images.flatMap(({ ref, byDigest, pinned }) => [ref, byDigest, pinned]);
const PLACES = [
  ['shop', { tier: 'prod' }],
  ['shop', {}],
  ['lab', { tier: 'dev' }],
];

const SCOPES = [
  '',
  '/team',
  '/team/app',
  '/team/app*',
  '/team/app/*',
  '/team/app:v1',
  '/team/app:v*',
  '/team/app:latest',
]
  .map((path) => host + path)
  .concat([bare, byA, mixed].map(({ byDigest }) => byDigest));
const scan = (more) => ({ ...a.requirement({ type: 'attested', predicateType: VULN }), ...more });
const bothKeys = { keyData: undefined, keyDatas: [btoa(a.pem), btoa(b.pem)] };
const conditions = [{ expression: 'predicate.clean' }];
const leaf = fc.constantFrom(
  ...[ACCEPT, REJECT, a.requirement(), b.requirement(), a.requirement(bothKeys)],
  ...[a, b].map((signer) => signer.requirement({ type: 'sigstoreSigned', signedIdentity: { type: 'matchExact' } })),
  a.requirement({ type: 'sigstoreSigned' }),
  ...[{ type: 'pinnedByDigest' }, { type: 'nonRootUser' }, { type: 'tagNotIn', tags: ['latest'] }],
  ...[
    scan(),
    scan({ conditions }),
    scan({ conditions, select: 'all' }),
    scan({ ...bothKeys, conditions, select: 'all' }),
  ],
);
const listOf = (item, maxLength) => fc.array(item, { minLength: 1, maxLength });
const requirement = fc.oneof(
  { weight: 4, arbitrary: leaf },
  fc.record({ type: fc.constantFrom('anyOf', 'allOf'), of: listOf(leaf, 3) }),
  fc.record({
    type: fc.constant('atLeast'),
    count: fc.constantFrom(1, 2),
    of: fc.array(leaf, { minLength: 2, maxLength: 3 }),
  }),
);
const requirements = listOf(requirement, 2);
const scope = fc.constantFrom(...SCOPES);
const maybe = (...values) => fc.constantFrom(undefined, undefined, ...values);
const exception = fc.record({
  images: listOf(scope, 2),
  namespaces: maybe(['shop'], ['lab']),
  until: maybe('2001-01-01', '2090-01-01', '2095-01-01'),
});
const FIELDS = {
  default: requirements,
  scopes: fc.dictionary(scope, requirements, { maxKeys: 4, noNullPrototype: true }),
  exceptions: fc.array(exception, { maxLength: 2 }),
  bans: fc.subarray(
    [bare, byA].map(({ digest }) => ({ digest })),
    { maxLength: 1 },
  ),
  mode: maybe('enforce', 'audit'),
  namespaces: maybe(undefined, undefined, ['shop'], ['shop', 'lab']),
  namespaceSelector: maybe(
    ...[undefined, undefined, { matchLabels: { tier: 'prod' } }],
    ...['Exists', 'DoesNotExist'].map((operator) => ({ matchExpressions: [{ key: 'tier', operator }] })),
    { matchExpressions: [{ key: 'kubernetes.io/metadata.name', operator: 'NotIn', values: ['lab'] }] },
  ),
  platforms: maybe(undefined, undefined, ['linux/arm64']),
};
const policy = fc.record(FIELDS);

/** Two unrelated policies almost never compare as equal or stricter, so the new one is the old one with a few edits. */
const first =
  (change) =>
  ([one, ...rest]) => [{ ...one, ...change(one) }, ...rest];
const edit = fc.oneof(
  ...Object.entries(FIELDS).map(([field, values]) => values.map((value) => first(() => ({ [field]: value })))),
  {
    weight: 6,
    arbitrary: fc
      .tuple(scope, requirements)
      .map(([name, list]) => first(({ scopes }) => ({ scopes: { ...scopes, [name]: list } }))),
  },
  {
    weight: 3,
    arbitrary: fc
      .nat()
      .map((n) => first(({ scopes }) => ({ scopes: Object.fromEntries(Object.entries(scopes).toSpliced(n % 4, 1)) }))),
  },
  { weight: 2, arbitrary: exception.map((one) => first(({ exceptions }) => ({ exceptions: [...exceptions, one] }))) },
  { weight: 2, arbitrary: policy.map((added) => (all) => [...all, added]) },
  { weight: 2, arbitrary: fc.constant((all) => [...all, all[0]]) },
  fc.constant((all) => (all.length > 1 ? all.slice(1) : all)),
  fc.constant((all) => all.toReversed()),
);

async function load(written) {
  const policies = await Promise.all(
    written.map(({ default: fallback, scopes, ...settings }, index) => {
      const files = {
        'policy.json': { default: fallback, transports: { docker: scopes } },
        'countersign.yaml': settings,
      };
      return compile({ ...registry.policyFiles, ...files }, { name: `policy-${index}` });
    }),
  );
  expect(policies.map(({ problem }) => problem).filter(Boolean)).toEqual([]);
  return policies;
}

/** Returns whether the image passes every policy, and whether it passes those that enforce. */
function judgeUnder(policies) {
  const set = new PolicySet(policies);
  const verifier = newVerifier({ registry: client, cache: { staleMs: 0 } });
  return async (image, [namespace, labels]) => {
    const applying = set.select(namespace, { ...labels, 'kubernetes.io/metadata.name': namespace });
    const options = { namespace, keychain: async () => ANONYMOUS };
    const findings = await Promise.all(applying.map((each) => verifier.verify(image, each, options)));
    const failed = findings.filter(({ verdict }) => verdict !== 'allow');
    return { passes: failed.length === 0, isAdmitted: failed.every((each) => each.policy.mode !== 'enforce') };
  };
}

async function newlyAdmitted(before, after) {
  const [old, now] = [judgeUnder(before), judgeUnder(after)];
  const cases = PLACES.flatMap((place) => references.map((image) => [image, place]));
  const found = await Promise.all(
    cases.map(async ([image, place]) => {
      const was = await old(image, place);
      const is = was.passes ? was : await now(image, place);
      return (is.passes && !was.passes) || (is.isAdmitted && !was.isAdmitted)
        ? [`${image} in ${JSON.stringify(place)}`]
        : [];
    }),
  );
  return found.flat();
}

test(
  'if nothing more may be admitted, no image passes the new policies and fails the old',
  { timeout: 3_600_000 },
  async () => {
    let checked = 0;
    await fc.assert(
      fc.asyncProperty(listOf(policy, 2), listOf(edit, 3), async (written, edits) => {
        const edited = edits.reduce((all, change) => change(all), written);
        const [before, after] = [await load(written), await load(edited)];
        const { mayAdmitMore } = diffPolicies(before, after);
        if (mayAdmitMore || JSON.stringify(written) === JSON.stringify(edited)) return;
        checked++;
        expect(await newlyAdmitted(before, after), JSON.stringify({ written, edited })).toEqual([]);
      }),
      { numRuns: RUNS, endOnFailure: true },
    );
    // A comparison that always said "may" would pass the check above.
    expect(checked).toBeGreaterThan(RUNS / 6);
  },
);

test('the check above would notice a policy that admits more', async () => {
  const under = (fallback) => load([{ default: [fallback], scopes: {} }]);
  expect(await newlyAdmitted(await under(a.requirement()), await under(b.requirement()))).toContain(
    `${byB.ref} in ["shop",{}]`,
  );
});

test('a policy means the same as itself', async () => {
  await fc.assert(
    fc.asyncProperty(listOf(policy, 2), async (written) => {
      expect(diffPolicies(await load(written), await load(written)).changes).toEqual([]);
    }),
  );
});
