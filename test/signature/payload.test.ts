import { expect, test } from 'vitest';
import { ATOMIC_SIGNATURE, readPodmanPayload, readStatement } from '../../src/signature/payload.ts';
import { hasOtherSpellings, unwrappedPredicate } from '../../src/signature/predicate.ts';
import { statement } from '../support/cosign.ts';
import { denialOf } from '../support/faults.ts';
import { simpleSigning } from '../support/gpg.ts';
import { toJson } from '../support/registry.ts';

const image = { digest: `sha256:${'a'.repeat(64)}`, ref: 'registry.example/app:1' };
const SPDX = 'https://spdx.dev/Document';
const readPodman = (payload) => readPodmanPayload(toJson(payload), ATOMIC_SIGNATURE);

test("podman's payload gives the digest and the reference", () => {
  expect(readPodman(simpleSigning(image))).toEqual({ digest: image.digest, reference: image.ref, annotations: {} });
});

test.each([
  ['an unknown field', { ...simpleSigning(image), more: 1 }, 'has a missing or unknown field'],
  ['another type', simpleSigning(image, 'other'), 'is not of type'],
  ['a null optional part', simpleSigning(image, ATOMIC_SIGNATURE, null), 'part of the signed payload is malformed'],
  ['a reference that is no text', simpleSigning({ ...image, ref: 1 }), 'names no image'],
  ['a digest that is no text', simpleSigning({ ...image, digest: 1 }), 'names no valid digest'],
  ['a short digest', simpleSigning({ ...image, digest: 'sha256:a' }), 'names no valid digest'],
])("podman's payload is refused with %s", async (_, payload, reason) => {
  expect(await denialOf(() => readPodman(payload))).toMatch(new RegExp(`^bad-signature: .*${reason}`));
});

test('only the subjects of a statement that have a SHA-256 digest are claims', () => {
  const document = statement(image);
  document.subject.unshift({ digest: { sha512: 'b' } });
  expect(readStatement(toJson(document)).claims).toEqual([{ digest: image.digest, annotations: {} }]);
});

test.each([{ _type: undefined }, { _type: 'other' }, { predicateType: undefined }])(
  'a statement is refused with %o',
  async (fields) => {
    expect(await denialOf(() => readStatement(toJson({ ...statement(image), ...fields })))).toBe(
      'bad-signature: the payload is not an in-toto statement',
    );
  },
);

test.each([
  [SPDX, true],
  ['cosign.sigstore.dev/attestation/v1', true],
  ['https://cosign.sigstore.dev/attestation/v1', true],
  ['https://slsa.dev/provenance/v1', false],
])('%s has other spellings: %s', (type, expected) => {
  expect(hasOtherSpellings(type)).toBe(expected);
});

test.each([
  ['no predicate', SPDX, undefined, {}],
  ['JSON in Data', SPDX, { Data: '{"name":"app"}' }, { name: 'app' }],
  ['text that is not JSON', SPDX, 'SPDXVersion: SPDX-2.3', 'SPDXVersion: SPDX-2.3'],
  ['Data in a predicate that is no SBOM', 'https://example.com/other', { Data: '1' }, { Data: '1' }],
])('unwrapping %s', (_, predicateType, predicate, expected) => {
  expect(unwrappedPredicate({ predicateType, document: { predicate } })).toEqual(expected);
});
