import { Undecided } from '../../image/verdict.ts';
import type { Attested, CosignSigned } from '../../policy/requirement.ts';
import {
  ATOMIC_SIGNATURE,
  type Claim,
  COSIGN_SIGNATURE,
  readCosignPayload,
  readPodmanPayload,
  readStatement,
  type Statement,
} from '../../signature/payload.ts';
import { isPredicateOfType, SIGNATURE_PREDICATE } from '../../signature/predicate.ts';
import type { Signed } from '../../signature/signed.ts';
import { verifyKeyless, verifyWithKeys } from '../../signature/sigstore/cosign.ts';
import { type Envelope, readEnvelope } from '../../signature/sigstore/envelope.ts';
import { verifyAsPodman } from '../../signature/sigstore/podman.ts';
import { quote } from '../../support/text.ts';
import type { AcceptRequest } from './accept.ts';

export interface Opened {
  readonly signed: Signed;
  /** Called only once the signer is trusted. */
  readonly readClaims: () => readonly Claim[];
  readonly statement?: Statement | undefined;
}

/** Hands a signature to the back end of its requirement, which proves who signed it. */
export async function openSignature(request: AcceptRequest): Promise<Opened | { readonly what: string }> {
  const { requirement, stored } = request;
  if (requirement.type === 'signedBy') {
    const { verifyOpenPgpMessage } = await import('../../signature/openpgp/message.ts');
    const signed = await verifyOpenPgpMessage(stored.bytes, requirement.keyring);
    return { signed, readClaims: () => [readPodmanPayload(signed.payload, ATOMIC_SIGNATURE)] };
  }
  if (requirement.type === 'sigstoreSigned') {
    const signed = verifyAsPodman(stored, requirement.trust);
    return { signed, readClaims: () => [readPodmanPayload(signed.payload, COSIGN_SIGNATURE)] };
  }
  const envelope = readEnvelope(stored);
  if (stored.format === 'cosign') {
    if (requirement.type === 'attested') return { what: 'a signature' };
    return {
      signed: verifyCosign(envelope, requirement, request),
      readClaims: () => [readCosignPayload(envelope.payload)],
    };
  }
  const statement = readStatement(envelope.payload);
  const { predicateType } = statement;
  // An attestation is no signature: a scan report says nothing of whether the image may run.
  if (
    !isPredicateOfType(predicateType, requirement.type === 'attested' ? requirement.predicateType : SIGNATURE_PREDICATE)
  ) {
    return {
      what: predicateType === SIGNATURE_PREDICATE ? 'a signature' : `an attestation of type ${quote(predicateType)}`,
    };
  }
  return { signed: verifyCosign(envelope, requirement, request), readClaims: () => statement.claims, statement };
}

function verifyCosign(envelope: Envelope, requirement: CosignSigned | Attested, { publicRoot }: AcceptRequest): Signed {
  const { keys, certificate, requireTlog, trustedRoot } = requirement;
  if (!certificate && !trustedRoot) return verifyWithKeys(envelope, keys, undefined);
  const root = trustedRoot === 'public' ? publicRoot : trustedRoot;
  if (!root) throw new Undecided('internal', 'no trusted root was supplied');
  return certificate
    ? verifyKeyless(envelope, root, requireTlog)
    : verifyWithKeys(envelope, keys, { root, requireTlog });
}
