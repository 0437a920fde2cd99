// Decides whether a requirement trusts a signer.
import { compilePattern } from '../../policy/expressions/pattern.ts';
import type { CertificateRule } from '../../policy/keys/certificate-rule.ts';
import type { SignatureRequirement } from '../../policy/requirement.ts';
import type { NotationSigned } from '../../policy/requirements/notation-signed.ts';
import { SignatureFault, untrusted } from '../../signature/fault.ts';
import { isOfProfile, profileOf } from '../../signature/notation/aws-signer.ts';
import { formatSubject, includesSubject } from '../../signature/notation/subject.ts';
import { isAmong, type OpenPgpKey } from '../../signature/openpgp/key.ts';
import { describeSigner, type NotationSigner, type Signed, type Signer } from '../../signature/signed.ts';
import { materialIdOf, toKeyObject } from '../../signature/sigstore/public-key.ts';
import type { CertificateIdentity } from '../../signature/x509/certificate.ts';
import { listSome, quote } from '../../support/text.ts';

/**
 * Checks that the requirement trusts the signer of a signature whose cryptography has verified. Throws a
 * `SignatureFault` if the signer is of another kind than the requirement asks for, does not match its names or
 * fingerprints, or has a revoked or expired GPG key, or if the signature has expired. Returns the time at which that
 * trust expires.
 *
 * Success does not prove that the signature is for this image, or that a Notation certificate is not revoked.
 */
export function checkSigner(requirement: SignatureRequirement, { signer, expiresAt }: Signed): number {
  const keyExpiresAt = checkSignerMatches(requirement, signer);
  if (Date.now() >= expiresAt) throw lapsed(`the signature by ${describeSigner(signer)}`, expiresAt);
  return Math.min(expiresAt, keyExpiresAt);
}

/**
 * Throws unless the signer is one that the requirement names, and returns the time at which the signer's key expires.
 * The switch has no default, so a new kind of requirement must have a case.
 */
function checkSignerMatches(requirement: SignatureRequirement, signer: Signer): number {
  switch (requirement.type) {
    case 'signedBy':
      if (signer.kind !== 'openpgp') throw wrongKind(signer);
      checkOpenPgpKey(signer.key, requirement.fingerprints);
      return signer.key.expiresAt;
    case 'notationSigned':
      if (signer.kind !== 'notation') throw wrongKind(signer);
      checkNotationSigner(requirement, signer);
      return Infinity;
    case 'sigstoreSigned':
    case 'cosignSigned':
    case 'attested':
      // A plain key needs no further check: the signature was verified against the requirement's own keys.
      if (signer.kind === 'key' && !requirement.certificate) return Infinity;
      if (signer.kind !== 'certificate' || !requirement.certificate) throw wrongKind(signer);
      checkCertificate(requirement.certificate, signer.identity);
      return Infinity;
  }
}

function wrongKind(signer: Signer): SignatureFault {
  return untrusted(`signed by ${describeSigner(signer)}, which is the wrong kind of signer`);
}

/**
 * Throws unless the key is among the `pinned` fingerprints (if any), may sign, and is neither revoked nor expired now.
 * As in podman, it does not matter that the key was valid when it signed.
 */
function checkOpenPgpKey(key: OpenPgpKey, pinned: readonly string[] | undefined): void {
  const who = `GPG key ${key.fingerprint}`;
  if (!isAmong(key, pinned)) {
    throw untrusted(`signed by ${who}, which is not among the policy's fingerprints`);
  }
  if (key.revoked) throw new SignatureFault('revoked', 'validity', `signed by ${who}, which is revoked`);
  if (Date.now() >= key.expiresAt) throw lapsed(who, key.expiresAt);
  if (!key.canSign) throw untrusted(`signed by ${who}, which is not certified for signing`);
}

/**
 * Throws `untrusted-signer` unless the signer matches one of the requirement's AWS profiles or X.509 subjects, where it
 * lists any.
 */
function checkNotationSigner({ subjects, awsProfiles }: NotationSigned, signer: NotationSigner): void {
  const { subject, awsProfileVersion = '', description } = signer;
  const wrongSigner = (detail: string): SignatureFault =>
    new SignatureFault('untrusted-signer', 'validity', `signed by ${description}, ${detail}`);
  if (awsProfiles && !awsProfiles.some((wanted) => isOfProfile(awsProfileVersion, wanted)))
    throw wrongSigner(`but the policy asks for the profile ${listSome(awsProfiles.map(quote), 3, ' or ')}`);
  if (!subjects) return;
  if (!subject) throw wrongSigner('which has a repeated or unusual attribute, so only anySubject matches it');
  if (!subjects.some((wanted) => includesSubject(subject, wanted)))
    throw wrongSigner(`but the policy asks for ${listSome(subjects.map(formatSubject).map(quote), 3, ' or ')}`);
}

function lapsed(what: string, when: number): SignatureFault {
  return new SignatureFault('expired', 'validity', `${what} expired at ${new Date(when).toISOString()}`);
}

/**
 * Throws `untrusted-signer` unless the certificate matches every field that the rule sets. Its chain is verified
 * elsewhere.
 */
function checkCertificate(rule: CertificateRule, identity: CertificateIdentity): void {
  const { subjects, emails, hostnames, uris } = identity;
  const fields: [string, string | undefined, (wanted: string) => boolean][] = [
    ['issuer', rule.issuer, (wanted) => identity.issuer === wanted],
    [
      'an issuer matching',
      rule.issuerRegExp,
      (wanted) => identity.issuer !== undefined && compilePattern(wanted).matches(identity.issuer),
    ],
    ['subject', rule.subject, (wanted) => subjects.includes(wanted)],
    [
      'a subject matching',
      rule.subjectRegExp,
      (wanted) => subjects.some((subject) => compilePattern(wanted).matches(subject)),
    ],
    ['email', rule.email, (wanted) => emails.includes(wanted)],
    ['host name', rule.hostname, (wanted) => hostnames.some((name) => coversHost(name, wanted))],
    ['the URI', rule.uri, (wanted) => uris.includes(wanted)],
  ];
  // Of several denials, the one from the latest stage is reported. Use `validity`, which is later than `signer`, so
  // that a valid certificate with the wrong name is reported ahead of a signature by an unknown key.
  const wrongSigner = (detail: string): SignatureFault =>
    new SignatureFault('untrusted-signer', 'validity', `signed by ${identity.description}, but ${detail}`);
  for (const [name, wanted, holds] of fields) {
    if (wanted !== undefined && !holds(wanted)) throw wrongSigner(`the policy asks for ${name} ${quote(wanted)}`);
  }
  for (const [name, wanted] of Object.entries(rule.extensions ?? {})) {
    const found = identity.extensions[name];
    if (wanted === undefined || found === wanted) continue;
    throw wrongSigner(`${describeExtension(name, found)}, not ${quote(wanted)}`);
  }
  for (const [name, pattern] of Object.entries(rule.extensionRegExps ?? {})) {
    const found = identity.extensions[name];
    if (pattern === undefined || (found !== undefined && compilePattern(pattern).matches(found))) continue;
    throw wrongSigner(`${describeExtension(name, found)}, and the policy asks for a match of ${quote(pattern)}`);
  }
}

function describeExtension(name: string, value: string | undefined): string {
  return `its ${name} is ${value === undefined ? 'not set' : quote(value)}`;
}

/** True if a certificate's DNS name equals the wanted host, or is a wildcard for its first label. */
function coversHost(certified: string, wanted: string): boolean {
  const host = wanted.toLowerCase().replace(/\.$/, '');
  return [host, host.replace(/^[^.]+(?=\.)/, '*')].includes(certified.toLowerCase());
}

/** Returns the IDs by which `atLeast` tells signers apart. Two signers that share any ID count as one. */
export function signerIds(signer: Signer): readonly string[] {
  switch (signer.kind) {
    case 'openpgp':
      return signer.key.materialIds;
    case 'key':
      return [signer.key.materialId];
    case 'notation': {
      // Identify an AWS signer by its profile: all customers share one subject, and each leaf certificate lasts only
      // days.
      const { subject = {}, awsProfileVersion: version, identity } = signer;
      const name =
        version === undefined ? JSON.stringify(Object.entries(subject).sort()) : profileOf(version.toLowerCase());
      return [...signerIds({ kind: 'certificate', identity }), `notation ${name}`];
    }
    case 'certificate': {
      const { issuer = '', subjects, emails, hostnames } = signer.identity;
      // An email address is the same signer under any issuer. Other subjects are unique only within their issuer.
      const names = [...subjects, ...hostnames].map(
        (name) => `${emails.includes(name) ? '' : issuer} ${name.toLowerCase()}`,
      );
      return [materialIdOf(toKeyObject(signer.identity)), ...names];
    }
  }
}
