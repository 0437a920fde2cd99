// Proves who made a cosign signature, and when. Whether that signer is trusted is left to verify/accept/.
import { createPublicKey, type KeyObject } from 'node:crypto';
import type { X509Certificate } from '@sigstore/core';
import type { TrustMaterial } from '@sigstore/verify';
import { sha256 } from '../../support/bytes.ts';
import { messageOf } from '../../support/errors.ts';
import { SignatureFault, untrusted, unverifiable } from '../fault.ts';
import type { Signed } from '../signed.ts';
import { identityOf, parseCertificate } from './certificate.ts';
import type { Envelope } from './envelope.ts';
import * as sigstore from './library.ts';
import { type Dialect, isSignatureBy, type PublicKey, toKeyObject } from './public-key.ts';
import { type TrustedRoot, trustMaterialOf } from './trusted-root.ts';
import { findWitnesses } from './witnesses.ts';

/** Proves that one of `keys` signed. With a root, it also finds the verified time and can insist on a log entry. */
export function verifyWithKeys(
  envelope: Envelope,
  keys: readonly PublicKey[],
  witnessing: { readonly root: TrustedRoot; readonly requireTlog: boolean } | undefined,
): Signed {
  const { key, signature } = findSigningKey(envelope, keys, 'cosign');
  const signed = { signer: { kind: 'key', key }, payload: envelope.payload, expiresAt: Infinity } as const;
  if (!witnessing) return signed;
  const signingKeys: sigstore.SigningKey[] = [{ $case: 'public-key', key: toKeyObject(key) }];
  const certificate = envelope.certificate && parseCertificate(envelope.certificate);
  if (certificate && keyOf(certificate).equals(toKeyObject(key)))
    signingKeys.push({ $case: 'certificate', certificate });
  const { times, logProblem } = findWitnesses({ envelope, signature, signingKeys }, trustMaterialOf(witnessing.root));
  if (logProblem && witnessing.requireTlog) throw unverifiable(`signed by key ${key.source}, but ${logProblem}`);
  return { ...signed, witnessedAt: earliest(times) };
}

export function findSigningKey(
  envelope: Envelope,
  keys: readonly PublicKey[],
  dialect: Dialect,
): { key: PublicKey; signature: Buffer } {
  for (const key of keys) {
    const signature = signatureBy(toKeyObject(key), envelope, dialect);
    if (signature) return { key, signature };
  }
  if (envelope.certificate) {
    const { description } = identityOf(parseCertificate(envelope.certificate));
    throw untrusted(`the policy asks for a key, and the signature claims to be keyless, by ${description}`);
  }
  const hinted = keys.find(({ spki }) => sha256(spki).toString('base64') === envelope.keyHint);
  if (hinted) throw unverifiable(`the signature does not verify under key ${hinted.source}`);
  throw untrusted('a signature was found, but none of the trusted keys made it over this payload');
}

/** Proves that the holder of a certificate from `root` signed while it was valid. It does not judge who that is. */
export function verifyKeyless(envelope: Envelope, root: TrustedRoot, requireTlog: boolean): Signed {
  if (!envelope.certificate)
    throw untrusted('the policy asks for a keyless signer, and the signature was made with a key');
  const trust = trustMaterialOf(root);
  const certificate = parseCertificate(envelope.certificate);
  const identity = identityOf(certificate);
  const signature = signatureUnder(certificate, envelope, 'cosign');
  const signingKeys = [{ $case: 'certificate', certificate } as const];
  const { times, logProblem } = findWitnesses({ envelope, signature, signingKeys }, trust);
  const chain = trustedChain(certificate, trust, times);
  if (logProblem && requireTlog) throw unverifiable(`signed by ${identity.description}, but ${logProblem}`);
  const expiresAt = checkChainTimes(chain, trust, times);
  checkCertificateTransparency(chain, trust);
  return {
    signer: { kind: 'certificate', identity },
    payload: envelope.payload,
    expiresAt,
    witnessedAt: earliest(times),
  };
}

function trustedChain(leaf: X509Certificate, trust: TrustMaterial, times: readonly Date[]): X509Certificate[] {
  // Times are judged apart, so that a foreign authority and a late signature get different answers.
  const time = times.find((each) => leaf.validForDate(each)) ?? leaf.notBefore;
  try {
    sigstore.verifySigningCertificateProfile(leaf);
    return sigstore.verifyCertificateChain(time, leaf, trust.certificateAuthorities, 'code-signing');
  } catch (error) {
    const cause = messageOf(error instanceof Error && error.cause ? error.cause : error);
    throw untrusted(`the trusted root does not vouch for the certificate of ${identityOf(leaf).description}: ${cause}`);
  }
}

/** The chain must hold at every verified time, or now if there is none. Returns when that stops being so. */
function checkChainTimes(chain: readonly X509Certificate[], trust: TrustMaterial, times: readonly Date[]): number {
  const windows = trust.certificateAuthorities
    .filter(({ certChain }) => chain.some((certificate) => certChain.includes(certificate)))
    .map(({ validFor }) => validFor);
  for (const time of times.length > 0 ? times : [new Date()]) {
    const inWindow = windows.some(({ start, end }) => start <= time && time <= end);
    if (inWindow && chain.every((certificate) => certificate.validForDate(time))) continue;
    const when =
      times.length > 0 ? `at ${time.toISOString()}, when it signed` : 'now, and nothing proves when it signed';
    throw new SignatureFault('expired', 'cryptography', `the signing certificate is not valid ${when}`);
  }
  if (times.length > 0) return Infinity;
  return Math.min(...chain.map(({ notAfter }) => notAfter.getTime()), ...windows.map(({ end }) => end.getTime()));
}

/** A root with no certificate transparency log, such as GitHub's, asks for no proof of one. */
function checkCertificateTransparency([leaf, issuer]: readonly X509Certificate[], trust: TrustMaterial): void {
  if (trust.ctlogs.length === 0) return;
  try {
    if (leaf && issuer && sigstore.verifySCTs(leaf, issuer, trust.ctlogs).length > 0) return;
  } catch (error) {
    throw unverifiable(`the certificate's transparency proof does not verify (${messageOf(error)})`);
  }
  throw unverifiable('the certificate carries no transparency proof (SCT)');
}

export function signatureUnder(certificate: X509Certificate, envelope: Envelope, dialect: Dialect): Buffer {
  const signature = signatureBy(keyOf(certificate), envelope, dialect);
  if (!signature) throw unverifiable('the signature does not verify under its own certificate');
  return signature;
}

function signatureBy(key: KeyObject, { signatures, signedBytes }: Envelope, dialect: Dialect): Buffer | undefined {
  return signatures.find((signature) => isSignatureBy(key, signedBytes, signature, dialect));
}

function keyOf(certificate: X509Certificate): KeyObject {
  return createPublicKey({ key: certificate.publicKey, format: 'der', type: 'spki' });
}

function earliest(times: readonly Date[]): number | undefined {
  return times.length > 0 ? Math.min(...times.map(Number)) : undefined;
}
