// The checks on a keyless (Fulcio) certificate: its chain to a CA of the trusted root, its validity at the time of
// signing, and its certificate transparency proof.
import * as sigstore from './library.ts';
import { quote } from '../../support/text.ts';
import { describeDamage, parseWithLibrary, SignatureFault, unverifiable } from '../fault.ts';
import { distinguishedNames, identityOf, parseCertificate, structureOf, toNative } from '../x509/certificate.ts';
import { type Chain, findChains, isValidAt, USAGE } from '../x509/chain.ts';
import { covers, type Instance, type Period } from './trusted-root.ts';
import type { Witnessed } from './witnesses.ts';

/** A certificate chain, and the period in which the trusted root trusts its CA. */
interface Path {
  readonly chain: Chain;
  readonly validFor: Period;
}

export const UPDATE_ROOT_REMEDY = "Check that the policy's trusted root has the signer's log and timestamp authority";

const OTHER_ROOT_REMEDY =
  "If you trust that Sigstore, such as GitHub's for private repositories, give its root as trustedRootPath. Otherwise sign the image as a trusted signer";

/**
 * Returns the chains from a signing certificate to any CA of this Sigstore installation that was trusted during the
 * certificate's life. Throws an `untrusted-signer` fault if there is none, or if the certificate is a CA or does not
 * fit Fulcio's profile. `times` (the proven signing times) only choose the moment in that life at which the CA must be
 * trusted. Whether the certificate was valid at signing is left to `pathValidAtSigning`, so that an unknown CA and an
 * expired certificate get different denial codes.
 */
export function fulcioPaths(der: Uint8Array, { certificateAuthorities }: Instance, times: readonly Date[]): Path[] {
  const leaf = parseCertificate(der);
  const refusal = (cause: string, stage: 'signer' | 'cryptography' = 'signer', remedy?: string): SignatureFault =>
    new SignatureFault(
      'untrusted-signer',
      stage,
      `the trusted root does not vouch for the certificate of ${identityOf(leaf).description}: ${cause}`,
      remedy,
    );
  try {
    parseWithLibrary(() => sigstore.verifySigningCertificateProfile(leaf));
  } catch (error) {
    throw refusal(describeDamage(error));
  }
  if (leaf.extBasicConstraints?.isCA) throw refusal('it is the certificate of a CA');
  const paths = certificateAuthorities.flatMap((authority) =>
    findChains(der, authority, USAGE.codeSigning).map((chain) => ({ chain, validFor: authority.validFor })),
  );
  if (paths.length === 0) {
    const { issuer } = distinguishedNames(toNative(der));
    throw refusal(
      `none of its CAs issued it for code signing, and it names ${quote(issuer)} as its issuer`,
      'signer',
      OTHER_ROOT_REMEDY,
    );
  }
  const time = [...times, new Date()].find((each) => leaf.validForDate(each)) ?? leaf.notBefore;
  const current = paths.filter(({ chain, validFor }) => covers(validFor, time) && isValidAt(chain, time));
  if (current.length === 0) throw refusal(`its CA is not trusted at ${time.toISOString()}`, 'cryptography');
  return current;
}

/**
 * Returns a certificate chain that is valid, and whose CA is trusted, at every signing time that a log or timestamp
 * proves, or now if no time is proven. Otherwise throws an `expired` fault.
 */
export function pathValidAtSigning(paths: readonly Path[], { times, timeProblem }: Witnessed): Path {
  const holdsAt = ({ chain, validFor }: Path, time: Date): boolean => covers(validFor, time) && isValidAt(chain, time);
  const valid = paths.find((path) => (times.length > 0 ? times : [new Date()]).every((time) => holdsAt(path, time)));
  if (valid) return valid;
  const late = times.find((time) => !paths.every((path) => holdsAt(path, time)));
  const when = late
    ? `at ${late.toISOString()}, when it signed`
    : `now, and nothing proves when it signed${timeProblem ? `: ${timeProblem}` : ''}`;
  const remedy = !late && timeProblem ? UPDATE_ROOT_REMEDY : undefined;
  throw new SignatureFault('expired', 'cryptography', `the signing certificate is not valid ${when}`, remedy);
}

/**
 * Throws a SignatureFault unless the leaf has an embedded signed certificate timestamp (SCT), and its SCTs verify under
 * the certificate transparency logs of this Sigstore installation. Checks nothing if the installation has no such log,
 * as with GitHub's.
 */
export function checkCertificateTransparency([leaf, issuer]: Chain, { ctlogs }: Instance): void {
  if (ctlogs.length === 0) return;
  try {
    const proofs =
      leaf && issuer && parseWithLibrary(() => sigstore.verifySCTs(structureOf(leaf), structureOf(issuer), ctlogs));
    if (proofs?.length) return;
  } catch (error) {
    throw unverifiable(`the certificate's transparency proof does not verify (${describeDamage(error)})`);
  }
  throw unverifiable('the certificate carries no transparency proof (SCT)');
}
