// Says whether one signature requirement is at least as strict as another: every signature that `ours` accepts, `wider`
// accepts too. Keys and certificates are compared by content, and never by the name of their file.
import { isDeepStrictEqual } from 'node:util';
import { tryParseJson } from '../parse/values.ts';
import { compilePattern } from '../policy/expressions/pattern.ts';
import type { CertificateRule } from '../policy/keys/certificate-rule.ts';
import type { RequirementOf, SignatureRequirement } from '../policy/requirement.ts';
import type { CosignSigner } from '../policy/requirements/cosign-signed.ts';
import type { IdentityRule } from '../policy/requirements/signed-identity.ts';
import type { SigningTimeLimits } from '../policy/requirements/signing-time.ts';
import { includesSubject } from '../signature/notation/subject.ts';
import { isAmong, type OpenPgpKey } from '../signature/openpgp/key.ts';
import type { PublicKey } from '../signature/sigstore/public-key.ts';
import type { ChainTrust } from '../signature/x509/chain.ts';

/** Each of these accepts every signed name that those before it do. */
const IDENTITY_RULES = ['matchExact', 'matchRepoDigestOrExact', 'matchRepository'];

export function narrowsSigner(ours: SignatureRequirement, wider: SignatureRequirement): boolean {
  switch (ours.type) {
    case 'signedBy':
      return wider.type === ours.type && narrowsGpg(ours, wider);
    case 'sigstoreSigned':
      return wider.type === ours.type && narrowsPodman(ours, wider);
    case 'cosignSigned':
      return wider.type === ours.type && narrowsCosign(ours, wider);
    case 'attested':
      return wider.type === ours.type && narrowsAttested(ours, wider);
    case 'notationSigned':
      return wider.type === ours.type && narrowsNotation(ours, wider);
  }
}

/** Returns the keys of a keyring whose signatures count now. */
export function usableKeys({ keyring, fingerprints }: RequirementOf<'signedBy'>): OpenPgpKey[] {
  return keyring.filter(
    (key) => key.canSign && !key.revoked && key.expiresAt > Date.now() && isAmong(key, fingerprints),
  );
}

function narrowsGpg(ours: RequirementOf<'signedBy'>, wider: RequirementOf<'signedBy'>): boolean {
  const isCovered = (key: OpenPgpKey, other: OpenPgpKey): boolean =>
    key.fingerprint === other.fingerprint &&
    key.primaryFingerprint === other.primaryFingerprint &&
    key.expiresAt <= other.expiresAt;
  return isSubset(usableKeys(ours), usableKeys(wider), isCovered) && narrowsIdentity(ours.identity, wider.identity);
}

function narrowsIdentity(ours: IdentityRule, wider: IdentityRule): boolean {
  const rank = IDENTITY_RULES.indexOf(ours.type);
  return isDeepStrictEqual(ours, wider) || (rank >= 0 && rank <= IDENTITY_RULES.indexOf(wider.type));
}

function narrowsPodman(ours: RequirementOf<'sigstoreSigned'>, wider: RequirementOf<'sigstoreSigned'>): boolean {
  const { trust } = ours;
  const other = wider.trust;
  const narrowsTrust =
    trust.kind === 'keys'
      ? other.kind === 'keys' && isSubset(trust.keys, other.keys, isSameKey)
      : other.kind === trust.kind && narrowsChain(trust, other);
  const narrowsLog =
    other.rekorKeys.length === 0 ||
    (trust.rekorKeys.length > 0 && isSubset(trust.rekorKeys, other.rekorKeys, isSameKey));
  return (
    narrowsTrust &&
    narrowsLog &&
    narrowsCertificate(ours.certificate, wider.certificate) &&
    narrowsIdentity(ours.identity, wider.identity)
  );
}

function narrowsCosign(ours: CosignSigner, wider: CosignSigner): boolean {
  // For a certificate, a root also proves when it signed, and so can admit one that has since expired.
  const needsNoRoot = wider.trustedRoot === undefined && wider.certificate === undefined;
  return [
    isSubset(ours.keys, wider.keys, isSameKey),
    isSubset(ours.keyRefs, wider.keyRefs, (a, b) => a.uri === b.uri),
    narrowsCertificate(ours.certificate, wider.certificate),
    ours.ca && wider.ca ? narrowsChain(ours.ca, wider.ca) : ours.ca === wider.ca,
    needsNoRoot || isSameRoot(ours.trustedRoot, wider.trustedRoot),
    ours.requireTlog || !wider.requireTlog,
    ours.requireTimestamp || !wider.requireTimestamp,
    narrowsTimes(ours, wider),
    narrowsStorage(ours, wider),
  ].every(Boolean);
}

function narrowsAttested(ours: RequirementOf<'attested'>, wider: RequirementOf<'attested'>): boolean {
  const hasConditions = isSubset(wider.conditions, ours.conditions, (a, b) => a.expression === b.expression);
  const readsMore = (a: typeof ours, b: typeof ours): boolean => a.signedManifests === true && !b.signedManifests;
  if (ours.predicateType !== wider.predicateType || !hasConditions || readsMore(ours, wider)) return false;
  if (wider.select === 'any') return narrowsCosign(ours, wider);
  // Under `newest` and `all`, a failing attestation refuses the image. Trusting fewer signers could hide that one.
  const seesTheSame = narrowsCosign(ours, wider) && narrowsCosign(wider, ours) && !readsMore(wider, ours);
  return ours.select === wider.select && seesTheSame;
}

function narrowsNotation(ours: RequirementOf<'notationSigned'>, wider: RequirementOf<'notationSigned'>): boolean {
  const { roots, ...timestamps } = ours.trust;
  const { roots: widerRoots, ...widerTimestamps } = wider.trust;
  const { subjects, awsProfiles } = ours;
  return [
    isSubset(roots, widerRoots, isSameBytes),
    isDeepStrictEqual(timestamps, widerTimestamps),
    !wider.subjects || (subjects && isSubset(subjects, wider.subjects, includesSubject)),
    awsProfiles && wider.awsProfiles ? isSubset(awsProfiles, wider.awsProfiles) : awsProfiles === wider.awsProfiles,
    ours.checksRevocation || !wider.checksRevocation,
    narrowsStorage(ours, wider),
  ].every(Boolean);
}

type Storage = Pick<CosignSigner, 'annotations' | 'signatureRepository'>;

function narrowsStorage(ours: Storage, wider: Storage): boolean {
  const placeOf = ({ signatureRepository: place }: Storage): unknown[] => [place?.name, place?.scope];
  return (
    isSubset(Object.entries(wider.annotations), Object.entries(ours.annotations)) &&
    isDeepStrictEqual(placeOf(ours), placeOf(wider))
  );
}

function narrowsTimes(ours: SigningTimeLimits, wider: SigningTimeLimits): boolean {
  const isAtLeast = (a = -Infinity, b = -Infinity): boolean => a >= b;
  const isAtMost = (a = Infinity, b = Infinity): boolean => a <= b;
  return (
    isAtLeast(ours.minAge?.ms, wider.minAge?.ms) &&
    isAtMost(ours.maxAge?.ms, wider.maxAge?.ms) &&
    isAtLeast(ours.signedAfter, wider.signedAfter) &&
    isAtMost(ours.signedBefore, wider.signedBefore)
  );
}

function narrowsCertificate(ours: CertificateRule | undefined, wider: CertificateRule | undefined): boolean {
  if (!ours || !wider) return ours === wider;
  const extensions = Object.keys({ ...wider.extensions, ...wider.extensionRegExps });
  const extensionOf = (rule: CertificateRule, name: string): Name => ({
    exact: rule.extensions?.[name],
    pattern: rule.extensionRegExps?.[name],
  });
  const namesOf = (rule: CertificateRule): Name[] => [
    { exact: rule.issuer, pattern: rule.issuerRegExp },
    { exact: rule.subject, pattern: rule.subjectRegExp },
    { exact: rule.email },
    { exact: rule.hostname },
    { exact: rule.uri },
    ...extensions.map((name) => extensionOf(rule, name)),
  ];
  const ourNames = namesOf(ours);
  return namesOf(wider).every((name, index) => narrowsName(ourNames[index] ?? {}, name));
}

interface Name {
  readonly exact?: string | undefined;
  readonly pattern?: string | undefined;
}

/** Two patterns are compared only as text, so of two that differ, neither is known to be the narrower. */
function narrowsName(ours: Name, { exact, pattern }: Name): boolean {
  if (exact !== undefined && ours.exact !== exact) return false;
  if (pattern === undefined || ours.pattern === pattern) return true;
  return ours.exact === undefined
    ? pattern === '.*' && ours.pattern !== undefined
    : compilePattern(pattern).matches(ours.exact);
}

function narrowsChain(ours: ChainTrust, wider: ChainTrust): boolean {
  return (
    isSubset(ours.anchors, wider.anchors, isSameBytes) && isSubset(ours.intermediates, wider.intermediates, isSameBytes)
  );
}

function isSameRoot(a: CosignSigner['trustedRoot'], b: CosignSigner['trustedRoot']): boolean {
  if (typeof a !== 'object' || typeof b !== 'object') return a === b;
  return a.id === b.id || isDeepStrictEqual(tryParseJson(a.json) ?? a.id, tryParseJson(b.json) ?? b.id);
}

function isSameKey(a: PublicKey, b: PublicKey): boolean {
  return a.materialId === b.materialId;
}

function isSameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return Buffer.compare(a, b) === 0;
}

function isSubset<T>(
  some: readonly T[],
  all: readonly T[],
  isCovered: (item: T, other: T) => boolean = isDeepStrictEqual,
): boolean {
  return some.every((item) => all.some((other) => isCovered(item, other)));
}
