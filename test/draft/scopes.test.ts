import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { prepareBase } from '../../src/draft/base.ts';
import { filesOfDraft } from '../../src/draft/files.ts';
import { planScopes } from '../../src/draft/scopes.ts';
import { parseImage } from '../../src/image/reference.ts';
import { isUnder } from '../../src/policy/scope-names.ts';
import { findListing } from '../../src/publishers/catalogue.ts';
import { trustsOf } from '../../src/publishers/entries.ts';

const base = await prepareBase({ given: undefined, typedHosts: [], lookaside: undefined });
const trustIn = (signer) => ({
  origin: signer.startsWith('own') ? 'own' : 'seen',
  signer,
  rank: 0,
  requirement: { type: 'cosignSigned', keyless: { issuer: 'i', subject: signer } },
  files: new Map(),
});
const verified = (name, ...trusts) => ({ kind: 'verified', reference: parseImage(name), trusts });

function plan(images, unsigned = []) {
  const repositories = [...images.map(({ reference }) => reference.name), ...unsigned];
  return planScopes(images, { policy: base.policy, trustedRoot: undefined, repositories, reserved: [] });
}
const namesFor = (signersByName, unsigned) =>
  plan(
    Object.entries(signersByName).map(([name, signer]) => verified(name, trustIn(signer))),
    unsigned,
  ).map(({ name }) => name);

const ECR = '123456789012.dkr.ecr.eu-west-1.amazonaws.com';

test.each([
  [{ 'h.example/a/x': 'own', 'h.example/a/y/z': 'own' }, ['h.example/a']],
  [{ 'h.example/a/b/x': 'own', 'h.example/a/b/y': 'own' }, ['h.example/a/b']],
  [{ 'h.example/a/x': 'own', 'h.example/b/x': 'own' }, ['h.example/a/x', 'h.example/b/x']],
  [{ 'h.example/x': 'own', 'h.example/y': 'own' }, ['h.example/x', 'h.example/y']],
  [{ [`${ECR}/x`]: 'own', [`${ECR}/a/y`]: 'own' }, [ECR]],
  [{ 'public.ecr.aws/a/x': 'own', 'public.ecr.aws/b/x': 'own' }, ['public.ecr.aws/a/x', 'public.ecr.aws/b/x']],
  [{ [`${ECR}/x`]: 'seen', [`${ECR}/y`]: 'seen' }, [`${ECR}/x`, `${ECR}/y`]],
  [{ 'h.example/a/x': 'seen', 'h.example/a/y': 'seen' }, ['h.example/a']],
  [
    { 'h.example/a/x': 'seen', 'h.example/a/y': 'seen', 'h.example/a/z': 'own' },
    ['h.example/a/x', 'h.example/a/y', 'h.example/a/z'],
  ],
  [{ 'h.example/a/x': 'own', 'h.example/a/y': 'own', 'h.example/a/z': 'seen' }, ['h.example/a', 'h.example/a/z']],
  [{ 'docker.io/library/x': 'own', 'docker.io/library/y': 'own' }, ['docker.io/library/x', 'docker.io/library/y']],
  [{ 'quay.io/argoproj/x': 'seen', 'quay.io/argoproj/y': 'seen' }, ['quay.io/argoproj/x', 'quay.io/argoproj/y']],
])('%j gets the scopes %j', (signers, expected) => expect(namesFor(signers)).toEqual(expected));

test('every image keeps a signer that it verified under, no host is a scope, and order does not matter', () => {
  const part = fc.constantFrom('a', 'b', 'c');
  const name = fc.array(part, { minLength: 1, maxLength: 3 }).map((parts) => ['h.example', ...parts].join('/'));
  const signers = fc.subarray(['own 1', 'own 2', 'seen 1', 'seen 2'], { minLength: 1, maxLength: 2 });
  const image = fc.tuple(name, signers).map(([each, names]) => verified(each, ...names.map(trustIn)));
  const outline = (scopes) => scopes.map(({ name, trusts }) => [name, trusts.map(({ signer }) => signer)]);
  fc.assert(
    fc.property(fc.array(image, { maxLength: 12 }), (images) => {
      const scopes = outline(plan(images));
      for (const { reference, trusts } of images) {
        const [, trusted] = scopes.findLast(([scope]) => isUnder(reference.name, scope));
        expect(trusts.some(({ signer }) => trusted.includes(signer))).toBe(true);
      }
      expect(scopes.map(([scope]) => scope)).not.toContain('h.example');
      expect(outline(plan(images.toReversed()))).toEqual(scopes);
    }),
  );
});

// Nobody but the publishers can sign with these keys, so the images are only said to have verified.
function published(name, index = 0) {
  const scopes = plan([verified(name, trustsOf(findListing(parseImage(name).name))[index])]);
  const files = filesOfDraft(base, { scopes, exceptions: [], repositories: [] });
  const read = (file) => parse(Buffer.from(files.get(file)).toString());
  return { names: [...files.keys()].sort(), read, scopes: read('policy.yaml').transports.docker };
}

test("a publisher's key and lookaside come with its scope", () => {
  const { names, read, scopes } = published('registry.access.redhat.com/ubi9/ubi:9');
  expect(Object.keys(scopes)).toEqual(['registry.access.redhat.com']);
  expect(names).toEqual(['countersign.yaml', 'lookasides.yaml', 'policy.yaml', 'red-hat.gpg']);
  expect(read('lookasides.yaml').docker['registry.access.redhat.com'].lookaside).toContain('access.redhat.com');
});

test('the images that a publisher starts later are covered, and its copies on other hosts are not', () => {
  expect(Object.keys(published('quay.io/jetstack/cert-manager-controller:v1').scopes)).toContain(
    'quay.io/jetstack/cert-manager-acmesolver',
  );
  expect(Object.keys(published('quay.io/rook/ceph:v1').scopes)).toEqual(['quay.io/rook/ceph']);
});

test('a signer that only a third party reports is trusted only where an image needs it', () => {
  expect(published('registry.redhat.io/ubi9/ubi:9').names).not.toContain('red-hat-sigstore.pub');
  expect(published('registry.redhat.io/ubi9/ubi:9', 1).names).toContain('red-hat-sigstore.pub');
});

test('a retired signer is trusted only where an image still needs it', () => {
  expect(published('quay.io/strimzi/kafka:new').names).not.toContain('strimzi.pub');
  expect(published('quay.io/strimzi/kafka:old', 1).scopes).toMatchObject({
    'quay.io/strimzi/kafka': [{ type: 'anyOf', of: [{ keyless: {} }, { keyPath: 'strimzi.pub' }] }],
    'quay.io/strimzi/operator': [{ keyless: {} }],
  });
});
