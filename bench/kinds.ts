import { gpgSigner } from '../test/support/gpg.ts';
import { NotationSigner } from '../test/support/notation.ts';
import { Sigstore } from '../test/support/sigstore.ts';
import { ci } from './support.ts';

const [release, notation, sigstore] = [await gpgSigner(), await NotationSigner.create(), await Sigstore.create()];

/** Each kind of signature: its requirement, the other files that its policy needs, and how to sign an image. */
export const KINDS = {
  'a cosign key': { requirement: ci.requirement(), sign: (image) => ci.sign(image) },
  'a key under `sigstoreSigned`': {
    requirement: ci.requirement({ type: 'sigstoreSigned' }),
    sign: (image) => ci.sign(image),
  },
  // As cosign signs: a bundle with a certificate of its own, a log entry and a timestamp.
  keyless: {
    requirement: (await sigstore.keyless()).requirement(),
    files: sigstore.files(),
    sign: async (image) => (await sigstore.keyless()).bundle(image, { stamp: true }),
  },
  GPG: { requirement: release.requirement(), sign: (image) => release.sign(image) },
  Notation: { requirement: notation.requirement(), sign: (image) => notation.sign(image) },
};

/** As cosign signed before version 3. */
export const KEYLESS_UNDER_A_TAG = { ...KINDS.keyless, sign: async (image) => (await sigstore.keyless()).sign(image) };
