// Reads what a stored signature claims, and proposes the requirements under which it would count. Nothing here is
// verified, and no proposal is written before the verifier has allowed the image under it.
import { X509Certificate } from 'node:crypto';
import { formatReference, type Reference, tryParseReference } from '../image/reference.ts';
import type { StoredSignature } from '../image/stored-signature.ts';
import type { WrittenRequirement } from '../policy/schema/policy.ts';
import { filesOf, type NamedFile, type Trust, underRoot } from '../policy/trust.ts';
import { isDamage, OtherKind } from '../signature/fault.ts';
import { readAttributes } from '../signature/notation/attributes.ts';
import { profileOf } from '../signature/notation/aws-signer.ts';
import { readNotationEnvelope } from '../signature/notation/envelope.ts';
import { formatSubject } from '../signature/notation/subject.ts';
import { notationSigner } from '../signature/notation/verify.ts';
import { readCosignPayload, readStatement } from '../signature/payload.ts';
import { isPredicateOfType, PREDICATE_SHORT_NAMES, SIGNATURE_PREDICATE } from '../signature/predicate.ts';
import { type Envelope, readEnvelope } from '../signature/sigstore/envelope.ts';
import { isSignatureBy, toKeyObject } from '../signature/sigstore/public-key.ts';
import { type CertificateIdentity, identityOf, parseCertificate } from '../signature/x509/certificate.ts';
import { findChains, USAGE } from '../signature/x509/chain.ts';
import { printable, quote } from '../support/text.ts';
import { isRepoDigestOrExact } from '../verify/accept/identity.ts';
import { isPullRequestBuild, keylessRuleFor } from './keyless-rule.ts';
import type { OwnKey } from './own-keys.ts';

/** A trust in the signer of one signature: under a key that the user gave, or under the keyless identity that it has. */
export interface Proposal extends Trust {
  readonly origin: 'own' | 'seen';
  /** Such as `your key ci.pub`. */
  readonly signer: string;
  /** Of several that verify, the lowest is written. */
  readonly rank: number;
  readonly ownKey?: OwnKey;
  /** Set if the trust takes a signature that was made for another repository. */
  readonly signedAs?: string | undefined;
}

/** What one signature offers: proposals, or else why it has none. */
export interface Sighting {
  readonly proposals: readonly Proposal[];
  /** The key or root that it would take to verify the signature, such as `the GPG key 567E…`. */
  readonly keyToAskFor?: string;
  /** Why the signature is no ground for trust, as a clause. */
  readonly objection?: string;
}

export interface Offer {
  readonly keys: readonly OwnKey[];
  readonly trustedRoot: NamedFile | undefined;
  readonly lookaside: string | undefined;
}

/** A proposal with this rank or more rests on an attestation, and is used only for an image with no signature. */
export const ATTESTATION_RANK = 100;
/** The attestations that an image's builder makes, best first. Anyone may scan or review an image, good or bad. */
const BUILD_ATTESTATIONS = ['slsaprovenance1', 'slsaprovenance02', 'spdx', 'cyclonedx'];

type SignedIdentity = Extract<WrittenRequirement, { type: 'signedBy' }>['signedIdentity'];

export async function sight(stored: StoredSignature, image: Reference, offer: Offer): Promise<Sighting> {
  try {
    if (stored.format === 'openpgp') return await sightOpenPgp(stored, image, offer);
    return stored.format.startsWith('notation') ? sightNotation(stored, offer) : sightSigstore(stored, image, offer);
  } catch (error) {
    if (!isDamage(error) && !(error instanceof OtherKind)) throw error;
    return { proposals: [], objection: 'a signature cannot be read' };
  }
}

function own(ownKey: OwnKey, requirement: WrittenRequirement, rank: number, ...more: NamedFile[]): Proposal {
  const signer = `your ${ownKey.kind} ${ownKey.file.name}`;
  return { origin: 'own', ownKey, signer, rank, requirement, files: filesOf(ownKey.file, ...more) };
}

async function sightOpenPgp(stored: StoredSignature, image: Reference, offer: Offer): Promise<Sighting> {
  // OpenPGP.js is large, so it loads only once a GPG signature turns up.
  const { readSignedMessage } = await import('../signature/openpgp/message.ts');
  const { payload, keyId, fingerprint } = await readSignedMessage(stored.bytes);
  const proposals = offer.keys.flatMap((ownKey) => {
    const keyring = ownKey.kind === 'keyring' ? ownKey.keyring : [];
    const signer = keyring.find((key) => key.keyId === keyId);
    if (!signer) return [];
    const hasOthers = keyring.some(({ primaryFingerprint }) => primaryFingerprint !== signer.primaryFingerprint);
    const fields = { keyType: 'GPGKeys', keyPath: ownKey.file.name } as const;
    const pin = hasOthers && { fingerprints: [signer.primaryFingerprint] };
    return underSignedNames({ stored, payload, image, offer }, (signedIdentity, rank) =>
      own(ownKey, { type: 'signedBy', ...fields, ...pin, signedIdentity }, rank),
    );
  });
  return proposals.length > 0 ? { proposals } : { proposals, keyToAskFor: `the GPG key ${fingerprint ?? keyId}` };
}

/** For podman's requirements, which also check the signed name: proposes each rule that may fit it, strictest first. */
function underSignedNames(
  { stored, payload, image, offer }: { stored: StoredSignature; payload: Uint8Array; image: Reference; offer: Offer },
  propose: (rule: SignedIdentity, rank: number) => Proposal,
): Proposal[] {
  const signed = tryParseReference(readCosignPayload(payload).reference ?? '');
  if (!signed) return [];
  const lookaside = stored.store === 'lookaside' ? offer.lookaside : undefined;
  const signedAs = signed.name === image.name ? undefined : formatReference(signed);
  return identityRules(image, signed).map(([rule, rank]) => ({ ...propose(rule, rank), lookaside, signedAs }));
}

function identityRules(image: Reference, signed: Reference): [SignedIdentity, rank: number][] {
  if (signed.name === image.name)
    return isRepoDigestOrExact(image, signed) ? [[undefined, 0]] : [[{ type: 'matchRepository' }, 1]];
  const exactRepository: [SignedIdentity, number] = [{ type: 'exactRepository', dockerRepository: signed.name }, 3];
  // A copy usually keeps the end of its path, so one rule can serve all of a vendor's copied images.
  const copy = image.name.split('/');
  const original = signed.name.split('/');
  while (copy.length > 1 && original.length > 1 && copy.at(-1) === original.at(-1)) {
    copy.pop();
    original.pop();
  }
  return [[{ type: 'remapIdentity', prefix: copy.join('/'), signedPrefix: original.join('/') }, 2], exactRepository];
}

function sightNotation(stored: StoredSignature, { keys }: Offer): Sighting {
  const envelope = readNotationEnvelope(stored);
  const chain = envelope.certificates.map((der) => new X509Certificate(der));
  const { subject, awsProfileVersion, description } = notationSigner(chain[0] as X509Certificate, envelope);
  const roots = keys.filter((each) => each.kind === 'root');
  const root = roots.findLast(({ der }) => chain.some(({ raw }) => raw.equals(der)));
  if (!root) {
    const hash = chain.at(-1)?.fingerprint256.replaceAll(':', '').toLowerCase() ?? '';
    return { proposals: [], keyToAskFor: `the Notation root with SHA-256 ${hash}, for ${description}` };
  }
  const named =
    awsProfileVersion === undefined
      ? subject && { subjects: [formatSubject(subject)] }
      : { awsSigningProfiles: [profileOf(awsProfileVersion)] };
  if (!named) return { proposals: [], objection: `only anySubject would match the Notation signer ${description}` };
  const { authenticTime } = readAttributes(envelope, true);
  const rootField = authenticTime ? 'signingAuthorityRootsPath' : 'caRootsPath';
  const requirement = { type: 'notationSigned', [rootField]: root.file.name, ...named } as const;
  // With a timestamp, the image goes on passing once its certificate has expired. So that is the better rule.
  const stamped = (envelope.timestamp && !authenticTime ? roots : []).map(({ file }) => {
    const timestampRoot = { ...file, name: file.name === root.file.name ? `timestamps-${file.name}` : file.name };
    return own(root, { ...requirement, timestampRootsPath: timestampRoot.name }, 0, timestampRoot);
  });
  return { proposals: [...stamped, own(root, requirement, 1)] };
}

/** The fields that say what is signed, and the rank that goes with them. */
interface Signed {
  readonly fields: { type: 'cosignSigned' } | { type: 'attested'; predicateType: string; signedManifests?: true };
  readonly rank: number;
}

function sightSigstore(stored: StoredSignature, image: Reference, offer: Offer): Sighting {
  const envelope = readEnvelope(stored.manifest?.signature ?? stored);
  const signed = whatIsSigned(stored, envelope);
  if (typeof signed === 'string') return { proposals: [], objection: signed };
  const { signatures, signedBytes, payload, certificate } = envelope;
  const proposals = offer.keys.flatMap((ownKey) => {
    if (ownKey.kind === 'root') return underOwnCa(ownKey, envelope, signed, offer);
    if (ownKey.kind !== 'key') return [];
    if (!signatures.some((each) => isSignatureBy(toKeyObject(ownKey.key), signedBytes, each, 'cosign'))) return [];
    const keyPath = ownKey.file.name;
    if (stored.store !== 'lookaside') return own(ownKey, { ...signed.fields, keyPath }, signed.rank);
    // Only podman's own requirement reads a lookaside.
    return underSignedNames({ stored, payload, image, offer }, (signedIdentity, rank) =>
      own(ownKey, { type: 'sigstoreSigned', keyPath, signedIdentity }, rank),
    );
  });
  const owner = image.name.split('/', 2).join('/');
  if (!certificate)
    return proposals.length > 0 ? { proposals } : { proposals, keyToAskFor: `the cosign key for ${owner}` };
  const keyless = sightKeyless(identityOf(parseCertificate(certificate)), envelope, signed, { image, offer });
  return proposals.length > 0 ? { proposals: [...proposals, ...keyless.proposals] } : keyless;
}

/** Returns a clause instead if the statement is of a type that says nothing of who built the image. */
function whatIsSigned({ format, bytes, manifest }: StoredSignature, { payload }: Envelope): Signed | string {
  const type = format === 'cosign' ? SIGNATURE_PREDICATE : readStatement(manifest ? bytes : payload).predicateType;
  if (type === SIGNATURE_PREDICATE && !manifest) return { fields: { type: 'cosignSigned' }, rank: 0 };
  const index = placeAmongBuildAttestations(type);
  const predicateType = BUILD_ATTESTATIONS[index];
  if (predicateType === undefined) return `an attestation of type ${quote(type)} does not say who built the image`;
  const fields = { type: 'attested', predicateType, ...(manifest && { signedManifests: true as const }) } as const;
  return { fields, rank: ATTESTATION_RANK + 10 * index + (manifest ? 5 : 0) };
}

function placeAmongBuildAttestations(type: string): number {
  return BUILD_ATTESTATIONS.findIndex((name) => isPredicateOfType(type, PREDICATE_SHORT_NAMES.get(name) ?? ''));
}

export function isBuildAttestation(type: string): boolean {
  return placeAmongBuildAttestations(type) >= 0;
}

function underOwnCa(root: OwnKey & { kind: 'root' }, envelope: Envelope, signed: Signed, offer: Offer): Proposal[] {
  const { certificate, offeredChain, logEntries, timestamps } = envelope;
  if (!certificate) return [];
  const [chain] = findChains(certificate, { anchors: [root.der], intermediates: offeredChain }, USAGE.codeSigning);
  const name = chain && pkiNameOf(identityOf(parseCertificate(certificate)));
  if (!name) return [];
  const requirement = { ...signed.fields, pki: { caRootsPath: root.file.name, ...name } };
  const plain = own(root, requirement, signed.rank + 2);
  // A log entry or a timestamp shows that a certificate which has since expired was valid when it signed.
  const { trustedRoot } = offer;
  if (!trustedRoot || logEntries.length + timestamps.length === 0) return [plain];
  return [own(root, { ...requirement, trustedRootPath: trustedRoot.name }, signed.rank + 1, trustedRoot), plain];
}

function pkiNameOf({ emails: [email], uris: [uri], hostnames: [hostname] }: CertificateIdentity): object | undefined {
  if (uri !== undefined) return { subjectURI: uri };
  if (email !== undefined) return { subjectEmail: email };
  return hostname === undefined ? undefined : { subjectHostname: hostname };
}

function sightKeyless(
  identity: CertificateIdentity,
  { logEntries, timestamps }: Envelope,
  signed: Signed,
  { image, offer }: { image: Reference; offer: Offer },
): Sighting {
  const keyless = keylessRuleFor(identity);
  if (!keyless) return { proposals: [], keyToAskFor: `the CA that issued ${identity.description}` };
  if (isPullRequestBuild(identity))
    return { proposals: [], objection: `${identity.description} is the build of a pull request` };
  // GitHub timestamps the attestations of a private repository, and logs none.
  const witness = logEntries.length === 0 && timestamps.length > 0 && { requireTlog: false, requireTimestamp: true };
  const requirement = { ...signed.fields, keyless, ...witness };
  const caller = identity.extensions.sourceRepositoryURI ?? identity.extensions.githubWorkflowRepository;
  const [subject = ''] = identity.subjects;
  const calledBy = caller === undefined || subject.includes(`${caller}/`) ? '' : `, called by ${quote(caller)}`;
  const signer = printable(identity.description + calledBy);
  const rank = signed.rank + rankOfIdentity(caller ?? subject, keyless.subjectRegExp !== undefined, image);
  return { proposals: [underRoot({ origin: 'seen', signer, rank, requirement, files: filesOf() }, offer.trustedRoot)] };
}

/** Anyone who can push can add a signature. Prefer one whose source is named like the image's owner, and then a release. */
function rankOfIdentity(source: string, isVersioned: boolean, { path }: Reference): number {
  const isNamedAlike = source
    .toLowerCase()
    .split(/[/@]/)
    .includes(path.split('/')[0] ?? '');
  return (isNamedAlike ? 0 : 2) + (isVersioned ? 0 : 1);
}
