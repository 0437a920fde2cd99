// Keyless identities with no certificate behind them, for testing many rules quickly.
import { SignatureFault } from '../../src/signature/fault.ts';
import { checkSigner } from '../../src/verify/accept/signer.ts';
import { githubRun } from './sigstore.ts';

export function identityOf({ issuer, subject, claims = {} }) {
  return { issuer, subjects: [subject], extensions: claims, emails: [], uris: [], hostnames: [], description: subject };
}

export const identityOfRun = (run) => identityOf(githubRun(run));

/** Whether the verifier's own check of a signer passes under a `keyless` rule. */
export function admits(certificate, identity) {
  try {
    checkSigner(
      { type: 'cosignSigned', certificate },
      { signer: { kind: 'certificate', identity }, expiresAt: Infinity },
    );
    return true;
  } catch (error) {
    if (error instanceof SignatureFault) return false;
    throw error;
  }
}
