// Verifies who made a cosign signature, and when. verify/accept/ then checks the signer's identity and the payload.
import { createPublicKey, type KeyObject } from 'node:crypto';
import type { X509Certificate } from '@sigstore/core';
import * as sigstore from './library.ts';
import { sha256 } from '../../support/bytes.ts';
import { parseWithLibrary, SignatureFault, untrusted, unverifiable } from '../fault.ts';
import { describeSigner, type Signed } from '../signed.ts';
import { identityOf, parseCertificate, spkiOf } from '../x509/certificate.ts';
import { type ChainTrust, expiryOfChain, verifyChain } from '../x509/chain.ts';
import type { Envelope } from './envelope.ts';
import { checkCertificateTransparency, fulcioPaths, UPDATE_ROOT_REMEDY, pathValidAtSigning } from './fulcio.ts';
import { type Dialect, isSignatureBy, type PublicKey, toKeyObject } from './public-key.ts';
import { type Instance, instancesOf, type TrustedRoot } from './trusted-root.ts';
import { type Attributed, findWitnesses, type Witnessed } from './witnesses.ts';

/** The logs and timestamp authorities that are trusted to prove the signing time, and which of the two are required. */
export interface Witnessing {
  readonly root: TrustedRoot;
  readonly requireTlog: boolean;
  readonly requireTimestamp: boolean;
}

/**
 * Verifies that one of `keys` signed the envelope, and that it has any log entry or timestamp that `witnessing`
 * requires. Throws a SignatureFault otherwise. It does not check the payload.
 */
export function verifyWithKeys(
  envelope: Envelope,
  keys: readonly PublicKey[],
  witnessing: Witnessing | undefined,
): Signed {
  const { key, signature } = findSigningKey(envelope, keys, 'cosign');
  const signed = { signer: { kind: 'key', key }, payload: envelope.payload, expiresAt: Infinity } as const;
  if (!witnessing) return signed;

  const signingKeys: sigstore.SigningKey[] = [{ $case: 'public-key', key: toKeyObject(key) }];
  const certificate = envelope.certificate && parseCertificate(envelope.certificate);
  if (certificate && keyOf(certificate).equals(toKeyObject(key)))
    signingKeys.push({ $case: 'certificate', certificate });
  return underSomeInstance(witnessing.root, (instance) =>
    withWitnesses(signed, findWitnesses({ envelope, signature, signingKeys }, instance), witnessing),
  );
}

/**
 * Returns the first of `keys` under which one of the envelope's signatures verifies, with that signature. Throws a
 * SignatureFault if there is none. Any certificate or key hint that came with the signature affects only which fault is
 * thrown.
 */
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

/**
 * Verifies that the certificate attached to the signature made it, chains to a CA of the trusted root, and was valid at
 * every signing time that a log or timestamp proves, or now if no time is proven. Also checks its SCT, and any log
 * entry or timestamp that `witnessing` requires. Throws a SignatureFault otherwise. It does not check the certificate's
 * subject or OIDC issuer, or the payload.
 */
export function verifyKeyless(envelope: Envelope, witnessing: Witnessing): Signed {
  const { leaf, signed, attributed } = verifyUnderOwnCertificate(envelope, 'a keyless signer');
  return underSomeInstance(witnessing.root, (instance) => {
    const witnessed = findWitnesses(attributed, instance);
    const paths = fulcioPaths(leaf, instance, witnessed.times);
    const result = withWitnesses(signed, witnessed, witnessing);
    const { chain, validFor } = pathValidAtSigning(paths, witnessed);
    checkCertificateTransparency(chain, instance);
    return witnessed.times.length > 0
      ? result
      : { ...result, expiresAt: Math.min(expiryOfChain(chain), Number(validFor.end)) };
  });
}

/**
 * Verifies that the certificate attached to the signature made it, and has a code-signing chain to `ca`. The chain must
 * be valid at every signing time that a log or timestamp proves, or now if no time is proven. The signer may supply
 * intermediates, but no trust anchor. Also checks any log entry or timestamp that `witnessing` requires. Throws a
 * SignatureFault otherwise. It does not check the certificate's subject, revocation or the payload.
 */
export function verifyWithOwnCa(envelope: Envelope, ca: ChainTrust, witnessing: Witnessing | undefined): Signed {
  const { leaf, signed, attributed } = verifyUnderOwnCertificate(envelope, 'a certificate');
  const trust = { anchors: ca.anchors, intermediates: [...ca.intermediates, ...envelope.offeredChain] };
  const asOfNow = (result: Signed): Signed => ({ ...result, expiresAt: verifyChain(leaf, trust, [new Date()]) });
  if (!witnessing) return asOfNow(signed);
  return underSomeInstance(witnessing.root, (instance) => {
    const witnessed = findWitnesses(attributed, instance);
    const result = withWitnesses(signed, witnessed, witnessing);
    if (witnessed.times.length === 0) return asOfNow(result);
    verifyChain(leaf, trust, witnessed.times);
    return result;
  });
}

/** Verifies the signature under the certificate in the envelope. The caller must still verify that certificate. */
function verifyUnderOwnCertificate(
  envelope: Envelope,
  wanted: string,
): { leaf: Buffer; signed: Signed; attributed: Attributed } {
  const { certificate: leaf, payload } = envelope;
  if (!leaf) throw untrusted(`the policy asks for ${wanted}, and the signature was made with a key`);
  const certificate = parseCertificate(leaf);
  const signed = {
    signer: { kind: 'certificate', identity: identityOf(certificate) },
    payload,
    expiresAt: Infinity,
  } as const;
  const signature = signatureUnder(certificate, envelope, 'cosign');
  return { leaf, signed, attributed: { envelope, signature, signingKeys: [{ $case: 'certificate', certificate }] } };
}

/**
 * Runs `verify` for each Sigstore installation in the trusted root, and returns the success with the earliest
 * signing time that a log or timestamp proves, or else any. If all fail, throws the fault of the attempt that got furthest.
 */
function underSomeInstance(root: TrustedRoot, verify: (instance: Instance) => Signed): Signed {
  const results: Signed[] = [];
  const faults: SignatureFault[] = [];
  for (const instance of instancesOf(root)) {
    try {
      results.push(verify(instance));
    } catch (error) {
      if (!(error instanceof SignatureFault)) throw error;
      faults.push(error);
    }
  }
  const earliest = Math.min(...results.map(({ witnessedAt }) => witnessedAt ?? Infinity));
  const best = results.find(({ witnessedAt }) => witnessedAt === earliest) ?? results[0];
  if (best) return best;
  throw faults.reduce((a, b) => (b.denial.stage > a.denial.stage ? b : a));
}

/** Adds the earliest verified time to `signed`. Throws if a required log entry or timestamp is missing or invalid. */
function withWitnesses(signed: Signed, witnessed: Witnessed, { requireTlog, requireTimestamp }: Witnessing): Signed {
  const { times, logProblem, stampProblem, timeProblem } = witnessed;
  const problem = (requireTlog && logProblem) || (requireTimestamp && stampProblem);
  if (problem) {
    const remedy = remedyForWitnesses(witnessed);
    throw new SignatureFault(
      'bad-signature',
      'cryptography',
      `signed by ${describeSigner(signed.signer)}, but ${problem}`,
      remedy,
    );
  }
  return { ...signed, timeProblem, witnessedAt: times.length > 0 ? Math.min(...times.map(Number)) : undefined };
}

function remedyForWitnesses({ logProblem, stampProblem, timeProblem }: Witnessed): string {
  if (timeProblem) return UPDATE_ROOT_REMEDY;
  // GitHub attests a private repository with a timestamp and no log, and signing again would not change that.
  if (!stampProblem)
    return 'It has a verified timestamp instead: to accept that, set requireTlog: false and requireTimestamp: true';
  if (!logProblem)
    return 'It has a verified log entry instead: sign with a timestamp authority, or take requireTimestamp out of the policy';
  return 'Sign the image again, with the log or timestamp authority that the policy asks for';
}

/**
 * Returns the envelope's first signature that verifies under the certificate's key, or throws a SignatureFault. It does
 * not verify the certificate.
 */
export function signatureUnder(certificate: X509Certificate, envelope: Envelope, dialect: Dialect): Buffer {
  const signature = signatureBy(keyOf(certificate), envelope, dialect);
  if (!signature) throw unverifiable('the signature does not verify under its own certificate');
  return signature;
}

function signatureBy(key: KeyObject, { signatures, signedBytes }: Envelope, dialect: Dialect): Buffer | undefined {
  return signatures.find((signature) => isSignatureBy(key, signedBytes, signature, dialect));
}

function keyOf(certificate: X509Certificate): KeyObject {
  return parseWithLibrary(() => createPublicKey({ key: spkiOf(certificate), format: 'der', type: 'spki' }));
}
