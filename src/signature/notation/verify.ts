// Verifies a Notation signature and its certificate chain. verify/accept/ then checks the signer's identity and
// revocation.
import { constants, type KeyObject, verify, X509Certificate } from 'node:crypto';
import { isDigest } from '../../image/digest.ts';
import { parseStrictJson } from '../../parse/strict-json.ts';
import { dig, digNumber, digString, isObject } from '../../parse/values.ts';
import { quote } from '../../support/text.ts';
import { badPayload, SignatureFault, untrusted, unverifiable } from '../fault.ts';
import type { Claim } from '../payload.ts';
import { idOfNotationSigner } from '../signer-id.ts';
import type { NotationSigner, Signed } from '../signed.ts';
import { identityOf, parseCertificate } from '../x509/certificate.ts';
import { type Chain, describeInvalidity, expiryOfChain, isValidAt } from '../x509/chain.ts';
import { isOver, readTimestamp, timestampChain } from '../x509/timestamp.ts';
import { awsSignerOf, readAttributes, type SignedAttributes } from './attributes.ts';
import { flawInChain } from './chain.ts';
import type { NotationEnvelope } from './envelope.ts';
import { formatSubject, subjectOf } from './subject.ts';

export interface NotationTrust {
  /**
   * Which signing scheme the roots are trusted for. The two kinds are never merged: the signer picks the scheme, so the
   * holder of a CA's certificate could otherwise pose as a signing authority and backdate a signature.
   */
  readonly kind: 'ca' | 'signingAuthority';
  readonly roots: readonly Uint8Array[];
  /**
   * Roots of trusted timestamp authorities. If there are any, a signature needs a timestamp: always, or only once its
   * certificate has expired, depending on `verifyTimestamp`.
   */
  readonly timestampRoots: readonly Uint8Array[];
  readonly verifyTimestamp: 'always' | 'afterCertExpiry';
}

export interface NotationSignature {
  readonly signed: Signed;
  readonly chain: Chain;
  readonly timestampChain: Chain | undefined;
  readonly attributes: SignedAttributes;
}

/** The one algorithm that Notation allows for each RSA key size and each curve. */
const ALGORITHMS = new Map<unknown, string>([
  [2048, 'PS256'],
  [3072, 'PS384'],
  [4096, 'PS512'],
  ['prime256v1', 'ES256'],
  ['secp384r1', 'ES384'],
  ['secp521r1', 'ES512'],
]);

/**
 * Verifies that the leaf's key signed the envelope, that the chain holds a trusted root and meets Notation's rules,
 * that the attributes are valid and their scheme matches `trust.kind`, and that the chain was valid at the relevant
 * time (see `checkTime`). Throws otherwise. It does not check the signer's subject, revocation or the payload, and the
 * caller must compare `signed.expiresAt` with the clock.
 */
export function verifyNotation(
  envelope: NotationEnvelope,
  trust: NotationTrust,
  allowsAws: boolean,
): NotationSignature {
  const chain = envelope.certificates.map((der) => new X509Certificate(der));
  const [leaf] = chain as [X509Certificate];
  const signer = notationSigner(leaf, envelope);
  checkSignature(envelope, leaf.publicKey);
  if (!chain.some(({ raw }) => trust.roots.some((root) => raw.equals(root))))
    throw untrusted(`no trusted root is in the chain of ${signer.description}`);
  const flaw = flawInChain(chain);
  if (flaw) throw unverifiable(`the chain of ${signer.description} ${flaw}`);

  const attributes = readAttributes(envelope, allowsAws);
  if ((attributes.authenticTime !== undefined) !== (trust.kind === 'signingAuthority')) {
    const scheme = attributes.authenticTime ? 'a signing authority' : 'a CA';
    const field = attributes.authenticTime ? 'signingAuthorityRootsPath' : 'caRootsPath';
    throw new SignatureFault(
      'untrusted-signer',
      'validity',
      `${signer.description} signed under ${scheme}, whose root belongs in ${field}`,
    );
  }
  const { validUntil, stampedBy } = checkTime(chain, envelope, attributes, trust);
  const signed = { signer, payload: envelope.payload, expiresAt: Math.min(validUntil, attributes.expiresAt) };
  return { signed, chain, timestampChain: stampedBy, attributes };
}

/** Returns the signer's identity: the leaf certificate's subject and any AWS Signer profile. Nothing is verified. */
export function notationSigner(leaf: X509Certificate, envelope: NotationEnvelope): NotationSigner {
  const identity = identityOf(parseCertificate(leaf.raw));
  const subject = subjectOf(leaf);
  const awsProfileVersion = awsSignerOf(envelope)?.profileVersionArn;
  const written = subject ? formatSubject(subject) : leaf.subject.replaceAll('\n', ', ');
  const description =
    quote(written) + (awsProfileVersion === undefined ? '' : ` (profile ${quote(awsProfileVersion)})`);
  return {
    kind: 'notation',
    subject,
    awsProfileVersion,
    description,
    identity,
    id: idOfNotationSigner(leaf, awsProfileVersion),
  };
}

/** Throws unless the envelope names the algorithm that the key requires, and the signature verifies under the key. */
function checkSignature({ algorithm, signedBytes, signature }: NotationEnvelope, key: KeyObject): void {
  const { modulusLength, namedCurve } = key.asymmetricKeyDetails ?? {};
  const required = key.asymmetricKeyType === 'dsa' ? undefined : ALGORITHMS.get(namedCurve ?? modulusLength);
  if (required !== algorithm)
    throw unverifiable(`the algorithm ${quote(algorithm)} does not fit the certificate's key`);
  const scheme = namedCurve ? ({ dsaEncoding: 'ieee-p1363' } as const) : { padding: constants.RSA_PKCS1_PSS_PADDING };
  if (!verify(`sha${algorithm.slice(2)}`, signedBytes, { key, ...scheme }, signature))
    throw unverifiable('the signature does not verify under its own certificate');
}

/**
 * Throws unless the certificate chain is valid at the relevant time. That is the signing time that a signing authority
 * attests, if any. Otherwise it is the timestamp's whole accuracy range if the policy requires a timestamp, or else
 * now. Returns the time at which this result expires, and the timestamp authority's chain if a timestamp was used.
 */
function checkTime(
  chain: Chain,
  envelope: NotationEnvelope,
  { authenticTime }: SignedAttributes,
  trust: NotationTrust,
): { validUntil: number; stampedBy?: Chain } {
  const expectValidAt = (time: Date, remedy?: string): void => {
    if (isValidAt(chain, time)) return;
    const invalidity = describeInvalidity(chain, time);
    throw new SignatureFault('expired', 'validity', invalidity.reason, remedy ?? invalidity.remedy);
  };
  if (authenticTime) {
    expectValidAt(authenticTime);
    return { validUntil: Infinity };
  }
  const needsTimestamp =
    trust.timestampRoots.length > 0 && (trust.verifyTimestamp === 'always' || Date.now() > expiryOfChain(chain));
  if (!needsTimestamp) {
    expectValidAt(
      new Date(),
      envelope.timestamp && "The signature has a timestamp: give its authority's root as timestampRootsPath",
    );
    return { validUntil: expiryOfChain(chain) };
  }

  const refusal = (problem: string): SignatureFault =>
    new SignatureFault(
      'expired',
      'validity',
      `the policy asks for a timestamp, and ${problem}`,
      'Sign with notation sign --timestamp-url, under an authority in timestampRootsPath',
    );
  if (!envelope.timestamp) throw refusal('the signature has none');
  const timestamp = readTimestamp(envelope.timestamp);
  if (!isOver(timestamp, envelope.signature)) throw refusal('the one that is there is over something else');
  const stampedBy = timestampChain(timestamp, { anchors: trust.timestampRoots, intermediates: [] });
  if (!stampedBy) throw refusal('no trusted authority made the one that is there');
  for (const sign of [-1, 1]) expectValidAt(new Date(timestamp.time.getTime() + sign * timestamp.accuracyMs));
  return { validUntil: Infinity, stampedBy };
}

/**
 * Returns the digest, media type, size and annotations of the payload's `targetArtifact`. Throws unless the payload is
 * strict JSON with a valid digest. It does not compare them with an image.
 */
export function readNotationPayload(payload: Uint8Array): Claim {
  const target = dig(parseStrictJson(payload, 'manifestValues'), 'targetArtifact');
  const digest = digString(target, 'digest') ?? '';
  const annotations = dig(target, 'annotations');
  if (!isDigest(digest)) throw badPayload('the signed payload names no valid digest');
  const descriptor = { mediaType: digString(target, 'mediaType') ?? '', size: digNumber(target, 'size') };
  return { digest, descriptor, annotations: isObject(annotations) ? annotations : {} };
}
