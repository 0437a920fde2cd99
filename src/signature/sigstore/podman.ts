import { json } from '@sigstore/core';
import type { StoredSignature } from '../../image/stored-signature.ts';
import { parseStrictJson } from '../../parse/strict-json.ts';
import { dig, digString, hasExactly, tryParseJson } from '../../parse/values.ts';
import { asBuffer, sha256 } from '../../support/bytes.ts';
import { readArmor } from '../armor.ts';
import { malformed, parseWithLibrary, untrusted, unverifiable } from '../fault.ts';
import type { Signed } from '../signed.ts';
import { identityOf, parseCertificate } from '../x509/certificate.ts';
import { type ChainTrust, verifyChain } from '../x509/chain.ts';
import { findSigningKey, signatureUnder } from './cosign.ts';
import { annotatedCertificates, ANNOTATION, readEnvelope } from './envelope.ts';
import { isSignatureBy, type PublicKey, toKeyObject } from './public-key.ts';

/** How many of the signer's intermediate certificates are tried. */
const MAX_INTERMEDIATES = 16;

/**
 * The keys or CAs that a policy's `sigstoreSigned` requirement trusts. If it lists Rekor keys, a signature must have a
 * signed entry timestamp from Rekor.
 */
export type PodmanTrust = { readonly rekorKeys: readonly PublicKey[] } & (
  { readonly kind: 'keys'; readonly keys: readonly PublicKey[] } | ({ readonly kind: 'fulcio' | 'pki' } & ChainTrust)
);

/**
 * Verifies a cosign signature layer by podman's rules. It must be signed by a trusted key, or by a certificate whose
 * code-signing chain is valid at the Rekor entry's time, or now if `trust` has no Rekor keys. Throws otherwise. It does
 * not check the certificate's identity, an SCT, an inclusion proof or the payload.
 */
export function verifyAsPodman(stored: StoredSignature, trust: PodmanTrust): Signed {
  const envelope = readEnvelope(stored);
  const { payload } = envelope;
  const loggedAt = (signature: Buffer, signerDer: Uint8Array): number | undefined =>
    trust.rekorKeys.length === 0
      ? undefined
      : verifySignedEntryTimestamp(stored, trust.rekorKeys, signature, signerDer);

  if (trust.kind === 'keys') {
    const { key, signature } = findSigningKey(envelope, trust.keys, 'podman');
    return { signer: { kind: 'key', key }, payload, expiresAt: Infinity, witnessedAt: loggedAt(signature, key.spki) };
  }

  const [leaf, ...extra] = annotatedCertificates(stored.annotations[ANNOTATION.certificate]);
  if (!leaf) throw untrusted('the policy asks for a certificate, and the signature was made with a bare key');
  if (extra.length > 0) throw malformed('the signature carries more than one signing certificate');
  const certificate = parseCertificate(leaf);
  const signature = signatureUnder(certificate, envelope, 'podman');
  const witnessedAt = loggedAt(signature, leaf);
  // Drop the last certificate of cosign's chain annotation. It is a root that the signer chose, and only the policy may
  // supply trust anchors.
  const offered = annotatedCertificates(stored.annotations[ANNOTATION.chain]).slice(0, -1).slice(0, MAX_INTERMEDIATES);
  const chainTrust = { anchors: trust.anchors, intermediates: [...trust.intermediates, ...offered] };
  const chainExpiry = verifyChain(leaf, chainTrust, [new Date(witnessedAt ?? Date.now())]);
  const signer = { kind: 'certificate', identity: identityOf(certificate) } as const;
  return { signer, payload, expiresAt: witnessedAt === undefined ? chainExpiry : Infinity, witnessedAt };
}

/**
 * Returns the time of the layer's Rekor entry. Throws unless one of `keys` signed the entry, and it records this
 * signature, signer and payload. The log is not contacted.
 */
function verifySignedEntryTimestamp(
  stored: StoredSignature,
  keys: readonly PublicKey[],
  signature: Buffer,
  signerDer: Uint8Array,
): number {
  const annotation = stored.annotations[ANNOTATION.logEntry];
  if (!annotation) throw unverifiable('the policy asks for a Rekor entry, and the signature has none');
  const bundle = parseStrictJson(annotation);
  const entry = dig(bundle, 'Payload');
  const isWellFormed =
    hasExactly(bundle, 'SignedEntryTimestamp', 'Payload') &&
    hasExactly(entry, 'body', 'integratedTime', 'logIndex', 'logID');
  if (!isWellFormed || !Number.isSafeInteger(entry.integratedTime)) throw unverifiable('the Rekor entry is malformed');
  const entrySignature = Buffer.from(digString(bundle, 'SignedEntryTimestamp') ?? '', 'base64');
  const canonical = Buffer.from(parseWithLibrary(() => json.canonicalize(entry)));
  if (!keys.some((key) => isSignatureBy(toKeyObject(key), canonical, entrySignature, 'podman'))) {
    throw unverifiable('no trusted Rekor key signed the log entry');
  }
  const body = tryParseJson(Buffer.from(digString(entry, 'body') ?? '', 'base64').toString());
  if (!recordsSignature(body, stored.bytes, signature, signerDer)) {
    throw unverifiable('the Rekor entry records another signature, key or payload');
  }
  return Number(entry.integratedTime) * 1000;
}

function recordsSignature(body: unknown, payload: Uint8Array, signature: Buffer, signerDer: Uint8Array): boolean {
  const decoded = (...path: string[]): Buffer =>
    Buffer.from(digString(body, 'spec', 'signature', ...path) ?? '', 'base64');
  const [loggedKey, ...more] = readArmor(decoded('publicKey', 'content').toString());
  return (
    digString(body, 'kind') === 'hashedrekord' &&
    digString(body, 'apiVersion') === '0.0.1' &&
    more.length === 0 &&
    loggedKey?.bytes.equals(asBuffer(signerDer)) === true &&
    decoded('content').equals(signature) &&
    digString(body, 'spec', 'data', 'hash', 'algorithm') === 'sha256' &&
    digString(body, 'spec', 'data', 'hash', 'value') === sha256(payload).toString('hex')
  );
}
