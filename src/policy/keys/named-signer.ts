// Reads the signer that a user names on the command line, by its ID or by a file with its key or certificate.
import { X509Certificate } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { idOfKey, idOfNotationSigner } from '../../signature/signer-id.ts';
import { identityOf, parseCertificate, readCertificates } from '../../signature/x509/certificate.ts';
import { at, InputError } from '../../support/errors.ts';
import { decodeText, quote } from '../../support/text.ts';
import { compilePolicy } from '../compile/policy.ts';
import { isSignatureRequirement, type SignatureRequirement } from '../requirement.ts';

export interface NamedSigner {
  /** A keyring or a key file may hold several. */
  readonly ids: readonly string[];
  /** For a file: a requirement that recognises its signatures, also where no policy names the key. */
  readonly requirements: readonly SignatureRequirement[];
}

/**
 * Throws an `InputError` if the text is neither a readable key file nor in the form of an ID. A mistyped file name must
 * not look like a signer who has signed nothing.
 */
export async function readNamedSigner(text: string): Promise<NamedSigner> {
  if (existsSync(text)) return readSignerFile(text);
  const hex = text.trim().replace(/^0x|\s/gi, '');
  if (/^sha256:[0-9a-f]{64}$/i.test(hex)) return { ids: [hex.toLowerCase()], requirements: [] };
  if (/^(?:[0-9a-f]{40}|[0-9a-f]{64})$/i.test(hex)) return { ids: [hex.toUpperCase()], requirements: [] };
  if (/^(?:[a-z]+:\/\/\S+|\w+=.*) \S/i.test(text.trim())) return { ids: [text.trim()], requirements: [] };
  throw new InputError(
    `${quote(text)} is neither a file nor a signer's ID, which is sha256:… for a key, a GPG key's whole fingerprint, or "ISSUER SUBJECT"`,
  );
}

async function readSignerFile(file: string): Promise<NamedSigner> {
  const bytes = at(file, () => readFileSync(file));
  const text = decodeText(bytes, { lossy: true });
  const keyPath = 'signer';
  const written = /-----BEGIN (?!PGP)/.test(text)
    ? { type: 'cosignSigned', keyPath }
    : { type: 'signedBy', keyType: 'GPGKeys', keyPath, signedIdentity: { type: 'matchRepository' } };
  const files = new Map([
    ['policy.json', Buffer.from(JSON.stringify({ default: [written] }))],
    [keyPath, bytes],
  ]);
  const policy = await compilePolicy({ name: file, files });
  if (!policy.valid) {
    // The message starts with the place in the policy above, which the user has never seen.
    const cause = policy.problem.split(`${keyPath}: `).at(-1) ?? '';
    throw new InputError(`${file} is not a public key, keyring or certificate: ${cause}`);
  }
  const requirements = policy.scopes.fallback.requirements.filter(isSignatureRequirement);
  const certificates = text.includes('-----BEGIN CERTIFICATE') ? readCertificates(bytes).slice(0, 1) : [];
  const ids = [...new Set([...requirements.flatMap(idsOfKeys), ...certificates.flatMap(idsOfCertificate)])];
  if (ids.length === 0) throw new InputError(`${file} holds no key`);
  return { ids, requirements };
}

function idsOfKeys(requirement: SignatureRequirement): string[] {
  if (requirement.type === 'signedBy') return requirement.keyring.map(({ primaryFingerprint }) => primaryFingerprint);
  return requirement.type === 'cosignSigned' ? requirement.keys.map(({ spki }) => idOfKey(spki)) : [];
}

/** A certificate has one ID when it signs with cosign, and another with Notation. */
function idsOfCertificate(der: Buffer): string[] {
  return [identityOf(parseCertificate(der)).id, idOfNotationSigner(new X509Certificate(der))];
}
