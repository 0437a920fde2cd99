// Revocation checks for Notation. A revoked certificate is a denial. An unknown status is an error, which `onError:
// allow` does not admit.
import type { X509Certificate } from 'node:crypto';
import { UndecidedError } from '../../image/verdict.ts';
import { SignatureFault } from '../../signature/fault.ts';
import { awsCertificateHashes } from '../../signature/notation/aws-signer.ts';
import type { NotationSignature } from '../../signature/notation/verify.ts';
import type { Chain } from '../../signature/x509/chain.ts';
import { crlUrls, readCrl, type RevocationList, statusInLists } from '../../signature/x509/crl.ts';
import { ocspRequest, ocspUrls, readOcspResponse } from '../../signature/x509/ocsp.ts';
import type { Status } from '../../signature/x509/status.ts';
import { asBuffer } from '../../support/bytes.ts';
import { messageOf } from '../../support/errors.ts';
import { printable, quote } from '../../support/text.ts';
import { type Answers, answerTo, NeedsAnswer } from './revocation-questions.ts';

const MAX_URLS = 4;

/**
 * Checks the signing and timestamp certificate chains by OCSP or CRL. For a signature made by AWS Signer, asks that
 * service instead. Returns the earliest `nextUpdate`. A certificate that names no responder and no CRL passes
 * unchecked.
 *
 * Throws a `revoked` denial, an `unreachable` error if no responder gives a status, or `NeedsAnswer` if a response must
 * be fetched first.
 */
export function checkRevocation(
  { chain, timestampChain = [], attributes }: NotationSignature,
  answers: Answers | undefined,
): number {
  const { aws, authenticTime } = attributes;
  if (aws && authenticTime) {
    const question = {
      kind: 'aws',
      ...aws,
      signedAt: authenticTime.getTime(),
      certificateHashes: awsCertificateHashes(chain),
    } as const;
    const revoked = firstAnswer('the signature', [
      ['AWS Signer', () => asBuffer(answerTo(question, answers)).toString()],
    ]);
    if (revoked !== '') throw new SignatureFault('revoked', 'conditions', `AWS Signer has revoked ${quote(revoked)}`);
    return Infinity;
  }
  return Math.min(checkChain(chain, authenticTime, answers), checkChain(timestampChain, undefined, answers));
}

function checkChain(chain: Chain, authenticTime: Date | undefined, answers: Answers | undefined): number {
  let knownUntil = Infinity;
  for (const [index, issuer] of chain.slice(1).entries()) {
    const certificate = chain[index] as X509Certificate;
    const name = `the certificate ${quote((certificate.subject as string | undefined)?.replaceAll('\n', ', ') ?? '')}`;
    const responders = respondersFor(certificate, issuer, answers);
    if (responders.length === 0) continue;
    const { revocation, nextUpdate } = firstAnswer(name, responders);
    // A revocation is ignored only if it says since when the key is invalid, and a signing authority vouches that the
    // signature was made before then.
    const cameBefore = authenticTime && revocation?.invalidSince && authenticTime < revocation.invalidSince;
    if (revocation && !cameBefore) throw new SignatureFault('revoked', 'conditions', `${name} is revoked`);
    knownUntil = Math.min(knownUntil, nextUpdate.getTime());
  }
  return knownUntil;
}

type Responder<T> = readonly [name: string, ask: () => T];

/** Lists the ways to get a certificate's status, in the order to try them: its OCSP responders, then its CRLs. */
function respondersFor(
  certificate: X509Certificate,
  issuer: X509Certificate,
  answers: Answers | undefined,
): Responder<Status>[] {
  const fetchList = (url: string): RevocationList =>
    readCrl(answerTo({ kind: 'crl', url }, answers), url, certificate, issuer);
  const askResponder = (url: string): Status => {
    const request = ocspRequest(certificate, issuer).toString('base64');
    return readOcspResponse(answerTo({ kind: 'ocsp', url, request }, answers), certificate, issuer);
  };
  const readLists = (url: string): Status => {
    const whole = fetchList(url);
    const deltaUrl = whole.deltaUrls.find((each) => each.startsWith('http://'));
    return statusInLists(whole, deltaUrl === undefined ? undefined : fetchList(deltaUrl));
  };
  return [
    ...ocspUrls(certificate)
      .slice(0, MAX_URLS)
      .map((url): Responder<Status> => [url, () => askResponder(url)]),
    ...crlUrls(certificate)
      .slice(0, MAX_URLS)
      .map((url): Responder<Status> => [url, () => readLists(url)]),
  ];
}

function firstAnswer<T>(about: string, responders: readonly Responder<T>[]): T {
  const problems = [];
  for (const [name, ask] of responders) {
    try {
      return ask();
    } catch (error) {
      if (error instanceof NeedsAnswer) throw error;
      problems.push(`${printable(name, 200)}: ${printable(messageOf(error), 400)}`);
    }
  }
  // This must not count as an outage, which `onError: allow` admits. Otherwise the holder of a revoked key could get in
  // by blocking the responder.
  throw new UndecidedError('unreachable', `cannot tell whether ${about} is revoked (${problems.join('; ')})`, {
    kind: 'inconclusive',
  });
}
