// Proves who made a Notation signature, under a chain that the policy trusts and that was valid at the time that counts.
// Whether that signer is the right one, and whether it is revoked, is left to verify/accept/.
import { constants, type KeyObject, verify, X509Certificate } from 'node:crypto';
import { isDigest } from '../../image/digest.ts';
import { parseStrictJson } from '../../parse/strict-json.ts';
import { dig, digNumber, digString, isObject } from '../../parse/values.ts';
import { quote } from '../../support/text.ts';
import { badPayload, SignatureFault, untrusted, unverifiable } from '../fault.ts';
import type { Claim } from '../payload.ts';
import type { NotationSigner, Signed } from '../signed.ts';
import { identityOf, parseCertificate } from '../x509/certificate.ts';
import { type Chain, expiryOfChain, isValidAt } from '../x509/chain.ts';
import { isOver, readTimestamp, timestampChain } from '../x509/timestamp.ts';
import { awsSignerOf, readAttributes, type SignedAttributes } from './attributes.ts';
import { flawInChain } from './chain.ts';
import type { NotationEnvelope } from './envelope.ts';
import { formatSubject, subjectOf } from './subject.ts';

export interface NotationTrust {
  /** The two kinds of store are never pooled: the signer picks the scheme, and could backdate under the other. */
  readonly kind: 'ca' | 'signingAuthority';
  readonly roots: readonly Uint8Array[];
  /** With any, a timestamp is required. */
  readonly timestampRoots: readonly Uint8Array[];
  readonly verifyTimestamp: 'always' | 'afterCertExpiry';
}

export interface NotationSignature {
  readonly signed: Signed;
  readonly chain: Chain;
  readonly timestampChain: Chain | undefined;
  readonly attributes: SignedAttributes;
}

const ALGORITHMS = new Map<unknown, string>([
  [2048, 'PS256'],
  [3072, 'PS384'],
  [4096, 'PS512'],
  ['prime256v1', 'ES256'],
  ['secp384r1', 'ES384'],
  ['secp521r1', 'ES512'],
]);

export function verifyNotation(envelope: NotationEnvelope, trust: NotationTrust, knowsAws: boolean): NotationSignature {
  const chain = envelope.certificates.map((der) => new X509Certificate(der));
  const [leaf] = chain as [X509Certificate];
  const signer = notationSigner(leaf, envelope);
  checkSignature(envelope, leaf.publicKey);
  if (!chain.some(({ raw }) => trust.roots.some((root) => raw.equals(root))))
    throw untrusted(`no trusted root is in the chain of ${signer.description}`);
  const flaw = flawInChain(chain);
  if (flaw) throw unverifiable(`the chain of ${signer.description} ${flaw}`);

  const attributes = readAttributes(envelope, knowsAws);
  if ((attributes.authenticTime !== undefined) !== (trust.kind === 'signingAuthority')) {
    const [scheme, field] = attributes.authenticTime
      ? ['a signing authority', 'signingAuthorityRootsPath']
      : ['a CA', 'caRootsPath'];
    throw new SignatureFault(
      'untrusted-signer',
      'validity',
      `${signer.description} signed under ${scheme}, whose root belongs in ${field}`,
    );
  }
  const { goodUntil, stampedBy } = checkTime(chain, envelope, attributes, trust);
  const signed = { signer, payload: envelope.payload, expiresAt: Math.min(goodUntil, attributes.expiresAt) };
  return { signed, chain, timestampChain: stampedBy, attributes };
}

export function notationSigner(leaf: X509Certificate, envelope: NotationEnvelope): NotationSigner {
  const identity = identityOf(parseCertificate(leaf.raw));
  const [subject, awsProfileVersion] = [subjectOf(leaf), awsSignerOf(envelope)?.profileVersionArn];
  const written = subject ? formatSubject(subject) : leaf.subject.replaceAll('\n', ', ');
  const description =
    quote(written) + (awsProfileVersion === undefined ? '' : ` (profile ${quote(awsProfileVersion)})`);
  return { kind: 'notation', subject, awsProfileVersion, description, identity };
}

/** The key dictates the algorithm. */
function checkSignature({ algorithm, signedBytes, signature }: NotationEnvelope, key: KeyObject): void {
  const { modulusLength, namedCurve } = key.asymmetricKeyDetails ?? {};
  const dictated = key.asymmetricKeyType === 'dsa' ? undefined : ALGORITHMS.get(namedCurve ?? modulusLength);
  if (dictated !== algorithm)
    throw unverifiable(`the algorithm ${quote(algorithm)} does not fit the certificate's key`);
  const scheme = namedCurve ? ({ dsaEncoding: 'ieee-p1363' } as const) : { padding: constants.RSA_PKCS1_PSS_PADDING };
  if (!verify(`sha${algorithm.slice(2)}`, signedBytes, { key, ...scheme }, signature))
    throw unverifiable('the signature does not verify under its own certificate');
}

/** The chain must be valid when the signing authority says, or when a timestamp says, or else now. */
function checkTime(
  chain: Chain,
  envelope: NotationEnvelope,
  { authenticTime }: SignedAttributes,
  trust: NotationTrust,
): { goodUntil: number; stampedBy?: Chain } {
  const expectValidAt = (time: Date, remedy?: string): void => {
    if (!isValidAt(chain, time))
      throw new SignatureFault(
        'expired',
        'validity',
        `the certificate chain is not valid at ${time.toISOString()}`,
        remedy,
      );
  };
  if (authenticTime) {
    expectValidAt(authenticTime);
    return { goodUntil: Infinity };
  }
  const needsTimestamp =
    trust.timestampRoots.length > 0 && (trust.verifyTimestamp === 'always' || Date.now() > expiryOfChain(chain));
  if (!needsTimestamp) {
    expectValidAt(
      new Date(),
      envelope.timestamp && "The signature has a timestamp: give its authority's root as timestampRootsPath",
    );
    return { goodUntil: expiryOfChain(chain) };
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
  return { goodUntil: Infinity, stampedBy };
}

/** What the payload says of the image, and how its manifest was described. */
export function readNotationPayload(payload: Uint8Array): Claim {
  const target = dig(parseStrictJson(payload, 'manifestValues'), 'targetArtifact');
  const [digest, annotations] = [digString(target, 'digest') ?? '', dig(target, 'annotations')];
  if (!isDigest(digest)) throw badPayload('the signed payload names no valid digest');
  const descriptor = { mediaType: digString(target, 'mediaType') ?? '', size: digNumber(target, 'size') };
  return { digest, descriptor, annotations: isObject(annotations) ? annotations : {} };
}
