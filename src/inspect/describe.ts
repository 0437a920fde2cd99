import { X509Certificate } from 'node:crypto';
import { type Reference, tryParseReference } from '../image/reference.ts';
import type { StoredSignature } from '../image/stored-signature.ts';
import type { JsonObject } from '../parse/values.ts';
import { readAttributes } from '../signature/notation/attributes.ts';
import { profileOf } from '../signature/notation/aws-signer.ts';
import { readNotationEnvelope } from '../signature/notation/envelope.ts';
import { formatSubject } from '../signature/notation/subject.ts';
import { notationSigner, readNotationPayload } from '../signature/notation/verify.ts';
import { readSignedMessage } from '../signature/openpgp/message.ts';
import { type Claim, readCosignPayload, readStatement } from '../signature/payload.ts';
import { SIGNATURE_PREDICATE } from '../signature/predicate.ts';
import { verifyKeyless } from '../signature/sigstore/cosign.ts';
import { type Envelope, readEnvelope } from '../signature/sigstore/envelope.ts';
import type { TrustedRoot } from '../signature/sigstore/trusted-root.ts';
import { identityOf, parseCertificate } from '../signature/x509/certificate.ts';
import { messageOf } from '../support/errors.ts';
import { printable } from '../support/text.ts';
import { isRepoDigestOrExact } from '../verify/accept/identity.ts';

/**
 * A signature as `inspect` shows it. Unless `verified` is true, its details are unverified claims from the signature.
 */
export interface Description {
  readonly kind: 'signature' | 'attestation' | 'unreadable';
  readonly verified: boolean;
  /** Why the signature is not verified. */
  readonly note?: string | undefined;
  readonly signer?: string | undefined;
  /** Set if a given key or root verified it. */
  readonly signerId?: string | undefined;
  readonly predicateType?: string | undefined;
  readonly signedReference?: string | undefined;
  readonly time?: string | undefined;
  /** Set beside `signerId` if a log or a timestamp vouches for the time. `time` is then only what the signature claims. */
  readonly signedAt?: string | undefined;
  /** A policy requirement that would match this signer. */
  readonly requirement?: JsonObject | undefined;
}

export const FOR_ANOTHER_IMAGE = 'it was made for another image';

export async function describeSignature(
  stored: StoredSignature,
  image: Reference,
  digest: string,
  root: TrustedRoot,
): Promise<Description> {
  try {
    const { claims, ...description } =
      stored.format === 'openpgp'
        ? await describeOpenPgp(stored, image)
        : stored.format.startsWith('notation')
          ? describeNotation(stored)
          : describeSigstore(stored, root);
    if (claims.some((claim) => claim.digest === digest))
      return { ...description, signedReference: claims[0]?.reference };
    return { ...description, verified: false, note: FOR_ANOTHER_IMAGE, requirement: undefined };
  } catch (error) {
    return { kind: 'unreadable', verified: false, note: printable(messageOf(error), 300) };
  }
}

type Described = Description & { readonly claims: readonly Claim[] };

async function describeOpenPgp({ bytes }: StoredSignature, image: Reference): Promise<Described> {
  const { payload, keyId, fingerprint, createdAt } = await readSignedMessage(bytes);
  const claim = readCosignPayload(payload);
  return {
    kind: 'signature',
    verified: false,
    note: 'checking it takes the public key',
    signer: `GPG key ${fingerprint ?? keyId}`,
    time: isoTime(createdAt),
    claims: [claim],
    requirement: {
      type: 'signedBy',
      keyType: 'GPGKeys',
      keyPath: `${keyId}.gpg`,
      fingerprints: fingerprint && [fingerprint],
      signedIdentity: identityFor(image, tryParseReference(claim.reference ?? '')),
    },
  };
}

function identityFor(image: Reference, signed: Reference | undefined): JsonObject | undefined {
  if (!signed) return undefined;
  if (signed.name !== image.name) return { type: 'exactRepository', dockerRepository: signed.name };
  return isRepoDigestOrExact(image, signed) ? undefined : { type: 'matchRepository' };
}

function describeNotation(stored: StoredSignature): Described {
  const envelope = readNotationEnvelope(stored);
  const chain = envelope.certificates.map((der) => new X509Certificate(der));
  const { subject, awsProfileVersion, description } = notationSigner(chain[0] as X509Certificate, envelope);
  const { authenticTime, claimedTime } = readAttributes(envelope, true);
  const named = subject ? { subjects: [formatSubject(subject)] } : { anySubject: true };
  return {
    kind: 'signature',
    verified: false,
    note: `checking it takes its root, whose SHA-256 is ${chain.at(-1)?.fingerprint256 ?? ''}`,
    signer: description,
    time: isoTime((authenticTime ?? claimedTime)?.getTime()),
    claims: [readNotationPayload(envelope.payload)],
    requirement: {
      type: 'notationSigned',
      [authenticTime ? 'signingAuthorityRootsPath' : 'caRootsPath']: 'notation-root.pem',
      ...(awsProfileVersion === undefined ? named : { awsSigningProfiles: [profileOf(awsProfileVersion)] }),
      timestampRootsPath: envelope.timestamp && !authenticTime ? 'timestamp-root.pem' : undefined,
    },
  };
}

/** The signature must be for the manifest, and it is the statement in that manifest which speaks of the image. */
function describeSignedManifest(
  { bytes }: StoredSignature,
  { digest, signature }: NonNullable<StoredSignature['manifest']>,
  root: TrustedRoot,
): Described {
  const outer = describeSigstore(signature, root);
  const { predicateType, claims } = readStatement(bytes);
  const signsManifest = outer.kind === 'signature' && outer.claims.some((claim) => claim.digest === digest);
  const requirement = { ...outer.requirement, type: 'attested', predicateType, signedManifests: true };
  return { ...outer, kind: 'attestation', predicateType, requirement, claims: signsManifest ? claims : [] };
}

function describeSigstore(stored: StoredSignature, root: TrustedRoot): Described {
  if (stored.manifest) return describeSignedManifest(stored, stored.manifest, root);
  const envelope = readEnvelope(stored);
  const statement = stored.format === 'cosign' ? undefined : readStatement(envelope.payload);
  const predicateType = statement?.predicateType === SIGNATURE_PREDICATE ? undefined : statement?.predicateType;
  const { signerFields, ...signer } = envelope.certificate
    ? describeKeyless(envelope, envelope.certificate, root)
    : describeKeyed(envelope);
  return {
    kind: predicateType === undefined ? 'signature' : 'attestation',
    predicateType,
    time: isoTime(Number(envelope.logEntries[0]?.integratedTime) * 1000),
    ...signer,
    claims: statement?.claims ?? [readCosignPayload(envelope.payload)],
    requirement: { type: predicateType === undefined ? 'cosignSigned' : 'attested', predicateType, ...signerFields },
  };
}

type DescribedSigner = Pick<Description, 'verified' | 'note' | 'signer' | 'time'> & {
  readonly signerFields: JsonObject;
};

function describeKeyed({ keyHint }: Envelope): DescribedSigner {
  const signer = keyHint
    ? `a key with the hint ${printable(keyHint, 100)}`
    : 'a key, which the signature does not name';
  return { verified: false, note: 'checking it takes the public key', signer, signerFields: { keyPath: 'cosign.pub' } };
}

function describeKeyless(envelope: Envelope, certificate: Uint8Array, root: TrustedRoot): DescribedSigner {
  const { description: signer, issuer, subjects, extensions } = identityOf(parseCertificate(certificate));
  // A reusable GitHub Actions workflow signs with the same subject whichever repository calls it, so the suggested
  // requirement also names the source repository.
  const pin = ['sourceRepositoryURI', 'githubWorkflowRepository'].find((name) => name in extensions);
  const keyless = { issuer, subject: subjects[0], extensions: pin && { [pin]: extensions[pin] } };
  const requireTlog = envelope.logEntries.length > 0;
  const signerFields = { keyless, requireTlog: requireTlog ? undefined : false };
  try {
    return {
      verified: true,
      signer,
      signerFields,
      time: isoTime(verifyKeyless(envelope, { root, requireTlog, requireTimestamp: false }).witnessedAt),
    };
  } catch (error) {
    return { verified: false, note: printable(messageOf(error), 300), signer, signerFields };
  }
}

function isoTime(time: number | undefined): string | undefined {
  return time && time < 2 ** 48 ? new Date(time).toISOString() : undefined;
}
