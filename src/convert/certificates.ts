// Converts a cosign attestor that is given by a certificate, by the chain of its CA, or by both.
import { X509Certificate } from 'node:crypto';
import { at, InputError } from '../support/errors.ts';
import type { Conversion } from './conversion.ts';
import { certificateKey, pemBlocks } from './keys.ts';
import type { Signer } from './requirements.ts';

export interface CertificateAttestor {
  readonly cert: string | undefined;
  readonly certChain: string | undefined;
  readonly hash?: string | undefined;
  /** True if the source would want the certificate to prove that it is in a certificate transparency log. */
  readonly wantsSct: boolean;
  /** The place of `certChain`, for messages. */
  readonly place: string;
}

const NO_SCT =
  "Kyverno wants such a certificate in a transparency log, and Countersign does not check that of one's own CA";

export function certificateSigner(attestor: CertificateAttestor, conversion: Conversion): Signer {
  const { cert, certChain, hash, wantsSct, place } = attestor;
  if (certChain === undefined) return certificateKey(cert ?? '', hash, conversion);
  if (wantsSct && !conversion.options.approximate)
    throw new InputError(`certChain: ${NO_SCT}; --approximate goes without it, which admits more`);
  if (wantsSct) conversion.approximates(place, NO_SCT, 'the certificate alone');

  const chain = pemBlocks(certChain).map((block) => at('certChain', () => new X509Certificate(block)));
  if (cert === undefined) {
    const caRootsPath = conversion.addFile('ca', 'pem', chain.map((each) => each.toString()).join(''));
    return { pki: { caRootsPath, anySubject: true } };
  }
  // The source checks the certificate against the chain, and then uses only its key.
  const leaf = at('cert', () => new X509Certificate(pemBlocks(cert)[0]));
  if (!chain.some(({ publicKey }) => leaf.verify(publicKey))) throw new InputError('certChain did not issue cert');
  return certificateKey(cert, hash, conversion);
}
