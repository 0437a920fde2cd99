import type { Reference } from '../../image/reference.ts';
import type { StoredSignature } from '../../image/stored-signature.ts';
import { filesOf, underRoot } from '../../policy/trust.ts';
import { readStatement } from '../../signature/payload.ts';
import { isPredicateOfType, PREDICATE_SHORT_NAMES, SIGNATURE_PREDICATE } from '../../signature/predicate.ts';
import { type Envelope, readEnvelope } from '../../signature/sigstore/envelope.ts';
import { isSignatureBy, toKeyObject } from '../../signature/sigstore/public-key.ts';
import { type CertificateIdentity, identityOf, parseCertificate } from '../../signature/x509/certificate.ts';
import { findChains, USAGE } from '../../signature/x509/chain.ts';
import { printable, quote } from '../../support/text.ts';
import { isForOneTag, isPullRequestBuild, keylessRuleFor } from '../keyless-rule.ts';
import type { OwnKey } from '../own-keys.ts';
import { type Offer, type Proposal, type Sighting, underOwnKey } from '../proposals.ts';
import { underSignedNames } from './signed-names.ts';

/** The attestations that an image's builder makes, best first. Anyone may scan or review an image, good or bad. */
const BUILD_ATTESTATIONS = ['slsaprovenance1', 'slsaprovenance02', 'spdx', 'cyclonedx'];
const LONGEST_FULCIO_LIFE_MS = 3_600_000;

/** The fields that say what is signed, and the rank that goes with them. */
interface Signed {
  readonly fields: { type: 'cosignSigned' } | { type: 'attested'; predicateType: string; signedManifests?: true };
  readonly rank: number;
}

export function sightSigstore(stored: StoredSignature, image: Reference, offer: Offer): Sighting {
  const envelope = readEnvelope(stored.manifest?.signature ?? stored);
  const signed = whatIsSigned(stored, envelope);
  if (typeof signed === 'string') return { proposals: [], objection: signed };
  return {
    ...sightSigner(stored, envelope, signed, { image, offer }),
    isAttestation: signed.fields.type === 'attested',
  };
}

function sightSigner(
  stored: StoredSignature,
  envelope: Envelope,
  signed: Signed,
  { image, offer }: { image: Reference; offer: Offer },
): Sighting {
  const { signatures, signedBytes, payload, certificate } = envelope;
  const proposals = offer.keys.flatMap((ownKey) => {
    if (ownKey.kind === 'root') return underOwnCa(ownKey, envelope, signed, offer);
    if (ownKey.kind !== 'key') return [];
    if (!signatures.some((each) => isSignatureBy(toKeyObject(ownKey.key), signedBytes, each, 'cosign'))) return [];
    const keyPath = ownKey.file.name;
    if (stored.store !== 'lookaside') return underOwnKey(ownKey, { ...signed.fields, keyPath }, signed.rank);
    // Only podman's own requirement reads a lookaside.
    return underSignedNames({ stored, payload, image, offer }, (signedIdentity, rank) =>
      underOwnKey(ownKey, { type: 'sigstoreSigned', keyPath, signedIdentity }, rank),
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
  return { fields, rank: 10 * index + (manifest ? 5 : 0) };
}

function placeAmongBuildAttestations(type: string): number {
  return BUILD_ATTESTATIONS.findIndex((name) => isPredicateOfType(type, PREDICATE_SHORT_NAMES.get(name) ?? ''));
}

export function isBuildAttestation(type: string): boolean {
  return placeAmongBuildAttestations(type) >= 0;
}

function underOwnCa(root: OwnKey & { kind: 'root' }, envelope: Envelope, signed: Signed, offer: Offer): Proposal[] {
  const { certificate, offeredChain, logEntries, timestamps } = envelope;
  // `pki` names only a subject. For a Fulcio's certificate, that would let in a pull request, or any caller of a workflow.
  if (!certificate || isFromFulcio(certificate)) return [];
  const [chain] = findChains(certificate, { anchors: [root.der], intermediates: offeredChain }, USAGE.codeSigning);
  const name = chain && pkiNameOf(identityOf(parseCertificate(certificate)));
  if (!name) return [];
  const requirement = { ...signed.fields, pki: { caRootsPath: root.file.name, ...name } };
  const plain = underOwnKey(root, requirement, signed.rank + 2);
  // A log entry or a timestamp shows that a certificate which has since expired was valid when it signed.
  const { trustedRoot } = offer;
  if (!trustedRoot || logEntries.length + timestamps.length === 0) return [plain];
  return [
    underOwnKey(root, { ...requirement, trustedRootPath: trustedRoot.name }, signed.rank + 1, trustedRoot),
    plain,
  ];
}

/** cosign asks for an OIDC issuer in other CAs' certificates too, but those last longer than a Fulcio's minutes. */
function isFromFulcio(der: Uint8Array): boolean {
  const certificate = parseCertificate(der);
  const lifeMs = certificate.notAfter.getTime() - certificate.notBefore.getTime();
  return identityOf(certificate).issuer !== undefined && lifeMs <= LONGEST_FULCIO_LIFE_MS;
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
  const seen: Proposal = {
    origin: 'seen',
    signer,
    rank,
    requirement,
    files: filesOf(),
    isForOneTag: isForOneTag(keyless),
  };
  return { proposals: [underRoot(seen, offer.trustedRoot)] };
}

/** Anyone who can push can add a signature. Prefer one whose source's owner is named like the image's, and then a release. */
function rankOfIdentity(source: string, isVersioned: boolean, { path }: Reference): number {
  const [owner = ''] = source.replace(/^https?:\/\/[^/]+\//, '').split('/');
  const isNamedAlike = owner.toLowerCase() === path.split('/')[0];
  return (isNamedAlike ? 0 : 2) + (isVersioned ? 0 : 1);
}
